"""A column's cells, and what can be asked of all of them at once. `arrow.py` has the same, quicker."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index, Real


class Cells:
    """The texts of one column, in consecutive rows."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._texts = texts

    @property
    def texts(self) -> Sequence[str]:
        return self._texts

    def __iter__(self) -> Iterator[str]:
        return iter(self.texts)

    def __getitem__(self, row: int) -> str:
        return self.texts[row]

    def holds(self, character: str) -> bool:
        """Whether any cell has this character."""
        return character in "".join(self.texts)

    def distinct(self) -> tuple[list[str], Index]:
        """The different texts in their order of appearance, and the place of each row's among them."""
        places = {text: place for place, text in enumerate(dict.fromkeys(self.texts))}
        return list(places), np.fromiter(map(places.__getitem__, self.texts), np.intp, len(self.texts))

    def typed(self) -> Real | None:
        """The numbers, if the file stores them as such."""
        return None

    def floats(self, mark: str) -> Real | None:
        """The numbers, if every cell is a plain one with this decimal mark."""
        try:
            plain = [text.replace(mark, ".") for text in self.texts] if mark != "." else self.texts
            return None if self.holds("_") else np.fromiter(map(float, plain), np.float64, len(plain))
        except ValueError:
            return None

    def instants(self) -> Index | None:
        """The stamps in nanoseconds, if there is a quicker way to them than one by one."""
        return None


class Batch(NamedTuple):
    """Consecutive rows: the line on which each starts, and the cells of each column that was asked for."""

    lines: Sequence[int]
    columns: dict[str, Cells]
