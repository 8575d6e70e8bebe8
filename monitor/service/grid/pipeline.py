"""One grid in the daemon. Whatever goes wrong in here, or takes long, stays with this grid.

Its work is done in short turns, on another thread. The main thread waits for a turn, but not for one that drags on, as
when a change in a large grid is hard to locate. Until that has ended, it touches nothing of the grid but the queue.
"""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

from monitor.core.clock import SECOND_NS
from monitor.core.errors import InputError
from monitor.core.event import Event
from monitor.service.config.settings import GridConfig
from monitor.service.grid.processor import GridProcessor
from monitor.service.grid.records import Records
from monitor.service.grid.saver import Saver, newest_checkpoint
from monitor.service.grid.silence import SilenceTimer
from monitor.service.grid.work_queue import Action, WorkQueue
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source
from monitor.service.outputs import Report
from monitor.service.store.storage import Storage
from monitor.service.workers.dispatch import Workers
from monitor.service.workers.turns import Turn

Result = TypeVar("Result")

SLOW_PERIOD_S = 10.0
"""A grid that reports oftener than this is never swapped out: decoding it would cost more than all its other work."""
SHARE_S = 0.015
"""Of a turn, for reading messages, and as much again for the engine: a backlog then delays other grids by little."""
PATIENCE_S = 0.05
"""How long the main thread waits for a turn."""
BYTES_PER_READING = 50
"""In a snapshot. Queued messages count as waiting readings by their size."""


