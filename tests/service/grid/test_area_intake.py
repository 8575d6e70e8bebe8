"""An area's messages take a number of passes over its meters that does not grow with the meters."""

import json
from collections import Counter

import pytest

from monitor.ingest.align.timeline import Timeline
from monitor.ingest.align.watermark import Watermark
from monitor.service.config.settings import GridConfig
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source
from tests.service.fakes import new_intake

METERS, ROUNDS, OUTAGE = 1000, 24, range(7, 20)


@pytest.mark.parametrize("spread_s", [0, 800], ids=["aligned", "unaligned"])
def test_a_start_and_the_end_of_an_outage_cost_few_passes(spread_s, monkeypatch):
    passes = Counter()
    for owner, name in ((Watermark, "_count_votes"), (Timeline, "expect")):
        whole = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given, whole=whole: passes.update([whole]) or whole(*given))
    intake, snapshots = new_intake(GridConfig()), []
    for number in range(ROUNDS):
        for meter in range(0, METERS, 4 if number in OUTAGE else 1):
            reading = {"time": 1772409600 + 900 * number + spread_s * meter // METERS, "vm_v": 230}
            snapshots += intake.take(Message("", json.dumps(reading).encode()), Source("north", str(meter), True))
    assert len(snapshots) >= ROUNDS - 1
    assert (snapshots[-1].values[:, 0] == [230] * METERS).all()
    assert not any(intake.rejected.values())
    assert passes.total() < METERS / 2
