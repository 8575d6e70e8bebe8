"""How several daemons divide the grids among them without a word to each other."""

import hashlib
import os
import re
import socket
from typing import Annotated, Any, NamedTuple

from msgspec import Meta

from monitor.ingest.validation import Checker

ORDINAL_VARIABLE = "GRIDMON_REPLICA_ORDINAL"

_KEYS = {"count": Annotated[int, Meta(ge=1)], "ordinal": Annotated[int, Meta(ge=0)]}


class Replica(NamedTuple):
    """One daemon of `total`, numbered from 0."""

    ordinal: int = 0
    total: int = 1

    def owns(self, grid: str) -> bool:
        """Whether the grid is this daemon's to watch."""
        return owner(grid, self.total) == self.ordinal


def owner(grid: str, replicas: int) -> int:
    """The ordinal that watches a grid, by Lamping and Veach's jump consistent hash.

    A further replica takes an equal share from each of the others, and no other grid moves. The rule must never
    change: daemons of two versions would disagree, and stored state would lie with the wrong one.

    >>> [owner("lv-1", replicas) for replicas in (1, 2, 3, 100)]
    [0, 1, 1, 36]
    """
    ordinal = jump = 0
    while jump < replicas:
        ordinal = jump
        draw = int.from_bytes(hashlib.sha256(f"{ordinal}/{grid}".encode()).digest()[:8]) + 1
        jump = ((ordinal + 1) << 64) // draw
    return ordinal


def checked_replica(checker: Checker, table: dict[str, Any]) -> Replica:
    """The replica that a `[replicas]` table describes."""
    keys = checker.table(("replicas",), table, _KEYS)
    if "count" not in table:
        checker.complain(("replicas", "count"), "missing; give the number of daemons that share the grids")
    if "count" not in keys or ("ordinal" in table and "ordinal" not in keys):
        return Replica()
    try:
        ordinal, origin = (keys["ordinal"], "the file") if "ordinal" in keys else _ordinal_of_this_process()
    except ValueError as error:
        checker.complain(("replicas", "ordinal"), str(error))
        return Replica()
    if ordinal >= keys["count"]:
        checker.complain(("replicas", "ordinal"), f"{ordinal}, from {origin}, must be below the count, {keys['count']}")
    return Replica(ordinal, keys["count"])


def _ordinal_of_this_process() -> tuple[int, str]:
    if text := os.environ.get(ORDINAL_VARIABLE, "").strip():
        if not re.fullmatch(r"[0-9]{1,9}", text):
            raise ValueError(f"{ORDINAL_VARIABLE} must be a whole number of at least 0, not {text!r}")
        return int(text), ORDINAL_VARIABLE
    host = socket.gethostname().partition(".")[0]
    if ending := re.search(r"-([0-9]+)$", host):
        return int(ending[1]), f"the host name {host}"
    raise ValueError(f"missing; give it here, in {ORDINAL_VARIABLE}, or by a host name such as gridmon-0")
