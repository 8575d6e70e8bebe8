"""What a checkpoint holds of one grid."""

from dataclasses import dataclass

from monitor.grid.event import Event
from monitor.grid.model import Model
from monitor.grid.options import Options
from monitor.grid.reading import Snapshot
from monitor.ingest.align import Aligner
from monitor.ingest.localtime import LocalTime
from monitor.ingest.offsets import Offsets
from monitor.service.history import History


@dataclass(frozen=True, kw_only=True)
class Saved:
    settings: tuple[Options, float | None, float | None, str]
    """The options, the period, the lateness, and the zone and sources, as configured."""
    position: int
    """In the journal, of the last message that went into it."""
    aligner: Aligner
    local_time: LocalTime
    offsets: Offsets
    tracker: bytes
    """Encoded by itself, so that a resting one need not wake. It holds any job that it waits for."""
    waiting: list[Snapshot]
    unrecorded: list[Event | Model]
    """What the ledger had yet to take."""
    history: History
    rejected: dict[str, int]
    reconstructions: int
    reconstruction_s: float
