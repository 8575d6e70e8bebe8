"""Keeps the retained parts of each area's model up to date, and has the broker drop those that are no more."""

import hashlib
import sqlite3

from monitor.core.model import Model
from monitor.service.model_parts import encoded, is_area
from monitor.service.mqtt.connection import Link
from monitor.service.mqtt.send_queue import Outgoing
from monitor.service.mqtt.topics import part_topic
from monitor.service.store.storage import Storage

RETAINED_PARTS = "the list of retained parts"


class PartPublisher:
    """The history lists a topic from before it is published until its retraction is confirmed, so none is left over."""

    def __init__(self, storage: Storage, link: Link) -> None:
        self._history, self._errors, self._link = storage.history, storage.errors, link
        self._retained = self._history.retained_topics()
        self._sent: dict[str, dict[str, bytes]] = {}
        """For each grid, a digest of what each topic was sent on this connection."""
        self._connection = link.connections
        self._unlisted: set[str] = set()
        """The grids that have topics which the history has yet to list."""
        self._retracting: dict[str, Outgoing] = {}
        for grid in self._retained.keys() - set(self._history.watched()):  # It was forgotten with no broker at hand.
            self.retract(grid)

    def send(self, model: Model) -> None:
        """The parts that have changed, and then the index. A model that is no area's has none."""
        grid, payloads = model.grid, _payloads(model) if is_area(model) else {}
        if self._connection != self._link.connections:
            self._connection, self._sent = self._link.connections, {}
        before, sent = self._retained.pop(grid, set()), self._sent.pop(grid, {})
        if payloads:
            self._retained[grid] = set(payloads)
            self._sent[grid] = {topic: hashlib.blake2b(payload).digest() for topic, payload in payloads.items()}
        if payloads.keys() - before:
            self._unlisted.add(grid)
        self._retracting = {topic: message for topic, message in self._retracting.items() if topic not in payloads}
        self.tend()
        for topic, payload in payloads.items():
            if sent.get(topic) != self._sent[grid][topic]:
                self._link.retain(topic, payload)
        self._retract(before - payloads.keys())

    def retract(self, grid: str) -> None:
        self._sent.pop(grid, None)
        self._retract(self._retained.pop(grid, set()))

    def tend(self) -> None:
        """Bring the history's list up to date."""
        done = self._retracting and all(message.confirmed for message in self._retracting.values())
        if not (done or self._unlisted):
            return
        try:
            new = {grid: self._retained.get(grid, set()) for grid in self._unlisted}
            self._history.note_retained(new, gone=self._retracting if done else ())
        except sqlite3.Error as error:
            self._errors.failed(RETAINED_PARTS, error, "the broker may keep a part that is outdated after a restart")
        else:
            self._errors.recovered(RETAINED_PARTS)
            self._unlisted, self._retracting = set(), {} if done else self._retracting

    def _retract(self, topics: set[str]) -> None:
        self._retracting |= {topic: self._link.retract(topic) for topic in sorted(topics)}


def _payloads(model: Model) -> dict[str, bytes]:
    index, trunk, transformers = encoded(model)
    return {
        **{part_topic(model.grid, "transformers", name): payload for name, payload in transformers.items()},
        **{part_topic(model.grid, "trunk", str(number)): payload for number, payload in enumerate(trunk)},
        part_topic(model.grid, "index"): index,
    }
