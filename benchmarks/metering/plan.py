"""Which streets a benchmark simulates, and the processes that share them."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any, NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from simulators import StreetScenario, street

Item = TypeVar("Item")
Result = TypeVar("Result")

USUAL_KINDS = (
    "energy",
    "registers",
    "spot-voltage",
    "own-instant",
    "hourly",
    "wrong-clocks",
    "half-metered",
    "half-metered-no-head",
    "trunk",
)
HOUSES = 55


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the command line says. Where it says nothing, each benchmark has its own default."""

    first_seed: int = 0
    kinds: tuple[str, ...] = USUAL_KINDS
    feeders: int | None = None
    """Of each kind."""
    houses: int | None = None
    days: float | None = None
    replay_days: float | None = None
    workers: int = 2

    def cases(self, feeders: int) -> list["Case"]:
        """Kind after kind, with successive seeds. A case is run alone by giving its kind, its seed and one feeder."""
        kinds = [kind for kind in self.kinds for _ in range(self.feeders or feeders)]
        return [Case(kind, seed, self) for seed, kind in enumerate(kinds, self.first_seed)]

    def results(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """In the items' order. One worker is this process, so that a profiler or a debugger sees the work."""
        if self.workers == 1:
            yield from map(work, items)
            return
        with ProcessPoolExecutor(self.workers, get_context("spawn"), one_thread) as pool:
            yield from pool.map(work, items)


class Case(NamedTuple):
    kind: str
    seed: int
    plan: Plan

    def __str__(self) -> str:
        return f"{self.kind}, seed {self.seed}"

    def street(self, *, days: float, houses: int = HOUSES, **more: Any) -> StreetScenario:
        """`days` and `houses` are defaults. Unless `more` says, even seeds have three phases and odd ones have one."""
        more = {"three_phase": self.seed % 2 == 0} | more
        return street(self.kind, houses=self.plan.houses or houses, days=self.plan.days or days, seed=self.seed, **more)


def one_thread() -> None:
    """Importing this module has loaded BLAS, which the limit needs."""
    threadpool_limits(1)
