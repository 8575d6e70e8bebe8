"""One small grid's stream, and the daemon's way from inbox to history with neither broker nor workers."""

from concurrent.futures import Future
from contextlib import contextmanager
from functools import cache

from monitor.core.options import Options
from monitor.service.config.settings import GridConfig
from monitor.service.grid.pipeline import GridPipeline
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import source_of
from monitor.service.pipeline.checkpoint_scheduler import CheckpointScheduler
from monitor.service.pipeline.inbox import Inbox
from monitor.service.store.storage import opened
from monitor.service.workers.pool import Finished
from simulators import Pmus, Scenario, Switching
from simulators.grids.networks import radial
from simulators.output.publisher import _messages

SETTINGS = GridConfig(options=Options(root="0"))
THERE, BACK, LENGTH = 200, 300, 400
"""The snapshots at which a transfer is made and undone, and how many there are."""
AMID = THERE + 2
"""After this many, the transfer has been detected and not yet located."""


@cache
def scenario():
    feeder = radial(6)
    tie = next(iter(feeder.ties))
    cut = next(line for line in feeder.lines if max(line, key=int) == max(tie, key=int))
    transfer = Switching(opened=[cut], closed=[tie])
    script = {THERE: transfer, BACK: transfer.undone()}
    return Scenario(feeder, snapshots=LENGTH, period_s=900, devices=Pmus(noise=1e-5), script=script)


@cache
def stream():
    """For each snapshot, a (topic, payload) for each device."""
    return [_messages("north", snapshot, per_device=True) for snapshot in scenario()]


def told(events):
    """What events say, without their figures."""
    return [(one.id, one.kind, one.state, one.time, one.opened, one.closed) for one in events]


class Inline:
    """Workers that run a job at once or, while `stalled`, never."""

    has_room = True
    stalled = False

    def submit(self, job, limit_s=None, *, long=False):
        future = Future()
        if not self.stalled:
            future.set_result(Finished(job.run(), 0.0))
        return future


class Bench:
    def __init__(self, storage, settings, stream):
        self.stream = stream
        self.storage, self.workers, self.inbox = storage, Inline(), Inbox(storage)
        self.pipeline = GridPipeline("north", settings, self.workers, storage)
        self.checkpointing = CheckpointScheduler({"north": self.pipeline}, storage)
        self.fresh = []
        while self.inbox.replaying:
            self.step()

    def step(self, heard_until_s=None):
        batch = [(message, source_of(message.topic)) for message in self.inbox.drain()]
        self.fresh += self.pipeline.step(batch, heard_until_s, replaying=self.inbox.replaying)
        while self.pipeline.occupied or self.pipeline.ready:
            self.pipeline.wait()
            self.fresh += self.pipeline.step((), None, replaying=self.inbox.replaying)
        self.checkpointing.note(self.pipeline)

    def journal(self, start, stop):
        for messages in self.stream()[start:stop]:
            self.inbox.put([Message(*message) for message in messages])

    def feed(self, start, stop):
        for number in range(start, stop):
            self.journal(number, number + 1)
            self.step()

    def checkpoint(self):
        self.checkpointing.finish(self.inbox.position)
        self.step()

    def do(self, action):
        """The result of an action of the grid's."""
        future = self.pipeline.submit(action)
        self.step()
        return future.result(0)

    def events(self):
        return list(self.storage.history.events())


@contextmanager
def bench(folder, settings=SETTINGS, stream=stream):
    """Leaving it saves nothing, as if it had been killed."""
    with opened(folder) as storage:
        yield Bench(storage, settings, stream)


@cache
def unbroken():
    """The events and the last report of a run with no storage."""
    with bench(None) as run:
        run.feed(0, LENGTH)
        return run.events(), run.pipeline.report()
