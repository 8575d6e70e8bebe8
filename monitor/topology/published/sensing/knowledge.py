"""The knowledge matrix of compressed sensing: what is known of each pair of buses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.core.arrays import Index, Mask, Real
from monitor.core.options import KnownLine


@dataclass(frozen=True, eq=False)
class Knowledge:
    """Symmetric matrices of shape (buses, buses)."""

    known: Mask
    """The paper's K: whether the pair's susceptance is known, be it zero."""
    siemens: Real
    """The susceptance 1/x where it is known, else zero: the paper's −B, without its diagonal."""
    deviation: Real
    """The standard error of a susceptance that was learned from noisy data."""
    present: Mask
    """Whether a line is known to be there, whatever its value."""
    positive: Mask
    """Whether the sign constraint holds for the pair."""

    def learn(self, pairs: Index, siemens: Real, deviation: Real) -> None:
        """Enter values for `pairs`, shape (pairs, 2), on both sides of the diagonal."""
        for side in (tuple(pairs.T), tuple(pairs.T[::-1])):
            self.known[side], self.siemens[side], self.deviation[side] = True, siemens, deviation


def knowledge_of(buses: Sequence[str], lines: Iterable[KnownLine] = (), *, sign_constraint: bool = True) -> Knowledge:
    """What the trusted `lines` say of these buses. Parallel lines add up, and a switch among them frees the pair.

    >>> knowledge = knowledge_of("abc", [KnownLine("a", "b", x_ohm=4.0), KnownLine("a", "c", state="open")])
    >>> knowledge.known[0].tolist(), knowledge.siemens[0].tolist()
    ([True, True, True], [0.0, 0.25, 0.0])
    """
    place = {bus: index for index, bus in enumerate(buses)}
    listed, free, present, negative = np.zeros((4, len(buses), len(buses)), bool)
    siemens = np.zeros(listed.shape)
    for line in lines:
        a, b = place.get(line.from_bus), place.get(line.to_bus)
        if a is None or b is None or a == b:
            continue
        pair = [a, b], [b, a]
        listed[pair] = True
        if line.state == "open":
            continue
        present[pair] |= line.state == "closed"
        negative[pair] |= (line.x_ohm or 0) < 0
        if line.state == "closed" and line.x_ohm:
            siemens[pair] += 1 / line.x_ohm
        else:
            free[pair] = True
    known = listed & ~free | np.eye(len(buses), dtype=bool)
    return Knowledge(known, siemens * known, np.zeros(known.shape), present, ~negative & sign_constraint)
