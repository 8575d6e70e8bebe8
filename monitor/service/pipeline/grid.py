"""One grid in the daemon. Whatever goes wrong in here, or takes long, stays with this grid.

Its work is done in short turns, each on a thread. The main thread waits for a turn, but not for one that drags on, as
when a change in a large grid is hard to locate. Until that has ended, it touches nothing of the grid but the queue.
"""

import json
import os
import shutil
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import msgspec

from monitor.core.errors import InputError
from monitor.core.event import Event
from monitor.engine.checkpoint import restored
from monitor.engine.tracker import GridTracker
from monitor.service.config.settings import GridConfig
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source
from monitor.service.outputs import Report
from monitor.service.pipeline.processor import GridProcessor
from monitor.service.pipeline.records import Records
from monitor.service.pipeline.silence import SilenceTimer
from monitor.service.pipeline.turns import Turn
from monitor.service.store.storage import Storage
from monitor.service.workers.dispatch import Workers
from monitor.stored import schema
from monitor.stored.codec import decode, encode
from monitor.stored.settings import canonical

Result = TypeVar("Result")

SLOW_PERIOD_S = 10.0
"""A grid that reports oftener than this is never swapped out: decoding it would cost more than all its other work."""
SHARE_S = 0.015
"""Of a turn, for reading messages, and as much again for the engine: a backlog then delays other grids by little."""
PATIENCE_S = 0.05
"""How long the main thread waits for a turn."""
RETRY_S = 1.0
"""Between two attempts at a checkpoint."""
BYTES_PER_READING = 50
"""In a snapshot. Queued messages count as waiting readings by their size."""


class Action(NamedTuple):
    run: Callable[[], Any]
    future: Future[Any]


def settings_of(config: GridConfig) -> str:
    """How the readings that a checkpoint has learned from were read."""
    sources = msgspec.to_builtins(config.sources, enc_hook=str)
    return canonical(config.period_s, config.lateness_s, config.zone.key if config.zone else None, sources)


def _decoded(data: bytes) -> tuple[schema.Checkpoint, GridTracker]:
    checkpoint = decode(data, schema.Checkpoint)
    return checkpoint, restored(decode(checkpoint.grid, schema.Grid))


