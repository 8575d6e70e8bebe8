"""The history of events and models, in SQLite. It is also the queue of events that the broker has yet to confirm."""

import hashlib
import logging
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from monitor.core.clock import LAST_NS
from monitor.core.event import Event, Progress
from monitor.core.model import Model
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.outputs import to_json

log = logging.getLogger(__name__)

MAX_BYTES, MAX_BYTES_IN_MEMORY = 1 << 30, 32 << 20
PRUNED_SHARE = 0.1
"""Of the larger table's rows, the oldest go when the history is full."""
LARGE_MODEL_BYTES, LARGE_MODELS_SHARE = 1 << 20, 0.25
"""A larger model, which only an area has, is compressed. One grid's take at most this share of the history."""

TABLES = """
CREATE TABLE IF NOT EXISTS events (
    number INTEGER PRIMARY KEY AUTOINCREMENT, grid TEXT NOT NULL, time_ns INTEGER NOT NULL,
    fingerprint BLOB NOT NULL UNIQUE, confirmed INTEGER NOT NULL DEFAULT 0, json TEXT NOT NULL);
CREATE INDEX IF NOT EXISTS unconfirmed ON events (number) WHERE NOT confirmed;
CREATE TABLE IF NOT EXISTS models (
    grid TEXT NOT NULL, time_ns INTEGER NOT NULL, fingerprint BLOB NOT NULL, passing INTEGER NOT NULL,
    json TEXT NOT NULL, UNIQUE (grid, time_ns));
CREATE INDEX IF NOT EXISTS passing ON models (grid) WHERE passing;
CREATE INDEX IF NOT EXISTS of_grid ON events (grid, time_ns);
CREATE TABLE IF NOT EXISTS grids (grid TEXT PRIMARY KEY, progress TEXT);
CREATE TABLE IF NOT EXISTS forgotten (grid TEXT PRIMARY KEY, position INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS retained (topic TEXT PRIMARY KEY, grid TEXT NOT NULL);
"""
FOUND = 2
"""In `confirmed`, marks an event that a refit found in the past. It is never sent, and the next refit replaces it."""
LAST_KNOWN_EVENTS = 300


class LastKnown(NamedTuple):
    """A grid at its latest event."""

    model: Model
    progress: Progress
    events: tuple[Event, ...]


