"""Things that last from one snapshot to another."""

from dataclasses import dataclass

from monitor.core.errors import InputError
from simulators.grids.feeder import Feeder


@dataclass(frozen=True, kw_only=True)
class Episode:
    start: int = 0
    """The number of the first snapshot that shows it."""
    stop: int | None = None
    """That of the first one after it. By default it never ends."""

    def covers(self, number: int) -> bool:
        return self.start <= number and (self.stop is None or number < self.stop)

    def turns(self) -> set[int]:
        """The snapshots in which its effect differs from that in the one before."""
        return {self.start} if self.stop is None else {self.start, self.stop}

    def check(self, feeder: Feeder) -> None:
        """Raises `InputError` if it cannot happen on this feeder."""
        if self.stop is not None and self.stop <= self.start:
            raise InputError(f"it must stop after it starts, not at {self.stop}")


@dataclass(frozen=True)
class AtBus(Episode):
    bus: str

    def check(self, feeder: Feeder) -> None:
        super().check(feeder)
        if self.bus not in feeder.places:
            raise InputError(f"there is no bus {self.bus}")


@dataclass(frozen=True)
class Gap(Episode):
    """No snapshot arrives, while the grid goes on. The later ones keep their numbers and times."""