class GridPipeline:
    """Messages in, events out, from the grid's checkpoint on. The main thread drives it; any may ask for a `report`."""

    def __init__(self, grid: str, config: GridConfig, workers: Workers, storage: Storage) -> None:
        self.grid, self.config, self._storage = grid, config, storage
        found = storage.checkpoints.read(grid, _decoded) if storage.checkpoints else None
        checkpoint = found[0] if found else None
        self._records = Records(grid, storage, checkpoint)
        self._processor = processor = GridProcessor(grid, config, workers, storage, self._records, found)
        self.fit_trace, self.fail = self._records.fit_trace, self._records.fail
        self.archive, self.adopt, self.relearn = processor.archive, processor.adopt, processor.relearn
        self.amend = processor.amend
        """These four are for an action that is `submit`ted."""
        self.messages = checkpoint.counters.messages if checkpoint else 0
        self._queue: deque[tuple[Message, Source] | Action] = deque()
        self._bytes_queued = self._bytes_taken = 0
        self._actions: list[Action] = []
        self._answers: list[Callable[[], None]] = []
        """Actions that wait for the journal's replay, and the results of those that wait for a checkpoint."""
        self._settings = checkpoint.settings if checkpoint else settings_of(config)
        self._position = self._queued_position = self._replayed_until = checkpoint.position if checkpoint else 0
        self._needs_from: int | None = None
        self._first_since_newest: int | None = None
        self._replaying, self._unanchored = storage.journal is not None, not found
        self._save_due, self._saves, self._retry_at_s = False, 0, 0.0
        self._silence, self._silent = SilenceTimer(), False
        self._turn: Turn | None = None
        self._last_known = storage.history.last_known(grid) if storage.journal else None
        self.revision = 0
        """Rises whenever the report may have changed."""
        self._behind = self._replaying
        self._collect()
        if found and (self._settings != settings_of(config) or found[1].options != config.options):
            self.configure(config)

    @property
    def waiting_readings(self) -> int:
        return self._processor.runner.waiting_readings + (self._bytes_queued - self._bytes_taken) // BYTES_PER_READING

    @property
    def occupied(self) -> bool:
        """Whether a turn is under way."""
        return self._turn is not None and self._turn.running

    @property
    def ready(self) -> bool:
        """Whether a step would achieve something at once."""
        if self.occupied:
            return False
        processor, saving = self._processor, self._save_due and time.monotonic() >= self._retry_at_s
        return self._turn is not None or self._can_take() or processor.ready or self._silent or saving

    @property
    def busy(self) -> bool:
        """Whether a step may achieve something with no messages."""
        pending = self._turn or self._queue or self._actions or self._save_due or self._records.unwritten
        return bool(pending) or self._replaying or self._processor.busy

    @property
    def behind(self) -> bool:
        """Whether it is catching up with the journal, which may hold a newer model than its own."""
        return self._behind

    @property
    def needs_from(self) -> int | None:
        """The position of its first message that either of its two checkpoints lacks."""
        lacking = self._position + 1 if self._queued_position > self._position else None
        return self._needs_from or self._first_since_newest or lacking

    @property
    def swappable_bytes(self) -> int:
        """About how much memory `swap_out` would free."""
        processor = self._processor
        slow = processor.intake.sequencer.period_ns >= SLOW_PERIOD_S * 1e9
        return processor.runner.swappable_bytes if slow and not (self.occupied or processor.refit) else 0

    @property
    def buses(self) -> set[str]:
        """For an action: those of which there are readings."""
        return {channel.bus for table in self.archive.read() for channel in table.channels} | {
            channel.bus for channel in self._processor.runner.channels
        }

    def step(
        self, messages: Iterable[tuple[Message, Source]], heard_until_s: float | None, *, replaying: bool
    ) -> list[Event]:
        """Take a batch of messages, perhaps an empty one, and do a turn of work. Gives the events new to the history.

        The batch has all that came by `heard_until_s`, on the monotonic clock; None if the daemon was not listening.
        While `replaying`, it comes from the journal of an earlier run.
        """
        self._enqueue(messages, replaying)
        if self.occupied:
            return []
        if self._turn is None:
            sequencer, judged = self._processor.intake.sequencer, not (self._queue or self.waiting_readings)
            timing = sequencer.aligner.period_s, sequencer.learned_lateness_s, heard_until_s if judged else None
            self._silent |= self._silence.runs_out(sequencer.accepted, *timing)
            if self.ready:
                self._take_turn()
            else:
                self.archive.bound_memory()
        return [] if self.occupied else self._collect()

    def report(self) -> Report:
        """It waits for nothing."""
        lag_s = self._processor.runner.lag_s
        with suppress(IndexError):
            if isinstance(message := self._queue[0][0], Message):
                lag_s = max(lag_s, time.monotonic() - message.timestamp)
        return self._report._replace(lag_s=lag_s, errors=self._records.errors)

    def submit(self, action: Callable[[], Result]) -> Future[Result]:
        """Run it in a turn, after the messages so far and their snapshots. The result follows a checkpoint."""
        self._actions.append(Action(action, Future()))
        return self._actions[-1].future

    def configure(self, config: GridConfig) -> None:
        self.config = config
        self.submit(partial(self._configure, config))

    def link_into(self, folder: Path) -> None:
        """For an action: put its files in another state directory, as they are now. Raises OSError."""
        if not (checkpoints := self._storage.checkpoints):
            raise InputError("there is no state_dir, and so nothing to back up")
        self._write_checkpoint()
        newest, archive = checkpoints.newest(self.grid), self._storage.archives.folder_of(self.grid)
        for path in [newest, *(archive.glob("*.parquet") if archive else ())]:
            (target := folder / path.relative_to(newest.parent.parent)).parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)
            try:
                os.link(path, target)
            except OSError:  # Another file system, or one with no hard links.
                shutil.copyfile(path, target)

    def save(self) -> Callable[[], bool]:
        """Have a checkpoint written, at once if no turn is under way. Gives a function that tells whether it is."""
        saves, self._save_due = self._saves + self.occupied, True
        if not self.occupied and time.monotonic() >= self._retry_at_s:
            self._take_turn(self._save)
        return lambda: self._saves > saves or not (self._save_due or self.occupied)

    def wait(self, limit_s: float | None = None) -> None:
        """For the end of a turn that is under way."""
        if self._turn:
            self._turn.wait(limit_s)

    def close(self, *, save: bool) -> None:
        """A checkpoint is for the day that it is watched again. Actions that have not been done fail."""
        self.wait()
        if save:
            self._save()
        for action in (*self._actions, *self._queue):
            if isinstance(action, Action):
                action.future.set_exception(InputError(f"{self.grid}: is no longer watched"))
        self._storage.archives.close(self.grid)

    def swap_out(self) -> None:
        """Put the tracker in the swap store until it has something to do."""
        try:
            if self.swappable_bytes:
                self._processor.runner.swap_out()
        except OSError as error:
            self._storage.errors.failed("a swapped grid", error, "it stays in memory")
        except Exception as error:
            self.fail("the grid cannot be swapped out", error)

    def _enqueue(self, messages: Iterable[tuple[Message, Source]], replaying: bool) -> None:
        if self._replaying and not replaying:
            self._replaying = False
            self._queue.append(Action(self._end_replay, Future()))
        for entry in messages:
            message = entry[0]
            if replaying and message.position <= self._queued_position:
                self._needs_from = self._needs_from or message.position
                continue
            self._queue.append(entry)
            self._queued_position, self.messages = message.position, self.messages + 1
            self._bytes_queued += len(message.payload)
        if replaying:
            self._replayed_until = self._queued_position
            return
        self._queue += self._actions
        self._actions = []

    def _can_take(self) -> bool:
        processor = self._processor
        if not (self._queue and processor.takes_messages):
            return False
        first = self._queue[0]
        return not (isinstance(first, Action) and first.run != self._end_replay and processor.runner.waiting)

    def _take_turn(self, work: Callable[[], None] | None = None) -> None:
        self._turn = Turn(work or self._work)
        self._turn.wait(PATIENCE_S)

    def _work(self) -> None:
        processor, records = self._processor, self._records
        until_s, queue = time.monotonic() + SHARE_S, self._queue
        while self._can_take() and time.monotonic() < until_s:
            if isinstance(first := queue[0], Action):
                queue.popleft()
                self._act(first)
            else:
                self._take_messages(until_s)
        self._advance()
        self.archive.bound_memory()
        self._save_due |= processor.take_changed_course()
        if self._save_due and time.monotonic() >= self._retry_at_s:
            self._save()
        if (fed := processor.runner.fed) and not processor.runner.waiting:
            self.fit_trace.add(fed.snapshot.time_ns, records.progress.fit_ratio)

    def _take_messages(self, until_s: float) -> None:
        """Those at the head of the queue, until one closes a snapshot."""
        queue, take, closed = self._queue, self._processor.take, False
        while queue and not closed and not isinstance(entry := queue[0], Action) and time.monotonic() < until_s:
            message, source = entry
            queue.popleft()
            self._first_since_newest = self._first_since_newest or message.position
            self._position, self._bytes_taken = message.position, self._bytes_taken + len(message.payload)
            try:
                if self._unanchored:
                    self._anchor(message.position)
                closed = take(message, source)
            except Exception as error:
                self.fail("a message is skipped", error)

    def _act(self, action: Action) -> None:
        try:
            result = action.run()
        except Exception as error:
            action.future.set_exception(error)
        else:
            if action.run != self._end_replay:
                self._answers.append(partial(action.future.set_result, result))
                self._save_due = True

    def _advance(self) -> None:
        processor, records, until_s, worked = self._processor, self._records, time.monotonic() + SHARE_S, False
        try:
            if self._silent:
                self._silent = False
                processor.fall_silent()
            while not records.news and time.monotonic() < until_s and processor.step():
                worked = True
            if worked:
                records.note_tracker(processor.runner.tracker)
        except Exception as error:
            self.fail("learning starts again", error)
            processor.restart()

    def _collect(self) -> list[Event]:
        """On the main thread, between turns: write the history, and make the report."""
        processor, records, worked, self._turn = self._processor, self._records, self._turn is not None, None
        fresh, sequencer = records.write(), processor.intake.sequencer
        self.unrecorded_events = [record for record in records.unwritten if isinstance(record, Event)]
        """Those that the history has refused so far, oldest first."""
        if self.revision and not worked:
            return fresh
        replayed = self._position <= self._replayed_until and bool(self._queue or processor.runner.waiting)
        self._behind = self._replaying or replayed or (self._behind and bool(processor.runner.waiting))
        self.model, self.revision = records.model, self.revision + 1
        self._report = Report(
            model=self.model,
            progress=records.progress,
            events=tuple(records.counters.recent),
            last_seen_ns=sequencer.last_seen_ns(),
            readings=sequencer.accepted,
            missing=sequencer.aligner.missing,
            rejected=dict(processor.intake.rejected),
            lag_s=0,
            incidents=dict(records.counters.incidents),
            changes=records.counters.changes,
            last_change_s=records.counters.last_change_s,
            reconstructions=records.reconstructions,
            reconstruction_s=records.reconstruction_s,
            errors=0,
            catching_up=self._behind or (processor.refitting and self.model.status == "learning"),
            refitting=processor.refitting,
            lateness_s=sequencer.allowed_lateness_s,
            archived_readings=self.archive.count,
            archive_bytes=self.archive.size_bytes,
        )
        self._last_known = self._last_known if self._behind else None
        if self._last_known and self._last_known.progress.snapshots > records.progress.snapshots:
            self._report = self._report._replace(**self._last_known._asdict())
        return fresh

    def _configure(self, config: GridConfig) -> None:
        before, now = json.loads(self._settings), json.loads(settings := settings_of(config))
        changed = {key for key in ("period_s", "lateness_s") if before.get(key) != now.get(key)}
        self._processor.configure(config, realign=bool(changed))
        self._settings = settings

    def _end_replay(self) -> None:
        self.archive.reveal()
        if self._unanchored:
            self._anchor(self.archive.position)

    def _anchor(self, position: int) -> None:
        """With an archive and no checkpoint, as when both were damaged, the grid is learned from the archive."""
        self._unanchored, self.archive.position = False, max(position, self.archive.position)
        self._processor.adopt_archive()

    def _save(self) -> None:
        """After an action there are two, so that neither has what it was to remove."""
        try:
            for _ in range(1 + bool(self._answers)):
                self._write_checkpoint()
        except OSError as error:
            self._storage.errors.failed("a checkpoint", error, "the journal is kept until it can be")
            self._retry_at_s = time.monotonic() + RETRY_S
            return
        except Exception as error:
            # Kept for this grid's sake, the journal would fill up and stop them all.
            self.fail("no checkpoint is written", error)
            self._needs_from = self._first_since_newest = None
        self._storage.errors.recovered("a checkpoint")
        self._saves, self._save_due = self._saves + 1, False
        while self._answers:
            self._answers.pop(0)()

    def _write_checkpoint(self) -> None:
        """The archive comes first, as the checkpoint lets the journal go."""
        if checkpoints := self._storage.checkpoints:
            self.archive.write()
            taken = self.messages - sum(not isinstance(entry, Action) for entry in self._queue.copy())
            fields: dict[str, Any] = self._processor.stored() | self._records.stored(
                taken, self._processor.intake.rejected
            )
            checkpoints.write(
                self.grid, encode(schema.Checkpoint(position=self._position, settings=self._settings, **fields))
            )
            self._needs_from, self._first_since_newest = self._first_since_newest, None
        if not self._processor.refit:  # Or else a restart would not find the archive as that has it.
            self.archive.tidy()
