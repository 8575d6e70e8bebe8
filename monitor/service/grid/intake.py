"""One grid's messages to snapshots, with a count and a log line for whatever is not used."""

import logging
from dataclasses import replace
from typing import Any

import msgspec

from monitor.core.reading import Channel, Reading, Snapshot
from monitor.ingest.align.watermark import Watermark
from monitor.ingest.messages.mapped import decode_mapped
from monitor.ingest.messages.native import decode
from monitor.ingest.rejection import ENERGY_REASONS, REASONS, Rejection, quoted
from monitor.ingest.timestamps.jumps import ClockJumps
from monitor.ingest.timestamps.offsets import HOUR_NS, Offsets
from monitor.ingest.timestamps.parsing import LocalTime
from monitor.service.archive.archive import Archive
from monitor.service.config.settings import GridConfig
from monitor.service.config.sources import SourceConfig
from monitor.service.grid.sequencer import Missed, Sequencer
from monitor.service.logs import Throttle
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source
from monitor.stored import schema
from monitor.stored.codec import PLAIN

log = logging.getLogger(__name__)

LOGGED_TOPIC_CHARACTERS = 300
"""MQTT allows a topic of 64 kB."""
OWN_REASONS = ("bad_topic", "retained", "wrong_clock")
"""For a rejection, beside those that a recording may have too."""


class Intake:
    """`rejected` has every reason from the start, so that the first rejection shows as a rise of its metric."""

    def __init__(
        self, config: GridConfig, archive: Archive, *, quiet: bool = False, rejected: dict[str, int] | None = None
    ) -> None:
        self.sequencer = Sequencer(archive, self._reject, config.period_s, config.lateness_s)
        self.rejected: dict[str, int] = dict.fromkeys((*REASONS, *OWN_REASONS), 0) | (rejected or {})
        self.examples: dict[str, str] = {}
        """The first topic and cause of each reason."""
        self._local_time, self._offsets = LocalTime(), Offsets()
        self._zone = config.zone
        self._throttle = None if quiet else Throttle(log)
        self._topic = ""

    def configure(self, config: GridConfig, *, realign: bool) -> None:
        self._zone = config.zone
        if realign:
            self.sequencer.configure(config.period_s, config.lateness_s)

    def forget(self, bus: str) -> None:
        self._offsets.forget(bus)
        self.sequencer.forget(bus)

    def stored(self) -> tuple[schema.Alignment, schema.Clocks, schema.Deliveries]:
        sequencer = self.sequencer
        deliveries = msgspec.convert(sequencer, schema.Deliveries, from_attributes=True)
        return sequencer.aligner.stored(), PLAIN.store(schema.Clocks, self._local_time, self._offsets), deliveries

    def restore(self, alignment: schema.Alignment, clocks: schema.Clocks, deliveries: schema.Deliveries | None) -> None:
        deliveries = deliveries or _all_prompt(alignment)
        kinds = {"watermark": Watermark, "jumps": ClockJumps, "missed": Missed}
        parts: dict[str, Any] = {
            name: msgspec.convert(getattr(deliveries, name), kinds[name], from_attributes=True) for name in kinds
        }
        self.sequencer = replace(self.sequencer, **msgspec.structs.asdict(deliveries) | parts)
        self.sequencer.aligner.restore(alignment)
        self._local_time, self._offsets = PLAIN.load(LocalTime, clocks), PLAIN.load(Offsets, clocks)

    def take(self, message: Message, source: Source) -> list[Snapshot]:
        """The snapshots that this message closes: usually none."""
        self._topic = message.topic
        if message.retain:  # A broker sets the flag only on what it had stored before we subscribed.
            self._count("retained", "it was stored before the subscription, and may be of any age")
            return []
        if not source.well_formed:
            self._count("bad_topic", "exactly one level must follow readings/; write a slash in a name as %2F")
            return []
        if source.config is None:
            readings, rejections = decode(message.payload, source.bus, self._read_local if self._zone else None)
        else:
            readings, rejections = self._decode_mapped(message, source.config, source.bus)
        for rejection in rejections:
            self._reject(rejection)
        sequencer, offsets = self.sequencer, self._offsets
        for reading in readings:
            offsets.hear(reading.channel.bus, reading.time_ns)
        move = sequencer.watermark.move
        snapshots = sequencer.add(
            list(filter(self._on_time, readings)) if offsets.hours else readings, message.arrival_ns
        )
        if sequencer.watermark.move != move:
            self._review_clocks()
        if snapshots and offsets.hours:
            return [replace(snapshot, hours_off=tuple(offsets.hours.items())) for snapshot in snapshots]
        return snapshots

    def _on_time(self, reading: Reading) -> bool:
        """With a long period the aligner would take a reading that is hours off, into the wrong snapshot."""
        bus = reading.channel.bus
        if (hours := self._offsets.hours.get(bus)) and not self._offsets.mending(bus):
            cause = f"the clock of bus {quoted(bus)} is {hours:+d} h off the others"
            self._count("ahead" if hours > 0 else "wrong_clock", cause)
            return False
        return True

    def _review_clocks(self) -> None:
        sequencer, offsets, watermark = self.sequencer, self._offsets, self.sequencer.watermark
        habits = () if watermark.prompt else watermark.habits.items()
        in_batches = {channel.bus for channel, habit in habits if habit.end_ns - habit.start_ns > HOUR_NS / 2}
        before = set(offsets.hours)
        offsets.review(watermark.clock_ns, sequencer.period_ns, in_batches - before, sequencer.lateness_s or 0)
        for bus in offsets.hours.keys() - before:
            watermark.forget(bus)  # What it showed was its clock's error, and no delay.

    def _decode_mapped(
        self, message: Message, source: SourceConfig, bus: str | None
    ) -> tuple[list[Reading], list[Rejection]]:
        def timer(stamp: object, channel: Channel) -> int:
            if not source.mapping.time:
                return message.arrival_ns
            return self._local_time.read(stamp, source.zone or self._zone, channel)

        return decode_mapped(message.payload, source.mapping, bus, timer)

    def _read_local(self, stamp: object, channel: Channel) -> int:
        return self._local_time.read(stamp, self._zone, channel)

    def _reject(self, rejection: Rejection) -> None:
        self._count(*rejection)

    def _count(self, reason: str, detail: str) -> None:
        self.rejected[reason] += 1
        topic = self._topic[:LOGGED_TOPIC_CHARACTERS]
        if reason in ENERGY_REASONS:  # They show when a snapshot closes, which any device's message may bring about.
            topic = f"after {topic}"
        self.examples.setdefault(reason, f"{topic}: {detail}")
        if self._throttle:
            self._throttle.log(reason, f"{topic}: rejected ({reason}): {detail}")


def _all_prompt(alignment: schema.Alignment) -> schema.Deliveries:
    """For a checkpoint of format 1, which knew no other way of delivering."""
    newest = {channel: alignment.last_seen.get(channel.bus, -1) for channel in sorted(alignment.known, key=str)}
    newest |= {readings[0].channel: max(one.time_ns for one in readings) for _, readings in alignment.held}
    habits = {channel: schema.Habit(time_ns, time_ns, time_ns, 0, 0) for channel, time_ns in newest.items()}
    watermark = schema.Watermark(habits=habits, clock_ns=alignment.last_snapshot_ns, started=True)
    taken = alignment.accepted + sum(len(readings) for _, readings in alignment.held)
    counts: dict[str, Any] = {"taken": taken, "accepted": alignment.accepted}
    return schema.Deliveries(watermark=watermark, closed_ns=alignment.last_snapshot_ns, released_ns=None, **counts)
