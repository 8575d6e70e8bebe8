"""`python -m benchmarks [NAME ...] [OPTION ...]` prints a Markdown table, and fails if a target is missed."""

import sys
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks import alerts, archive, kills, reading, service
from benchmarks.areas import changes, division
from benchmarks.areas import speed as area_speed
from benchmarks.estimation import calibration, engine, meters
from benchmarks.metering import calibration as metering_calibration
from benchmarks.metering import faults, quiet, speed
from benchmarks.metering.plan import Plan
from benchmarks.table import printed
from simulators import KINDS

SUITES = {
    "engine": engine.rows,
    "calibration": calibration.rows,
    "alerts": alerts.rows,
    "meters": meters.rows,
    "reading": reading.rows,
    "service": service.rows,
    "archive": archive.rows,
    "kills": kills.rows,
}
METERING_SUITES = {
    "metering-calibration": metering_calibration.rows,
    "metering-quiet": quiet.rows,
    "metering-faults": faults.rows,
    "metering-speed": speed.rows,
    "area-division": division.rows,
    "area-changes": changes.rows,
    "area-quiet": changes.quiet_rows,
    "area-speed": area_speed.rows,
}
NAMES = (*SUITES, *METERING_SUITES)


def _kinds(text: str) -> tuple[str, ...]:
    kinds = tuple(dict.fromkeys(text.split(",")))
    if unknown := [kind for kind in kinds if kind not in KINDS]:
        raise ArgumentTypeError(f"no kind is called {', '.join(unknown)}; there are {', '.join(KINDS)}")
    return kinds


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise ArgumentTypeError(f"{text} is less than {least}")
        return int(text)

    return whole_number


def _parser() -> ArgumentParser:
    parser = ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"all by default: {', '.join(NAMES)}")
    option = parser.add_argument_group(
        "options of the metering and area benchmarks", argument_default=SUPPRESS
    ).add_argument
    option("--first-seed", type=_at_least(0), help="the feeders have this seed and those after it; 0 by default")
    option("--kinds", type=_kinds, help=f"some of {', '.join(KINDS)}, with commas between them")
    option("--feeders", type=_at_least(1), help="how many of each kind")
    option("--houses", type=_at_least(1), help="on each feeder, or in each area")
    option("--days", type=_at_least(1), help="the length of each recording")
    option("--replay-days", type=_at_least(1), help="the length of those that metering-speed replays")
    option("--workers", type=_at_least(1), help="how many processes share the feeders; 2 by default")
    return parser


def main(arguments: list[str]) -> int:
    parser = _parser()
    options = vars(parser.parse_intermixed_args(arguments))
    names = options.pop("names") or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"No benchmark is called {', '.join(unknown)}; there are {', '.join(NAMES)}.")
    if options and METERING_SUITES.keys().isdisjoint(names):
        parser.error(f"Only {', '.join(METERING_SUITES)} take options.")
    suites = SUITES | {name: partial(rows, Plan(**options)) for name, rows in METERING_SUITES.items()}
    with threadpool_limits(1):
        return printed(row for name in names for row in suites[name]())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
