"""A street that is watched by its stored readings, in the daemon."""

import json
import random
from dataclasses import replace
from functools import cache

import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.service.config.settings import GridConfig, load_config
from monitor.service.grid.runner import BYTES_PER_SQUARED_BUS, LEAST_BUSES
from simulators.metered.faults import Bypass
from simulators.output.publisher import _messages
from tests.service.grid.deliveries import message, send
from tests.service.store.bench import bench
from tests.support.streets import between, scenario, snapshots, snapshots_of

NEUTRAL = scenario("failing-neutral", days=12, day=2.3)
STREET = replace(NEUTRAL, faults=(*NEUTRAL.faults, Bypass("h2", day=5.3)))
SETTINGS = GridConfig(options=STREET.options)
BOTH_OPEN = 8 * 96
"""After this many snapshots the bypass is removed."""


@cache
def stream():
    both = between(snapshots_of(STREET), -1, 8) + between(snapshots("failing-neutral", days=12, day=2.3), 8)
    return [_messages("north", snapshot, per_device=False) for snapshot in both]


def still_open(run):
    return {event.kind: (event.id, event.state) for event in run.pipeline.report().progress.open_incidents}


@pytest.mark.parametrize("since", [0, 6], ids=["from the start", "from after both began"])
def test_a_refit_hands_the_open_incidents_over_under_their_ids(since):
    with bench(None, SETTINGS, stream) as run:
        run.feed(0, BOTH_OPEN - 4)
        before, told = still_open(run), len(run.fresh)
        assert before.keys() == {"neutral_fault", "unmetered_load"}
        run.do(lambda: run.pipeline.relearn(STREET.time_ns(since)))
        run.feed(BOTH_OPEN - 4, BOTH_OPEN + 2 * 96)
        assert (still_open(run), run.pipeline.report().refitting) == (before, False)
        run.feed(BOTH_OPEN + 2 * 96, len(stream()))
        assert [(event.id, event.state) for event in run.fresh[told:]] == [(before["unmetered_load"][0], "resolved")]
        assert run.pipeline.report().errors == 0


def test_daily_batches_give_the_same_incidents():
    rng, sent = random.Random(0), []
    ticks = [json.loads(payload) for ((_, payload),) in stream()]
    for bus in sorted(STREET.metered):
        for stop in range(rng.randrange(1, 96), BOTH_OPEN, 96):
            day = [one for tick in ticks[max(stop - 96, 0) : stop] for one in tick if one["bus"] == bus]
            sent.append((stop, message(f"gridmon/north/readings/{bus}", day)))
    with bench(None, SETTINGS, stream) as run:
        send(run, [one for _, one in sorted(sent, key=lambda entry: entry[0])])
        located = [(event.kind, set(event.buses)) for event in run.fresh if event.state == "located"]
        assert located == [(one.kind, one.buses) for one in STREET.expected]


def test_known_lines_mean_learning_again_as_check_says_and_a_neutral_fault_stays_open(tmp_path):
    (tmp_path / "lines.csv").write_text("from,to,state\nsub,h1,switch\n")
    config = tmp_path / "gridmon.toml"
    config.write_text('state_dir = "state"\n[grids.north]\nroot = "sub"\nphases = 3\nknown = "lines.csv"\n')
    with bench(tmp_path / "state", SETTINGS, stream) as run:
        run.feed(0, 4 * 96)
        run.checkpoint()
        before = still_open(run)
        assert (
            "learned again from the archive for the new known"
            in CliRunner().invoke(main, ["check", str(config)]).output
        )
        run.pipeline.configure(load_config(config).own_settings("north"))
        run.feed(4 * 96, 4 * 96 + 4)
        assert not run.pipeline._processor.runner.tracker.monitor
        assert still_open(run)["neutral_fault"] == before["neutral_fault"]


def test_the_stored_readings_count_toward_the_memory_of_a_grid():
    with bench(None, SETTINGS, stream) as run:
        run.feed(0, 96)
        runner = run.pipeline._processor.runner
        assert runner.swappable_bytes >= BYTES_PER_SQUARED_BUS * LEAST_BUSES**2 + 96 * len(runner.channels) * 12
