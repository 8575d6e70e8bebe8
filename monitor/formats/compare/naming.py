"""Which phase and which transformer of the records is which of a model, when each side has names of its own.

Each function takes a pair for each meter: what the model calls its phase or transformer, and what the records do.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from monitor.core.reading import PHASES

Pair = tuple[str, str]


def phase_letters(pairs: Sequence[Pair]) -> dict[str, str]:
    """The records' letter for each of the model's, so that most meters agree. In a tie the letters stay."""
    counts = Counter(pairs)
    orders: list[dict[str, str]] = [dict(zip(PHASES, order, strict=True)) for order in permutations(PHASES)]
    return max(orders, key=lambda order: sum(counts[pair] for pair in order.items()))


class TransformerNames(NamedTuple):
    """`recorded` has the records' name for each of the model's transformers that has one."""

    recorded: dict[str, str]
    tied: set[str]
    """The model's transformers that another match would fit as well."""


def transformer_names(pairs: Sequence[Pair], theirs: set[str]) -> TransformerNames:
    """Match the model's transformers one to one to `theirs`, the records', so that most meters agree.

    If the names that both sides have agree for most meters, the model has them from these records. Then a
    transformer that still feeds one of its recorded meters keeps its name, even if it has taken over many more.
    """
    agree = [one == other for one, other in pairs if one in theirs]
    kept = {one for one, other in pairs if one == other} if 2 * sum(agree) > len(agree) else set()
    counts = Counter(pair for pair in pairs if kept.isdisjoint(pair))
    matched = _largest_matching(counts)
    holders = {other: one for one, other in matched.items()}
    tied: set[str] = set()
    for (one, other), count in counts.items():
        name, holder = matched.get(one), holders.get(other)
        # Giving `other` to `one` leaves what was its name to what was the holder.
        if name != other and count + counts[holder or "", name or ""] == (
            counts[one, name or ""] + counts[holder or "", other]
        ):
            tied.update(filter(None, (one, holder)))
    return TransformerNames({name: name for name in kept} | matched, tied)


def _largest_matching(counts: Counter[Pair]) -> dict[str, str]:
    """The linear assignment problem. Each of the model's transformers has a spare column, for matching none."""
    if not counts:
        return {}
    ours, theirs = (sorted(set(names)) for names in zip(*counts, strict=True))
    row, column = ({name: at for at, name in enumerate(names)} for names in (ours, theirs))
    # A weight of 0 would be no edge, so each is one more than its count.
    edges = [(row[one], column[other], count + 1) for (one, other), count in counts.items()]
    edges += [(at, len(theirs) + at, 1) for at in range(len(ours))]
    rows, columns, weights = zip(*edges, strict=True)
    chosen = min_weight_full_bipartite_matching(csr_matrix((weights, (rows, columns))), maximize=True)
    return {ours[one]: theirs[other] for one, other in zip(*chosen, strict=True) if other < len(theirs)}
