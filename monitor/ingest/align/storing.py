"""A timeline to the struct that a checkpoint holds, and back."""

from monitor.core.reading import Channel
from monitor.ingest.align.cadence import Cadence
from monitor.ingest.align.slot import Slot
from monitor.ingest.align.timeline import Timeline
from monitor.stored import schema
from monitor.stored.codec import PLAIN


def stored_timeline(timeline: Timeline) -> schema.Timeline:
    slots = {tick: slot.readings for tick, slot in timeline.slots.items()}
    return PLAIN.store(schema.Timeline, timeline, slots=slots, cadence=PLAIN.store(schema.Cadence, timeline.cadence))


def restored_timeline(stored: schema.Timeline, apart: set[Channel]) -> Timeline:
    slots = {tick: Slot() for tick in stored.slots}
    for tick, readings in stored.slots.items():
        for reading in readings:
            slots[tick].add(reading)
    return PLAIN.load(Timeline, stored, slots=slots, cadence=PLAIN.load(Cadence, stored.cadence), apart=apart)
