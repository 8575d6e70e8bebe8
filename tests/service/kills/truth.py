"""The readings and transfers of a kill trial, and where a daemon's files and alerts differ from them."""

from collections import Counter
from contextlib import closing

from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.store.history_db import HistoryDb
from simulators import Pmus, Scenario
from tests.service.store.bench import THERE, scenario
from tests.support.archives import archive_at, same, stored, table_of

APART = 100
"""Snapshots between two transfers, and before the first that a model has to find."""


class Truth:
    """The snapshots before `live_from` are imported, and the rest are published."""

    def __init__(self, live_from, length):
        small, self.live_from = scenario(), live_from
        numbers = [*range(APART, live_from - APART // 2, APART), *range(live_from + APART, length - APART // 2, APART)]
        ways = small.script[THERE], small.script[THERE].undone()
        self.script = {number: ways[at % 2] for at, number in enumerate(numbers)}
        devices = Pmus(noise=1e-5)
        self.scenario = Scenario(small.feeder, snapshots=length, period_s=900, devices=devices, script=self.script)
        self.snapshots = list(self.scenario)

    def archive_faults(self, state_dir):
        expected, found = table_of(self.snapshots), stored(state_dir)
        if len(found.rows) != len(expected.rows):
            yield f"the archive has {len(found.rows):,} of {len(expected.rows):,} readings"
        elif not same(found, expected):
            yield "the archive has other readings than were sent"

    def file_faults(self, state_dir):
        if (rows := archive_at(state_dir).count) != (readings := len(table_of(self.snapshots).rows)):
            yield f"the archive's files have {rows:,} rows for {readings:,} readings"

    def history_faults(self, state_dir):
        with closing(HistoryDb(state_dir / "history.sqlite", read_only=True)) as history:
            events = list(history.events())
        yield from self._incident_faults("the history", events, self.script)
        steps = Counter((one.id, one.state) for one in events if one.kind != "model_ready")
        yield from (f"the history has {name} {state} {n} times" for (name, state), n in steps.items() if n > 1)

    def alert_faults(self, events):
        """At QoS 1 an event may come twice, so these are counted by their ids."""
        live = {number: one for number, one in self.script.items() if number >= self.live_from}
        return self._incident_faults("MQTT", events, live)

    def _incident_faults(self, where, events, script):
        """Each transfer must be one incident, with its onset and its lines, and there must be no other."""
        events = [one for one in events if one.kind != "model_ready"]
        final = {one.id: one for one in events} | {one.id: one for one in events if one.state == "located"}
        numbers = {snapshot.time_ns: number for number, snapshot in enumerate(self.snapshots)}
        found = Counter(
            (one.kind, numbers.get(parse_time(one.onset)), *_lines(one.opened, one.closed)) for one in final.values()
        )
        true = Counter(("topology_change", number, *_lines(one.opened, one.closed)) for number, one in script.items())
        yield from (f"{where} lacks {one}" for one in (true - found).elements())
        yield from (f"{where} has a false or doubled {one}" for one in (found - true).elements())
        ended = {one.id for one in events if one.state == "resolved"}
        yield from (f"{where} never resolves {name}" for name in final if name not in ended)


def _lines(*groups):
    return (tuple(sorted("-".join(sorted(line)) for line in lines)) for lines in groups)
