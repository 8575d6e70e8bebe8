"""What one grid has yet to do, in order: its messages, and the actions that were asked of it between them."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source


class Action(NamedTuple):
    run: Callable[[], Any]
    future: Future[Any] | None = None
    """With one, it waits until the grid has had all snapshots before it, and its result for a checkpoint."""


class WorkQueue:
    """The main thread adds to it, and the grid's own takes from it. Positions are the journal's."""

    def __init__(self, position: int, messages: int, *, replaying: bool, after_replay: Callable[[], None]) -> None:
        self.position, self.taken = position, messages
        """Of the latest message that was taken, and how many have been."""
        self.replaying = replaying
        self._after_replay = after_replay
        self._entries: deque[tuple[Message, Source] | Action] = deque()
        self._actions: list[Action] = []
        """They wait for the end of the journal's replay."""
        self._added_position = self._replayed_until = position
        self._added, self._added_bytes, self._taken_bytes = messages, 0, 0
        self._needs_from: int | None = None
        self._first_since_checkpoint: int | None = None

    def __bool__(self) -> bool:
        return bool(self._entries or self._actions)

    @property
    def messages(self) -> int:
        """All that the grid has ever been given."""
        return self._added

    @property
    def size_bytes(self) -> int:
        return self._added_bytes - self._taken_bytes

    @property
    def first(self) -> tuple[Message, Source] | Action | None:
        with suppress(IndexError):  # Any thread may ask.
            return self._entries[0]
        return None

    @property
    def lag_s(self) -> float:
        return (
            0 if (first := self.first) is None or isinstance(first, Action) else time.monotonic() - first[0].timestamp
        )

    @property
    def in_replay(self) -> bool:
        """Whether it has messages of an earlier run, or may get some."""
        return self.replaying or self.position < self._replayed_until

    @property
    def needs_from(self) -> int | None:
        """The position of its first message that either of the grid's two checkpoints lacks."""
        position = self.position  # First, as a turn may be moving it on.
        untaken = position + 1 if self._added_position > position else None
        return self._needs_from or self._first_since_checkpoint or untaken

    def add(self, messages: Iterable[tuple[Message, Source]], *, replaying: bool) -> None:
        if self.replaying and not replaying:
            self.replaying = False
            self._entries.append(Action(self._after_replay))
        for entry in messages:
            message = entry[0]
            if replaying and message.position <= self._added_position:
                self._needs_from = self._needs_from or message.position
                continue
            self._entries.append(entry)
            self._added_position, self._added = message.position, self._added + 1
            self._added_bytes += len(message.payload)
        if replaying:
            self._replayed_until = self._added_position
        else:
            self._entries += self._actions
            self._actions = []

    def add_action(self, action: Action) -> None:
        self._actions.append(action)

    def take_messages(self) -> Iterator[tuple[Message, Source]]:
        """Those before the first action, each as it is asked for."""
        entries = self._entries
        while entries and not isinstance(entry := entries[0], Action):
            entries.popleft()
            message = entry[0]
            self._first_since_checkpoint = self._first_since_checkpoint or message.position
            self.position, self.taken = message.position, self.taken + 1
            self._taken_bytes += len(message.payload)
            yield entry

    def drop_first(self) -> None:
        self._entries.popleft()

    def note_checkpoint(self) -> None:
        self._needs_from, self._first_since_checkpoint = self._first_since_checkpoint, None

    def fail_actions(self, error: Exception) -> None:
        for entry in (*self._entries, *self._actions):
            if isinstance(entry, Action) and entry.future:
                entry.future.set_exception(error)
