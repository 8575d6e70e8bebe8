"""A learned model held against the street that it was learned from. A line claims the metered homes behind it."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import astuple, dataclass
from itertools import permutations

from benchmarks.estimation.scoring import impedance_score, meters_behind
from monitor.core.model import Line, Model
from monitor.core.reading import PHASES
from simulators import Feeder, branches, ends


@dataclass(frozen=True)
class ModelScore:
    """Counts, which add up over feeders."""

    feeders: int = 0
    branches: int = 0
    found: int = 0
    found_certain: int = 0
    """The true branches that the model has, and those that it has with a certain line."""
    certain: int = 0
    wrong: tuple[str, ...] = ()
    """The model's certain lines, and the ends of those that are no true branch."""
    phases: int = 0
    wrong_phases: int = 0
    unstated_phases: int = 0
    deviations: tuple[float, ...] = ()
    """The error of each stated resistance and reactance of a found branch, over its stated deviation."""
    errors: tuple[float, ...] = ()
    """The relative error of each such resistance."""
    cpu_s: tuple[float, ...] = ()

    def __add__(self, other: "ModelScore") -> "ModelScore":
        return ModelScore(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    @property
    def covered(self) -> int:
        return sum(abs(deviation) <= 2 for deviation in self.deviations)


def model_score(model: Model, feeder: Feeder, metered: Collection[str]) -> ModelScore:
    """Lines in series with the same homes behind them are summed, in the model and in the truth.

    With no head meter, the line ahead of all homes is right but no branch: its ohms include the supply's. A line with
    no metered home behind it claims nothing, and one that closes a loop or is cut off from the root is wrong.
    """
    homes, truth = frozenset(metered) - {feeder.root}, branches(feeder, metered)
    fed = meters_behind(model, set(homes))
    claims: dict[frozenset[str] | None, list[Line]] = defaultdict(list)
    for line in model.lines:
        claims[fed.get(ends(line.from_bus, line.to_bus))].append(line)
    claims.pop(frozenset(), None)
    found = [key for key in truth if key in claims]
    certain = [(key, line) for key, lines in claims.items() for line in lines if line.certain]
    impedances = [impedance_score(claims[key], truth[key].ohms) for key in found]
    return _phase_score(model, feeder, homes, named=feeder.root in metered) + ModelScore(
        feeders=1,
        branches=len(truth),
        found=len(found),
        found_certain=sum(any(line.certain for line in claims[key]) for key in found),
        certain=len(certain),
        wrong=tuple(f"{line.from_bus}-{line.to_bus}" for key, line in certain if key not in truth and key != homes),
        deviations=tuple(deviation for each in impedances for deviation in each.deviations),
        errors=tuple(error for each in impedances for error in each.errors),
    )


def _phase_score(model: Model, feeder: Feeder, homes: frozenset[str], *, named: bool) -> ModelScore:
    """Unless a head meter names the phases, the model's lettering is its own, and the best match counts."""
    single = homes & feeder.phases.keys()
    stated = [(bus.phase, feeder.phases[bus.id]) for bus in model.buses if bus.id in single and bus.phase]
    letterings = [PHASES] if named else permutations(PHASES)
    wrong = min(sum(letters[PHASES.index(found)] != true for found, true in stated) for letters in letterings)
    return ModelScore(phases=len(single), wrong_phases=wrong, unstated_phases=len(single) - len(stated))