class GridPipeline:
    """Messages in, events out, from the grid's checkpoint on. The main thread drives it; any may ask for a `report`."""

    def __init__(self, grid: str, config: GridConfig, workers: Workers, storage: Storage) -> None:
        self.grid, self.config, self._storage = grid, config, storage
        found, replaying = newest_checkpoint(grid, storage), storage.journal is not None
        self._records = records = Records(grid, storage, found and found[0])
        self._processor = processor = GridProcessor(grid, config, workers, storage, records, found)
        start = (found[0].position, found[0].counters.messages) if found else (0, 0)
        self._queue = WorkQueue(*start, replaying=replaying, after_replay=processor.end_replay)
        self._saver = Saver(grid, storage, self._queue, processor, records)
        self.fit_trace, self.fail = records.fit_trace, records.fail
        self.archive, self.adopt, self.relearn = processor.archive, processor.adopt, processor.relearn
        self.amend, self.link_into = processor.amend, self._saver.link_into
        """These five are for an action that is `submit`ted."""
        self.behind = replaying
        """Whether it is catching up with the journal, which may hold a newer model than its own."""
        self.revision = 0
        """Rises whenever the report may have changed."""
        self._silence, self._silent = SilenceTimer(), False
        self._turn: Turn | None = None
        self._last_known = storage.history.last_known(grid) if replaying else None
        self._collect()
        if processor.outdated:
            self.configure(config)

    @property
    def waiting_readings(self) -> int:
        return self._processor.runner.waiting_readings + self._queue.size_bytes // BYTES_PER_READING

    @property
    def occupied(self) -> bool:
        """Whether a turn is under way."""
        return self._turn is not None and self._turn.running

    @property
    def ready(self) -> bool:
        """Whether a step would achieve something at once."""
        if self._turn:
            return not self._turn.running
        return self._can_take() or self._processor.ready or self._silent or self._saver.due

    @property
    def busy(self) -> bool:
        """Whether a step may achieve something with no messages."""
        pending = self._turn or self._queue or self._saver.pending or self._records.unwritten
        return bool(pending) or self._queue.replaying or self._processor.busy

    @property
    def seen_once(self) -> bool:
        """Whether it has had one message at most, and nothing has come of that or of an import."""
        return self._queue.messages <= 1 and not (self._report.progress.snapshots or self._processor.schedule.imported)

    @property
    def needs_from(self) -> int | None:
        return self._queue.needs_from

    @property
    def swappable_bytes(self) -> int:
        """About how much memory `swap_out` would free."""
        processor = self._processor
        slow = processor.intake.sequencer.period_ns >= SLOW_PERIOD_S * SECOND_NS
        return processor.runner.swappable_bytes if slow and not (self.occupied or processor.refit) else 0

    @property
    def buses(self) -> set[str]:
        """For an action: those of which there are readings."""
        archived = (channel for table in self.archive.read() for channel in table.channels)
        return {channel.bus for channel in (*archived, *self._processor.runner.channels)}

    def step(
        self, messages: Iterable[tuple[Message, Source]], heard_until_s: float | None, *, replaying: bool
    ) -> list[Event]:
        """Take a batch of messages, perhaps an empty one, and do a turn of work. Gives the events new to the history.

        The batch has all that came by `heard_until_s`, on the monotonic clock; None if the daemon was not listening.
        While `replaying`, it comes from the journal of an earlier run.
        """
        self._queue.add(messages, replaying=replaying)
        if self._turn is None:
            sequencer, judged = self._processor.intake.sequencer, not (self._queue or self.waiting_readings)
            timing = sequencer.aligner.period_s, sequencer.learned_lateness_s, heard_until_s if judged else None
            self._silent |= self._silence.runs_out(sequencer.accepted, *timing)
            if self.ready:
                self._take_turn(self._work)
            else:
                self.archive.bound_memory()
        return [] if self.occupied else self._collect()

    def report(self) -> Report:
        """It waits for nothing."""
        lag_s = max(self._processor.runner.lag_s, self._queue.lag_s)
        return self._report._replace(lag_s=lag_s, errors=self._records.errors)

    def submit(self, action: Callable[[], Result]) -> Future[Result]:
        """Run it in a turn, after the messages so far and their snapshots. The result follows a checkpoint."""
        future: Future[Result] = Future()
        self._queue.add_action(Action(action, future))
        return future

    def configure(self, config: GridConfig) -> None:
        self.config = config
        self.submit(partial(self._processor.configure, config))

    def save(self) -> Callable[[], bool]:
        """Have a checkpoint written, at once if no turn is under way. Gives a function that tells whether it is."""
        done = self._saver.ask()
        if not self.occupied and self._saver.due:
            self._take_turn(self._saver.save)
        return done

    def wait(self, limit_s: float | None = None) -> None:
        """For the end of a turn that is under way."""
        if self._turn:
            self._turn.wait(limit_s)

    def close(self, *, save: bool) -> None:
        """A checkpoint is for the day that it is watched again. Actions that have not been done fail."""
        self.wait()
        if save:
            self._saver.save()
        self._queue.fail_actions(InputError(f"{self.grid}: is no longer watched"))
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

    def _can_take(self) -> bool:
        first, processor = self._queue.first, self._processor
        after_snapshots = isinstance(first, Action) and first.future
        return first is not None and processor.takes_messages and not (after_snapshots and processor.runner.waiting)

    def _take_turn(self, work: Callable[[], None]) -> None:
        self._turn = Turn(work)
        self._turn.wait(PATIENCE_S)

    def _work(self) -> None:
        processor, until_s = self._processor, time.monotonic() + SHARE_S
        while self._can_take() and time.monotonic() < until_s:
            if isinstance(first := self._queue.first, Action):
                self._queue.drop_first()
                self._act(first)
            else:
                self._take_messages(until_s)
        self._advance()
        self.archive.bound_memory()
        if processor.take_changed_course():
            self._saver.ask()
        if self._saver.due:
            self._saver.save()
        if (fed := processor.runner.fed) and not processor.runner.waiting:
            self.fit_trace.add(fed.snapshot.time_ns, self._records.progress.fit_ratio)

    def _take_messages(self, until_s: float) -> None:
        """Until one closes a snapshot, which may be the place of a refit."""
        for message, source in self._queue.take_messages():
            try:
                if self._processor.take(message, source) or time.monotonic() > until_s:
                    return
            except Exception as error:
                self.fail("a message is skipped", error)

    def _act(self, action: Action) -> None:
        try:
            result = action.run()
        except Exception as error:
            if action.future:
                action.future.set_exception(error)
            if not isinstance(error, InputError | OSError):
                self.fail("an action is not done", error)
        else:
            if action.future:
                self._saver.ask(partial(action.future.set_result, result))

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
        fresh = records.write()
        self.unrecorded_events = [record for record in records.unwritten if isinstance(record, Event)]
        """Those that the history has refused so far, oldest first."""
        if worked or not self.revision:
            self.behind = self._queue.in_replay or (self.behind and bool(processor.runner.waiting))
            self.model, self.revision = records.model, self.revision + 1
            report, known = processor.report(behind=self.behind), self._last_known if self.behind else None
            if known and known.progress.snapshots > records.progress.snapshots:
                report = report._replace(**known._asdict())
            self._report, self._last_known = report, known
        return fresh
