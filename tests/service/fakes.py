"""A tracker whose jobs and faults a test dictates, and readings to drive it with."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from monitor.core.event import Event, Progress
from monitor.core.model import Model
from monitor.service.archive.archives import Archives
from monitor.service.grid.intake import Intake


def event(state="located", *, incident="1", kind="topology_change", **lines):
    when = "2026-03-02T00:00:00Z"
    return Event(id=incident, grid="north", kind=kind, state=state, time=when, onset=when, summary="", **lines)


def new_intake(config):
    archives = Archives(None, None)
    return Intake(config, archives.open("north", archives.limits(400, 100)))


def ticks(grid, numbers):
    """A snapshot message of two buses for each minute."""
    for number in numbers:
        reading = {"time": 1772409600 + 60 * number, "vm_v": 230, "va_deg": 0, "im_a": 1, "ia_deg": 0}
        yield f"gridmon/{grid}/snapshots", [reading | {"bus": bus} for bus in "01"]


@dataclass
class Gated:
    """Ends once the file `gate` exists, and gives the worker's process id."""

    gate: Path

    def run(self):
        while not self.gate.exists():
            time.sleep(0.01)
        return os.getpid()


@dataclass
class Fatal:
    """Takes its worker down: every time, or only until the file `spent` exists."""

    spent: Path | None = None

    def run(self):
        if self.spent and self.spent.exists():
            return "survived"
        if self.spent:
            self.spent.touch()
        os._exit(1)


class FakeTracker:
    """Waits for its job, if it has one, from the third snapshot on."""

    monitor = area = None
    readings_bytes = 0

    def __init__(self, grid="north", job=None):
        self.model = Model(grid=grid, time=None, status="learning", method="auto", snapshots=0, root="0")
        self.job, self.fed, self.outcomes, self.results = job, [], [], []

    def waits_for(self, snapshot):
        return self.job is not None and len(self.fed) >= 2

    def feed(self, snapshot):
        self.fed.append(snapshot)
        return []

    def silence(self):
        return []

    def deliver(self, job, outcome):
        if job is self.job:
            self.job = None
            self.outcomes.append(outcome)

    def give_up(self, job):
        self.job = None

    def progress(self):
        return Progress(
            status="learning", snapshots=len(self.fed), snapshots_to_next_model=0, fit_ratio=None, open_incidents=()
        )
