"""One grid's messages to snapshots, with a count and a log line for whatever is not used."""

import logging

from monitor.grid.reading import Snapshot
from monitor.ingest.align import Aligner
from monitor.ingest.messages import decode
from monitor.ingest.rejection import REASONS, Rejection
from monitor.service.config import GridConfig
from monitor.service.logs import Throttle
from monitor.service.message import Message
from monitor.service.topics import Source

log = logging.getLogger(__name__)

LOGGED_TOPIC_CHARACTERS = 300
"""MQTT allows a topic of 64 kB."""


class Intake:
    """`rejected` has every reason from the start, so that the first rejection shows as a rise of its metric."""

    def __init__(self, config: GridConfig) -> None:
        self.aligner = Aligner(config.period_s, config.lateness_s, self._reject)
        self.rejected: dict[str, int] = dict.fromkeys((*REASONS, "bad_topic", "retained"), 0)
        self._throttle = Throttle(log)
        self._topic = ""

    def resume(self, aligner: Aligner) -> None:
        """Go on with one that was saved."""
        self.aligner, aligner.reject = aligner, self._reject

    def take(self, message: Message, source: Source) -> list[Snapshot]:
        """The snapshots that this message closes: usually none."""
        self._topic = message.topic
        snapshots: list[Snapshot] = []
        if message.retain:  # A broker sets the flag only on what it had stored before we subscribed.
            self._count("retained", "it was stored before the subscription, and may be of any age")
        elif not source.well_formed:
            self._count("bad_topic", "exactly one level must follow readings/; write a slash in a name as %2F")
        else:
            readings, rejections = decode(message.payload, source.bus)
            for rejection in rejections:
                self._reject(rejection)
            for reading in readings:
                snapshots += self.aligner.add(reading)
        return snapshots

    def _reject(self, rejection: Rejection) -> None:
        self._count(*rejection)

    def _count(self, reason: str, detail: str) -> None:
        self.rejected[reason] += 1
        self._throttle.log(reason, f"{self._topic[:LOGGED_TOPIC_CHARACTERS]}: rejected ({reason}): {detail}")
