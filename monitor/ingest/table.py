"""Any table, in batches of columns that know their lines. What the cells mean is the caller's affair."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence

from monitor.grid.errors import InputError
from monitor.ingest.cells import Batch

MAX_PROBLEMS = 20
"""A fault that is on every line is plain by then, and the refusal stays quick."""

Lacks = Callable[[Sequence[str]], list[str]]
"""The columns that a row of headings lacks to be the header."""


class Table(ABC):
    """`want` columns, take the `batches`, `complain` of bad cells, and in the end `raise_problems`."""

    counts_in = "line"

    def __init__(self, name: str, header: Sequence[str], header_line: int) -> None:
        self.name, self.header, self.header_line = name, header, header_line
        self.problems: dict[str, int] = {}
        """The line of each."""
        self.columns: dict[str, int] = {}
        """The position of each wanted column."""
        self._plain = [plain(heading) for heading in header]

    def want(self, column: str) -> bool:
        """Have the batches hold this column, if there is one: as it is written, or else in any case and spacing."""
        exact = [at for at, heading in enumerate(self.header) if heading.strip() == column]
        alike = [at for at, heading in enumerate(self._plain) if heading == plain(column)]
        found = alike if column == plain(column) else exact or alike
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
        self.problems.setdefault(f"{', '.join(places)}: {cause}", line)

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
    names = set(map(plain, headings))
    return [column for column in required if plain(column) not in names]
