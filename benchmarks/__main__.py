"""`python -m benchmarks [NAME ...]` prints a Markdown table, and fails if a target is missed."""

import sys

from threadpoolctl import threadpool_limits

from benchmarks import alerts, archive, kills, reading, service
from benchmarks.estimation import calibration, engine, meters
from benchmarks.table import printed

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


def main(names: list[str]) -> int:
    if unknown := set(names) - set(SUITES):
        print(f"No benchmark is called {', '.join(unknown)}; there are {', '.join(SUITES)}.", file=sys.stderr)
        return 2
    with threadpool_limits(1):
        return printed(row for name in names or SUITES for row in SUITES[name]())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
