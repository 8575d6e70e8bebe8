"""A job that splits into many small ones, which are run in batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from monitor.service.workers.process import Runnable

MAX_BATCHES = 32
"""Enough to keep the workers evenly busy. Each part by itself would take longer to send than to run."""


class Plan(Protocol):
    @property
    def jobs(self) -> Sequence[Runnable]: ...

    def joined(self, results: Sequence[Any]) -> Any:
        """The whole job's result, from those of its `jobs`."""


@runtime_checkable
class Divisible(Protocol):
    def split(self) -> Plan:
        """Do the work that cannot be shared."""


@dataclass(frozen=True)
class Split:
    job: Divisible

    def run(self) -> Plan:
        return self.job.split()


@dataclass(frozen=True)
class Batch:
    jobs: Sequence[Runnable]

    @classmethod
    def of(cls, jobs: Sequence[Runnable]) -> list["Batch"]:
        """In the jobs' order."""
        size = len(jobs) // MAX_BATCHES + 1
        return [cls(jobs[start : start + size]) for start in range(0, len(jobs), size)]

    def run(self) -> list[Any]:
        return [job.run() for job in self.jobs]
