"""Whether a daemon that is killed amid imports, refits and writes loses a reading or doubles an incident."""

from collections.abc import Iterator
from contextlib import closing

from benchmarks.service.rig import broker
from benchmarks.table import Row
from tests.service.kills.trial import PHASES, Trial
from tests.support.servers import Peer

KILLS, LEAST_IN_A_PHASE = 200, 10


def rows() -> Iterator[Row]:
    with broker() as (address, folder), closing(Peer(address)) as peer:
        trial = Trial(folder, address, peer, KILLS, seed=0).run()
    truth, faults = trial.truth, trial.faults
    readings = sum(len(snapshot.channels) for snapshot in truth.snapshots)
    imported = sum(number < truth.live_from for number in truth.script)
    what = f"{KILLS} kills amid {readings:,} readings and {len(truth.script)} transfers, {imported} of them imported"
    measured = "; ".join(faults) or "each reading stored once; each transfer one incident; no other alert or error"
    yield Row(what, measured, "", "none lost, none doubled", not faults)
    measured = "; ".join(f"{phase}: {trial.kills[phase]}" for phase in PHASES)
    spread = all(trial.kills[phase] >= LEAST_IN_A_PHASE for phase in PHASES)
    yield Row("Where they fell", measured, "", f"{LEAST_IN_A_PHASE} in each", spread)
