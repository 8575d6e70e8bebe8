"""An area's division after a move."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from monitor.core.arrays import Index
from monitor.core.reading import PHASES, Channel
from monitor.detection.area.findings import Place
from monitor.topology.area.division import Division


def place_of(division: Division, channel: int, *, three_phase: bool) -> Place:
    return Place(
        division.names[division.transformer[channel]], PHASES[division.phase[channel]] if three_phase else None
    )


def rephased(division: Division, meters: Index, phase: int, chi_square: float) -> Division:
    return _with(division, meters, phase=phase, phase_evidence=chi_square)


def rehosted(division: Division, channels: Sequence[Channel], meters: Index, host: int, chi_square: float) -> Division:
    """In the group of the `host`. The other phases of a three-phase meter go to its transformer too."""
    evidence = min(chi_square, division.phase_evidence[host])
    moved = _with(division, meters, group=division.group[host], phase=division.phase[host], phase_evidence=evidence)
    return _on(moved, channels, meters, int(division.transformer[host]), chi_square)


def detached(
    division: Division, channels: Sequence[Channel], meters: Index, chi_square: float, taken: Collection[str]
) -> Division:
    """On a transformer of their own, whose phase is not known yet."""
    name = next(name for k in count(1) if (name := f"transformer-{k}") not in {*taken, *division.names})
    moved = _with(division, meters, group=division.group.max() + 1, phase_evidence=0)
    return _on(replace(moved, names=(*division.names, name)), channels, meters, len(division.names), chi_square)


def _on(
    division: Division, channels: Sequence[Channel], meters: Index, transformer: int, chi_square: float
) -> Division:
    buses = {channels[k].bus for k in meters}
    whole = np.flatnonzero([channel.bus in buses for channel in channels[: len(division.group)]])
    parted = np.isin(division.neighbour, whole) != np.isin(np.arange(len(division.group)), whole)
    division = _with(division, np.flatnonzero(parted), neighbour=-1)
    return _with(division, whole, transformer=transformer, transformer_evidence=chi_square)


def _with(division: Division, meters: Index, **values: float) -> Division:
    arrays = {name: getattr(division, name).copy() for name in values}
    for name, array in arrays.items():
        array[meters] = values[name]
    return replace(division, **arrays)
