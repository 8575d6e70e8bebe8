"""One grid's messages to snapshots, with a count and a log line for whatever is not used."""

import logging
from dataclasses import replace

from monitor.core.clock import SECOND_NS
from monitor.core.reading import Channel, Reading, Snapshot
from monitor.ingest.align.aligner import Aligner
from monitor.ingest.messages.mapped import decode_mapped
from monitor.ingest.messages.native import decode
from monitor.ingest.rejection import REASONS, Rejection, quoted
from monitor.ingest.timestamps.offsets import Offsets
from monitor.ingest.timestamps.parsing import LocalTime
from monitor.service.config.settings import GridConfig
from monitor.service.config.sources import SourceConfig
from monitor.service.logs import Throttle
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source
from monitor.stored import schema
from monitor.stored.codec import PLAIN

log = logging.getLogger(__name__)

LOGGED_TOPIC_CHARACTERS = 300
"""MQTT allows a topic of 64 kB."""


class Intake:
    """`rejected` has every reason from the start, so that the first rejection shows as a rise of its metric."""

    def __init__(self, config: GridConfig, *, quiet: bool = False, rejected: dict[str, int] | None = None) -> None:
        self.aligner = Aligner(config.period_s, config.lateness_s, self._reject)
        self.rejected: dict[str, int] = dict.fromkeys((*REASONS, "bad_topic", "retained"), 0) | (rejected or {})
        self.examples: dict[str, str] = {}
        """The first topic and cause of each reason."""
        self._local_time, self._offsets = LocalTime(), Offsets()
        self._zone = config.zone
        self._timer = self._read_local if config.zone else None
        self._throttle = None if quiet else Throttle(log)
        self._topic = ""

    def stored(self) -> tuple[schema.Alignment, schema.Clocks]:
        return self.aligner.stored(), PLAIN.store(schema.Clocks, self._local_time, self._offsets)

    def restore(self, alignment: schema.Alignment, clocks: schema.Clocks) -> None:
        self.aligner.restore(alignment)
        self._local_time, self._offsets = PLAIN.load(LocalTime, clocks), PLAIN.load(Offsets, clocks)

    def take(self, message: Message, source: Source) -> list[Snapshot]:
        """The snapshots that this message closes: usually none."""
        self._topic = message.topic
        snapshots: list[Snapshot] = []
        if message.retain:  # A broker sets the flag only on what it had stored before we subscribed.
            self._count("retained", "it was stored before the subscription, and may be of any age")
        elif not source.well_formed:
            self._count("bad_topic", "exactly one level must follow readings/; write a slash in a name as %2F")
        else:
            if source.config is None:
                readings, rejections = decode(message.payload, source.bus, self._timer)
            else:
                readings, rejections = self._decode_mapped(message, source.config, source.bus)
            for rejection in rejections:
                self._reject(rejection)
            hours = self._offsets.hours
            for reading in readings:
                bus = reading.channel.bus
                self._offsets.hear(bus, reading.time_ns)
                if bus in hours and not self._offsets.mending(bus):
                    # With a long period the aligner would take it, into the wrong snapshot.
                    cause = f"the clock of bus {quoted(bus)} is {hours[bus]:+d} h off the others"
                    self._count("ahead" if hours[bus] > 0 else "late", cause)
                elif closed := self.aligner.add(reading):
                    snapshots += self._reviewed(closed)
        return snapshots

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

    def _reviewed(self, snapshots: list[Snapshot]) -> list[Snapshot]:
        self._offsets.review(snapshots[-1].time_ns, (self.aligner.period_s or 0.0) * SECOND_NS)
        hours_off = tuple(self._offsets.hours.items())
        return [replace(snapshot, hours_off=hours_off) for snapshot in snapshots] if hours_off else snapshots

    def _reject(self, rejection: Rejection) -> None:
        self._count(*rejection)

    def _count(self, reason: str, detail: str) -> None:
        self.rejected[reason] += 1
        topic = self._topic[:LOGGED_TOPIC_CHARACTERS]
        self.examples.setdefault(reason, f"{topic}: {detail}")
        if self._throttle:
            self._throttle.log(reason, f"{topic}: rejected ({reason}): {detail}")
