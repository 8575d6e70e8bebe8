"""What can be requested and what is answered, as it lies in files and travels over HTTP."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from monitor.core.errors import InputError
from monitor.core.wording import listed
from monitor.ingest.rejection import quoted
from monitor.service.config.replicas import owner
from monitor.service.config.settings import Config, GridConfig


class _Operation(Struct, frozen=True, forbid_unknown_fields=True, tag_field="operation"):
    """An unknown field is refused: with `bus` misspelt, a whole grid would be forgotten."""


class Import(_Operation, frozen=True, tag="import"):
    """The segments lie in the request's folder."""

    grid: str
    last_ns: int


class Relearn(_Operation, frozen=True, tag="relearn"):
    grid: str
    since: str | None = None


class Forget(_Operation, frozen=True, tag="forget"):
    grid: str
    bus: str | UnsetType = UNSET
    """Never null, which is what a script sends when it has failed to find the name."""


class Replace(_Operation, frozen=True, tag="replace"):
    grid: str
    old: str
    new: str


class Backup(_Operation, frozen=True, tag="backup"):
    name: str | None = None
    """Under `backups/`. With none it stays in the request's folder, for the command to copy."""


Operation = Import | Relearn | Forget | Replace | Backup


class Plan(Struct, frozen=True):
    """What was decided before anything was changed. After a crash, half-changed data could not give it again."""

    message: str
    gains: dict[str, float] = {}
    """By phase, or under the empty name for a meter that gives none."""


class Answer(Struct, frozen=True):
    """`refused` is the caller's to mend, and has changed nothing. `failed` is a fault of the disk or the program."""

    id: str
    state: Literal["pending", "done", "refused", "failed"]
    message: str = ""


def own_settings(config: Config, grid: str) -> GridConfig:
    """Raises InputError unless the grid is configured and falls to this replica."""
    if (settings := config.settings_of(grid)) is None:
        names = listed([*config.grids, *config.patterns])
        raise InputError(f"there is no grid {quoted(grid)} in the configuration, which has {names}")
    if not config.replica.owns(grid):
        ordinal, total = config.replica
        raise InputError(f"grid {quoted(grid)} belongs to replica {owner(grid, total)}, and this is replica {ordinal}")
    return settings
