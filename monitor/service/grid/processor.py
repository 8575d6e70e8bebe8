"""One grid's work: messages to snapshots, snapshots to events, and refits from the archive beside them."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

from monitor.core.clock import iso
from monitor.core.errors import InputError
from monitor.core.event import Event
from monitor.core.model import Model, Status
from monitor.core.reading import Channel
from monitor.core.wording import listed
from monitor.engine.checkpoint import restored_snapshots, stored_snapshots
from monitor.engine.handover import hand_over
from monitor.engine.tracker import GridTracker
from monitor.service.archive.replay import Replay
from monitor.service.archive.table import Table
from monitor.service.config.settings import GridConfig
from monitor.service.grid.changes import changes, settings_of
from monitor.service.grid.intake import Intake
from monitor.service.grid.records import Records
from monitor.service.grid.refit import Refit
from monitor.service.grid.refit_schedule import QUIET_S, RefitSchedule
from monitor.service.grid.runner import Runner, Waiting
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import Source
from monitor.service.outputs import Report
from monitor.service.store.storage import Storage
from monitor.service.workers.dispatch import Workers
from monitor.service.workers.pool import Finished
from monitor.stored import schema
from monitor.stored.codec import PLAIN

log = logging.getLogger(__name__)

STATUSES: tuple[Status, ...] = ("learning", "partial", "identified")


class GridProcessor:
    """One thread at a time uses it. What comes of its work goes to `records`."""

    def __init__(
        self,
        grid: str,
        config: GridConfig,
        workers: Workers,
        storage: Storage,
        records: Records,
        found: tuple[schema.Checkpoint, GridTracker] | None,
    ) -> None:
        self._grid, self._config, self._records = grid, config, records
        self._workers, self._swap, self._archives = workers, storage.swap, storage.archives
        limits = storage.archives.limits(config.archive_days, config.archive_mb)
        self.archive = storage.archives.open(grid, limits, found[0].position if found else 0)
        self.intake = Intake(config, self.archive, rejected=found[0].counters.rejected if found else None)
        self.refit: Refit | None = None
        self._changed_course = False
        self._mark: tuple[int, int] | None = None
        """The waiting snapshots that come before a refit for late readings, and the time of the last of them."""
        self._heard_s = time.monotonic()
        if found:
            self._resume(*found)
        else:
            self.runner = self._new_runner(GridTracker.new(grid, config.options), ())
            self.schedule = RefitSchedule(self.intake.sequencer, schema.Refits())
        records.note_tracker(self.runner.tracker)
        self._settings, self._unanchored = found[0].settings if found else settings_of(config), not found
        self.outdated = self._settings != settings_of(config) or bool(found and found[1].options != config.options)
        """Whether its checkpoint was made under other settings."""

    @property
    def takes_messages(self) -> bool:
        """Not between the place of a refit and its start, as that replays the archive as it was at its place."""
        return self._mark is None

    @property
    def busy(self) -> bool:
        return self.runner.busy or self.refit is not None or self._mark is not None or self.schedule.due

    @property
    def ready(self) -> bool:
        """Whether `step` would achieve something."""
        return self._next_step() is not None

    @property
    def refitting(self) -> bool:
        return self.schedule.wanted is not None or (self.refit is not None and self.refit.plan.cause != "preview")

    def take(self, message: Message, source: Source) -> bool:
        """True if it has closed a snapshot."""
        sequencer, self._heard_s = self.intake.sequencer, message.timestamp
        self.archive.position = message.position
        if self._unanchored:
            self._adopt_archive()
        closed_ns = sequencer.closed_ns
        if snapshots := self.intake.take(message, source):
            self.schedule.note_snapshot(snapshots[0].time_ns)
            if self.schedule.late and snapshots[0].time_ns > closed_ns:
                self._mark = len(self.runner.waiting), closed_ns
            for snapshot in snapshots:
                self.runner.add(snapshot, message.timestamp)
        return bool(snapshots)

    def step(self) -> bool:
        """Do one piece of work, if there is any that need not wait. Raises what a tracker does."""
        if work := self._next_step():
            work()
        return work is not None

    def take_changed_course(self) -> bool:
        """Whether it has done something that a replay of the journal would not, so that a checkpoint is due."""
        changed, self._changed_course = self._changed_course, False
        return changed

    def fall_silent(self) -> None:
        # The aligner is not flushed: its open snapshots may yet be completed, as they would be in a backlog.
        if events := self.runner.tracker.silence():
            self._records.note_events(events, self.runner.tracker)
            self._changed_course = True

    def restart(self) -> None:
        """After a fault of the program: a tracker that stopped halfway through a step could raise false alerts."""
        fresh, self.refit, self._mark = GridTracker.new(self._grid, self._config.options), None, None
        self.schedule.retry("asked")
        try:
            self._records.note_events(self.runner.tracker.log.take(), self.runner.tracker)
            self._take_over(self._new_runner(fresh, ()), [], [], 0, 0)
        except Exception:  # Its incidents cannot even be resolved.
            self._go_on_with(fresh, ())
            self._records.note_tracker(fresh)

    def end_replay(self) -> None:
        self.archive.reveal()
        self._adopt_archive()

    def configure(self, config: GridConfig) -> None:
        """Like the next three, it is for when no snapshot waits."""
        tracker = self.runner.tracker
        found = changes(self._settings, tracker.options, self.intake.sequencer.aligner.period_s, config)
        self._config, self._settings = config, settings_of(config)
        self.archive.limits = self._archives.limits(config.archive_days, config.archive_mb)
        self.intake.configure(config, realign=bool(found.align))
        if not tracker.retune(config.options) or found.refit:
            log.info(
                "%s: learning again from the archive for the new %s", self._grid, listed(found.refit or found.retune)
            )
            self.schedule.want("settings")

    def adopt(self, folder: Path | None, last_ns: int) -> None:
        """Take the segments of an import. The grid's readings up to this stamp are history."""
        before, sequencer = self.archive.count, self.intake.sequencer
        if folder:
            self.archive.move_in(folder)
        self.schedule.imported_until(last_ns, self.archive.count - before)
        if passed := last_ns > sequencer.closed_ns + sequencer.period_ns / 2:
            sequencer.realign(last_ns, self.schedule.better_period_s(last_ns) or sequencer.aligner.period_s)
        self._start_wanted(watching=not passed)  # The old model would take what changed meanwhile for news.

    def relearn(self, since_ns: int) -> None:
        if not any(self.archive.read(since_ns - 1)):
            raise InputError(f"{self._grid}: no readings are stored" + f" from {iso(since_ns)} on" * bool(since_ns))
        same_readings = since_ns == self.schedule.learn_from_ns and not self.intake.sequencer.missed.count
        if same_readings and self.refit and self.refit.plan.cause == "asked" and not self.schedule.wanted:
            return  # As after an import: a second job would wait for the first, and then do the same.
        self.schedule.learn_from(since_ns)
        self._start_wanted()

    def amend(self, edit: Callable[[Table], Table], forgotten: str) -> None:
        self.archive.amend(edit)
        self.intake.forget(forgotten)
        self.schedule.want("asked")
        self._start_wanted()

    def stored(self) -> dict[str, object]:
        """Its fields of a checkpoint."""
        alignment, clocks, deliveries = self.intake.stored()
        refits = PLAIN.store(schema.Refits, self.schedule, pending=self.refit and self.refit.stored(), after=self._mark)
        waiting = stored_snapshots(snapshot for snapshot, _ in self.runner.waiting)
        tracker = {"grid": self.runner.encoded_tracker(), "channels": self.runner.channels, "waiting": waiting}
        others = {"refits": refits, "settings": self._settings}
        return tracker | {"alignment": alignment, "clocks": clocks, "deliveries": deliveries} | others

    def report(self, *, behind: bool) -> Report:
        """But for what changes between turns."""
        records, sequencer, counters = self._records, self.intake.sequencer, self._records.counters
        return Report(
            model=records.model,
            progress=records.progress,
            events=tuple(counters.recent),
            last_seen_ns=sequencer.last_seen_ns(),
            readings=sequencer.accepted,
            missing=sequencer.aligner.missing,
            rejected=dict(self.intake.rejected),
            lag_s=0,
            incidents=dict(counters.incidents),
            changes=counters.changes,
            last_change_s=counters.last_change_s,
            reconstructions=records.reconstructions,
            reconstruction_s=records.reconstruction_s,
            errors=0,
            catching_up=behind or (self.refitting and records.model.status == "learning"),
            refitting=self.refitting,
            lateness_s=sequencer.allowed_lateness_s,
            archived_readings=self.archive.count,
            archive_bytes=self.archive.size_bytes,
        )

    def _adopt_archive(self) -> None:
        """With an archive and no checkpoint, as when both were damaged, the grid is learned from the archive."""
        if self._unanchored and (last_ns := self.schedule.archive_end_ns()):
            self.adopt(None, last_ns)
        self._unanchored = False

    def _resume(self, checkpoint: schema.Checkpoint, tracker: GridTracker) -> None:
        channels = checkpoint.alignment.channels if checkpoint.channels is None else checkpoint.channels
        self.intake.restore(checkpoint.alignment, checkpoint.clocks, checkpoint.deliveries)
        self.runner = self._new_runner(tracker, channels)
        self.schedule, self._mark = RefitSchedule(self.intake.sequencer, checkpoint.refits), checkpoint.refits.after
        for snapshot in restored_snapshots(checkpoint.waiting, channels):
            self.runner.add(snapshot, time.monotonic())
        if plan := checkpoint.refits.pending:
            refit = self._start(plan)
            for snapshot in restored_snapshots(plan.since, channels):
                refit.add(Waiting(snapshot, time.monotonic()))

    def _next_step(self) -> Callable[[], None] | None:
        """The stream comes first, unless it has reached a refit's start or its end."""
        runner, refit = self.runner, self.refit
        if runner.job_ready:
            return runner.tend_job
        if refit and (refit.failed or (refit.caught_up and (refit.due or refit.plan.cause != "late"))):
            return self._conclude
        if self._mark and not self._mark[0]:
            return self._start_late
        if runner.can_feed and (not (refit and refit.due) or refit.may_postpone(runner.waiting[0])):
            return self._feed
        if refit:
            return self._step_refit if refit.ready else self._start_when_quiet if self._quiet_cause() else None
        if self.schedule.due and not runner.waiting:
            return self._start_wanted
        return self._start_when_quiet if self._quiet_cause() else None

    def _quiet_cause(self) -> schema.Cause | None:
        refit, quiet = self.refit, time.monotonic() - self._heard_s >= QUIET_S and not self.runner.waiting
        replaceable = refit is None or (refit.plan.cause == "late" and refit.caught_up and not refit.since)
        return self.schedule.when_quiet(self._records.progress.snapshots) if quiet and replaceable else None

    def _feed(self) -> None:
        runner, refit = self.runner, self.refit
        if refit and refit.due:
            refit.postpone()
            self._changed_course = True
        if (events := runner.feed()) is None or runner.fed is None:
            return
        self._changed_course |= runner.take_postponed()
        self._mark = self._mark and (self._mark[0] - 1, self._mark[1])
        if refit and refit.plan.cause != "preview":
            refit.add(runner.fed)
        if events:
            self._records.note_events(events, runner.tracker)

    def _step_refit(self) -> None:
        if refit := self.refit:
            refit.step()
            if refit.successor and refit.caught_up and not refit.since and not refit.due:
                self._records.preview(refit.successor.tracker)  # The stream may be long in bringing its time.

    def _start_late(self) -> None:
        """A refit that the stream has gone past is left to finish, and the readings wait for the next."""
        mark, refit, self._mark = self._mark, self.refit, None
        free = refit is None or refit.plan.cause == "preview" or (refit.plan.cause == "late" and not refit.since)
        if mark and free and (plan := self.schedule.plan_late(self.runner.tracker, mark[1], ahead=False)):
            self._start(plan, check_period=True)

    def _start_when_quiet(self) -> None:
        if self._quiet_cause() == "preview":
            self._start(self.schedule.plan_preview())
        elif plan := self.schedule.plan_late(self.runner.tracker, self.intake.sequencer.closed_ns, ahead=True):
            self._start(plan, check_period=True)

    def _start_wanted(self, *, watching: bool = True) -> None:
        watching &= self.runner.tracker.watching
        self._start(self.schedule.plan_wanted(watching=watching), check_period=True)
        self._changed_course = True

    def _start(self, plan: schema.Refit, *, check_period: bool = False) -> Refit:
        sequencer = self.intake.sequencer
        if check_period and (better_s := self.schedule.better_period_s(plan.until_ns)):
            sequencer.realign(sequencer.closed_ns, better_s)
        period_s = sequencer.period_s if plan.cause == "preview" else sequencer.aligner.period_s
        files = self.archive.promised(self.archive.segments(plan.after_ns, plan.until_ns, plan.position))

        def job() -> Replay:
            return Replay(self._grid, self._config.options, period_s, files(), plan.after_ns, plan.until_ns)

        if self.refit:
            self.refit.cancel()
        self.refit = Refit(plan, job, self._workers, self._archives.replays, self._finished)
        return self.refit

    def _conclude(self) -> None:
        refit, self.refit, old = self.refit, None, self.runner.tracker
        assert refit
        plan, successor = refit.plan, refit.successor
        if plan.cause == "preview":
            self._records.preview(successor.tracker if successor else None)
        elif not successor:
            self.schedule.retry(plan.cause)
        elif plan.cause == "settings" and _knows_less(successor.tracker, old):
            log.warning("%s: too few readings are stored for the new settings; the old model goes on", self._grid)
            self.schedule.retry(plan.cause)
        else:
            successor.tracker.retune(self._config.options)
            self._take_over(successor, refit.events, refit.models, plan.after_ns, plan.alerts_from_ns)
            self.schedule.succeeded()
            log.info("%s: learned again from %s stored snapshots", self._grid, f"{successor.tracker.count:,}")
        self._changed_course |= plan.cause in ("asked", "settings")

    def _take_over(
        self, successor: Runner, found: list[Event], models: list[Model], after_ns: int, alerts_from_ns: int
    ) -> None:
        old, records = self.runner.tracker, self._records
        tracker, alerts, past = hand_over(old, successor.tracker, found, records.recent, alerts_from_ns)
        records.note_successor(tracker, old)
        self._go_on_with(tracker, successor.channels)
        if successor.tracker.count:
            records.note_past(schema.Past(after_ns, past, models))
        records.note_events(alerts, tracker)

    def _go_on_with(self, tracker: GridTracker, channels: tuple[Channel, ...]) -> None:
        runner = self._new_runner(tracker, channels)
        for waiting in self.runner.waiting:
            runner.add(*waiting)
        self.runner = runner

    def _new_runner(self, tracker: GridTracker, channels: tuple[Channel, ...]) -> Runner:
        return Runner(tracker, channels, self._workers, self._swap, self._finished)

    def _finished(self, result: Finished | Exception) -> None:
        if isinstance(result, Exception):
            self._records.fail("a reconstruction has failed; the model stays, and it is tried again", result)
        else:
            self._records.note_reconstruction(result.duration_s)


def _knows_less(new: GridTracker, old: GridTracker) -> bool:
    """As just after an upgrade, when the archive has only begun."""
    return new.count < old.count / 2 and STATUSES.index(new.model.status) < STATUSES.index(old.model.status)
