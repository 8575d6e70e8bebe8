"""What a user may say about a grid, on the command line and in the configuration alike."""

from dataclasses import dataclass
from typing import Literal

Method = Literal["auto", "wiener"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to learn and watch one grid."""

    root: str | None = None
    """The bus at the supply. By default it is found from the power balance, or taken to be unmetered."""
    method: Method = "auto"
