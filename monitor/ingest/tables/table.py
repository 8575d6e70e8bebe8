"""Any table, in batches of columns that know their lines. What the cells mean is the caller's affair."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index, Real
from monitor.core.errors import InputError

MAX_PROBLEMS = 20
"""A fault that is on every line is plain by then, and the refusal stays quick."""

MissingColumns = Callable[[Sequence[str]], list[str]]
"""The columns that a row of headings lacks to be the header."""


class Cells:
    """The texts of one column, in consecutive rows. `arrow.ArrowCells` answers the same questions, quicker."""

    def __init__(self, texts: Sequence[str]) -> None:
        self._texts = texts

    @property
    def texts(self) -> Sequence[str]:
        return self._texts

    def __iter__(self) -> Iterator[str]:
        return iter(self.texts)

    def __len__(self) -> int:
        return len(self.texts)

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


class Table(ABC):
    """`want` columns, take the `batches`, `complain` of bad cells, and in the end `raise_problems`."""

    counts_in = "line"

    def __init__(self, name: str, header: Sequence[str], header_line: int) -> None:
        self.name, self.header, self.header_line = name, header, header_line
        self.problems: dict[str, tuple[int, int]] = {}
        """The line and the column of each."""
        self.columns: dict[str, int] = {}
        """The position of each wanted column."""
        self._places: dict[str, list[int]] = {}
        for at, heading in enumerate(header):
            for spelling in _spellings(heading):
                self._places.setdefault(spelling, []).append(at)

    def want(self, column: str) -> bool:
        """Have the batches hold this column, in any case and spacing. Returns whether there is one."""
        found = self._places.get(_folded(column), [])
        if len(found) > 1 and column not in self.columns:
            self.complain(self.header_line, column, "the header has this column more than once")
        if found:
            self.columns[column] = found[0]
        return bool(found)

    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """The rows that hold data, until there are too many problems."""

    def complain(self, line: int, column: str | None, cause: str) -> None:
        """Note a problem, to be raised with the others."""
        places = [self.name, *[f"{self.counts_in} {line}"] * bool(line), *[f"column {column}"] * (column is not None)]
        self.problems.setdefault(f"{', '.join(places)}: {cause}", (line, self.columns.get(column or "", -1)))

    def raise_problems(self) -> None:
        """Raise the problems so far, if there are any, together as an InputError."""
        if self.problems:
            problems = sorted(self.problems, key=self.problems.__getitem__)
            if len(problems) > MAX_PROBLEMS:
                problems[MAX_PROBLEMS:] = [f"{self.name}: there are more problems after these {MAX_PROBLEMS}"]
            raise InputError(*problems)


def plain(heading: str) -> str:
    """A heading without its case and punctuation.

    >>> plain(" Vm (kV) ")
    'vm_kv'
    """
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def lacking(required: Collection[str], headings: Sequence[str]) -> list[str]:
    """The required columns that are not among the headings."""
    names = {spelling for heading in headings for spelling in _spellings(heading)}
    return [column for column in required if _folded(column) not in names]


def _folded(heading: str) -> str:
    return " ".join(heading.lower().split())


def _spellings(heading: str) -> set[str]:
    """`Vm (V)` answers to `vm_v`, but `P+` must not answer to `P-`."""
    return {_folded(heading), plain(heading)}
