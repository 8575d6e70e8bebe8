"""A progress bar for work that may take long."""

import sys
from collections.abc import Callable, Iterable, Iterator
from time import monotonic
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

Item = TypeVar("Item")

PATIENCE_S = 0.5
"""Work that ends sooner shows no bar, which would only flicker."""
REDRAW_S = 0.1


class Bar:
    """Shows on standard error if that is a terminal, and leaves no trace. `total` is None where it is unknown.

    Unless it is `counting` its items, `unit` is its whole label.
    """

    def __init__(self, total: float | None, unit: str = "snapshots", *, counting: bool = True) -> None:
        self._display = Progress(
            TextColumn("{task.fields[count]:,} " + unit if counting else unit),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            # Rich would send the results to the bar's stream.
            redirect_stdout=False,
        )
        self._task = self._display.add_task("", total=total, count=0)

    def track(self, items: Iterable[Item], completed: Callable[[], float] | None = None) -> Iterator[Item]:
        """Pass the items on. `completed` gives the part of the total that is done; by default it is their count."""
        due = monotonic() + PATIENCE_S if sys.stderr.isatty() else float("inf")
        for count, item in enumerate(items, 1):
            if monotonic() >= due:
                self._display.update(self._task, completed=completed() if completed else count, count=count)
                self._display.start()
                self._display.refresh()
                due = monotonic() + REDRAW_S
            yield item

    def clear(self) -> None:
        """Make way for other output. The bar returns if tracking goes on."""
        if self._display.live.is_started:
            self._display.stop()

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()