class HistoryDb:
    """Every method may raise sqlite3.Error. Readers in other processes do not hold up the one that writes."""

    def __init__(self, path: Path | None, *, read_only: bool = False) -> None:
        self._max_bytes = MAX_BYTES if path else MAX_BYTES_IN_MEMORY
        place = f"{path.absolute().as_uri()}?mode={'ro' if read_only else 'rwc'}" if path else ":memory:"
        self._db = sqlite3.connect(place, uri=True, check_same_thread=False)
        if not read_only:
            try:
                self._db.executescript(f"PRAGMA journal_mode = WAL; {TABLES}")
            except sqlite3.Error:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def add(self, records: Sequence[Event | Model], progress: Progress | None = None) -> list[Event]:
        """Store all of one grid's records or none, and return the events that were not there already.

        `progress` is the grid's after them.
        """
        eventful = any(isinstance(record, Event) for record in records)
        # A model that only refines the last one comes often, and is not worth a wait for the disk.
        self._db.execute(f"PRAGMA synchronous = {'FULL' if eventful else 'NORMAL'}")
        fresh = []
        with self._db:
            for record in records:
                if isinstance(record, Model):
                    self._add_model(record, eventful)
                elif self._add_event(record):
                    fresh.append(record)
            if fresh and progress:
                self._db.execute(
                    "INSERT OR REPLACE INTO grids VALUES (?, ?)", (fresh[0].grid, to_json(progress).decode())
                )
            self._prune()
        return fresh

    def replace_past(self, grid: str, after_ns: int, events: Sequence[Event], models: Sequence[Model]) -> None:
        """Store what a refit found after a time, in place of what earlier ones did. Of its models, those that belong
        to these events are kept, and those from before any other."""
        run, times = self._db.execute, {event.time for event in events}
        with self._db:
            run("DELETE FROM events WHERE grid = ? AND time_ns > ? AND confirmed = ?", (grid, after_ns, FOUND))
            for event in events:
                self._add_event(event, FOUND)
            (first_ns,) = run("SELECT min(time_ns) FROM models WHERE grid = ?", (grid,)).fetchone()
            for model in models:
                if model.time and (model.time in times or parse_time(model.time) < (first_ns or LAST_NS)):
                    row = grid, parse_time(model.time), b"", False, _stored(model)
                    run("INSERT OR IGNORE INTO models VALUES (?, ?, ?, ?, ?)", row)
            self._limit_large_models(grid)

    def last_known(self, grid: str) -> LastKnown | None:
        row = self._db.execute("SELECT progress FROM grids WHERE grid = ?", (grid,)).fetchone()
        if not (row and row[0] and (model := self.model(grid))):
            return None
        query = "SELECT json FROM events WHERE grid = ? AND confirmed != ? ORDER BY number DESC LIMIT ?"
        rows = self._db.execute(query, (grid, FOUND, LAST_KNOWN_EVENTS)).fetchall()
        events = tuple(msgspec.json.decode(text, type=Event) for (text,) in reversed(rows))
        return LastKnown(model, msgspec.json.decode(row[0], type=Progress), events)

    def note_grid(self, grid: str) -> None:
        """It is watched, and is to be after a restart too."""
        with self._db:
            self._db.execute("INSERT OR IGNORE INTO grids VALUES (?, NULL)", (grid,))

    def watched(self) -> list[str]:
        return list(dict.fromkeys([*self.grids(), *(grid for (grid,) in self._db.execute("SELECT grid FROM grids"))]))

    def forget(self, grid: str, position: int | None) -> None:
        """Delete all of a grid. Its messages up to a `position` in the journal are never to be replayed."""
        self._db.execute(f"PRAGMA secure_delete = {position is not None:d}")
        with self._db:
            for table in ("events", "models", "grids"):
                self._db.execute(f"DELETE FROM {table} WHERE grid = ?", (grid,))
            if position is not None:
                self._db.execute("INSERT OR REPLACE INTO forgotten VALUES (?, ?)", (grid, position))

    def forgotten(self) -> dict[str, int]:
        return dict(self._db.execute("SELECT grid, position FROM forgotten"))

    def retained_topics(self) -> dict[str, set[str]]:
        """Of each grid, those under which the broker may hold a part of its model. `forget` leaves them."""
        topics: dict[str, set[str]] = {}
        for topic, grid in self._db.execute("SELECT topic, grid FROM retained"):
            topics.setdefault(grid, set()).add(topic)
        return topics

    def note_retained(self, topics: Mapping[str, Iterable[str]], *, gone: Iterable[str]) -> None:
        with self._db:
            rows = ((topic, grid) for grid, own in topics.items() for topic in own)
            self._db.executemany("INSERT OR IGNORE INTO retained VALUES (?, ?)", rows)
            self._db.executemany("DELETE FROM retained WHERE topic = ?", ((topic,) for topic in gone))

    def unconfirmed(self, after: int, most: int) -> list[tuple[int, Event]]:
        """The oldest events past a number that the broker has not confirmed, with their numbers."""
        query = "SELECT number, json FROM events WHERE NOT confirmed AND number > ? ORDER BY number LIMIT ?"
        rows = self._db.execute(query, (after, most))
        return [(number, msgspec.json.decode(text, type=Event)) for number, text in rows]

    def confirm(self, numbers: Sequence[int]) -> None:
        with self._db:
            self._db.executemany("UPDATE events SET confirmed = 1 WHERE number = ?", [(one,) for one in numbers])

    def grids(self) -> list[str]:
        """Those of which there is any history."""
        return [grid for (grid,) in self._db.execute("SELECT grid FROM models UNION SELECT grid FROM events")]

    def events(self, grid: str | None = None, since_ns: int = 0, *, reported_only: bool = False) -> Iterator[Event]:
        """In the order of their data times."""
        chosen = f"{'grid = ?' if grid is not None else '? IS NULL'} AND time_ns >= ? AND confirmed != ?"
        query = f"SELECT json FROM events WHERE {chosen} ORDER BY time_ns, number"
        rows = self._db.execute(query, (grid, since_ns, FOUND if reported_only else -1))
        return (msgspec.json.decode(text, type=Event) for (text,) in rows)

    def model(self, grid: str, at_ns: int = LAST_NS) -> Model | None:
        """The newest that is not later than a data time."""
        query = "SELECT json FROM models WHERE grid = ? AND time_ns <= ? ORDER BY time_ns DESC LIMIT 1"
        row = self._db.execute(query, (grid, at_ns)).fetchone()
        return _model(row[0]) if row else None

    def _add_event(self, event: Event, confirmed: int = 0) -> bool:
        # Not its figures, whose last digits may differ when the journal is replayed.
        said = event.id, event.kind, event.state, event.time, event.opened, event.closed, event.changed, event.buses
        row = event.grid, parse_time(event.time), _fingerprint(said), confirmed, to_json(event).decode()
        query = "INSERT OR IGNORE INTO events (grid, time_ns, fingerprint, confirmed, json) VALUES (?, ?, ?, ?, ?)"
        fresh = self._db.execute(query, row).rowcount > 0
        if fresh and event.cause == "clock_offset" and not event.buses and event.state == "detected":
            # All clocks had been ahead. A model of that time would pass for the newest until the time comes.
            self._db.execute("DELETE FROM models WHERE grid = ? AND time_ns > ?", row[:2])
        return fresh

    def _add_model(self, model: Model, eventful: bool) -> None:
        """One with no event, and the day and shape of the last that was kept, is `passing`: the next replaces it."""
        if model.time is None:
            return
        run, key = self._db.execute, (model.grid, parse_time(model.time))
        lines = sorted((line.from_bus, line.to_bus, bool(line.certain)) for line in model.lines)
        shape = _fingerprint((model.time.partition("T")[0], model.status, lines, [bus.phase for bus in model.buses]))
        query = "SELECT fingerprint, time_ns FROM models WHERE grid = ? AND time_ns <= ? AND NOT passing"
        kept = run(f"{query} ORDER BY time_ns DESC LIMIT 1", key).fetchone()
        passing = not eventful and kept is not None and kept[0] == shape and kept[1] < key[1]
        if passing and run("SELECT 1 FROM models WHERE grid = ? AND time_ns > ?", key).fetchone():
            return  # The journal is being replayed.
        run("DELETE FROM models WHERE grid = ? AND time_ns <= ? AND passing", key)
        stored = _stored(model)
        run("INSERT OR REPLACE INTO models VALUES (?, ?, ?, ?, ?)", (*key, shape, passing, stored))
        if isinstance(stored, bytes):
            self._limit_large_models(model.grid)

    def _limit_large_models(self, grid: str) -> None:
        """The oldest go, so that an area does not push out the history of other grids. The newest always stays."""
        query = "SELECT rowid, length(json) FROM models WHERE grid = ? AND typeof(json) = 'blob' ORDER BY time_ns DESC"
        total = 0
        for number, (row, size) in enumerate(self._db.execute(query, (grid,)).fetchall()):
            if (total := total + size) > LARGE_MODELS_SHARE * self._max_bytes and number:
                self._db.execute("DELETE FROM models WHERE rowid = ?", (row,))

    def _prune(self) -> None:
        run = self._db.execute
        pages, free, size = (
            run(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
        )
        if (pages - free) * size <= self._max_bytes:
            return
        usage = {
            table: run(f"SELECT total(length(json)), count(*) FROM {table}").fetchone()
            for table in ("events", "models")
        }
        table = max(usage, key=usage.__getitem__)
        spared = "WHERE rowid NOT IN (SELECT max(rowid) FROM models GROUP BY grid)" if table == "models" else ""
        oldest = f"SELECT rowid FROM {table} {spared} ORDER BY rowid LIMIT {int(PRUNED_SHARE * usage[table][1]) + 1}"
        unsent = "SELECT count(*) FROM events WHERE NOT confirmed"
        (before,) = run(unsent).fetchone()
        count = run(f"DELETE FROM {table} WHERE rowid IN ({oldest})").rowcount
        lost = before - run(unsent).fetchone()[0]
        log.warning("the history is full: dropped the %d oldest %s, %d of them never sent", count, table, lost)


def _stored(model: Model) -> str | bytes:
    text = to_json(model)
    return zlib.compress(text, zlib.Z_BEST_SPEED) if len(text) > LARGE_MODEL_BYTES else text.decode()


def _model(stored: str | bytes) -> Model:
    document = msgspec.json.decode(zlib.decompress(stored) if isinstance(stored, bytes) else stored)
    # JSON has null for a figure that was not finite.
    document["diagnostics"] = {
        name: float("nan") if value is None else value for name, value in document["diagnostics"].items()
    }
    return msgspec.convert(document, Model)


def _fingerprint(content: object) -> bytes:
    return hashlib.blake2b(to_json(content), digest_size=16).digest()
