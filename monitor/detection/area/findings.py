"""What has moved in an area, in names and in a sentence."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from monitor.core.event import Evidence
from monitor.core.wording import counted, listed
from monitor.detection.incidents import Finding
from monitor.topology.area.report import log10_odds


class Place(NamedTuple):
    transformer: str
    phase: str | None


def misfit(transformer: str, buses: Sequence[str]) -> Finding:
    summary = f"The readings of {listed(buses, 4)} on {transformer} no longer fit the model; looking for the cause."
    return Finding(kind="topology_change", summary=summary)


def parted(transformer: str, buses: Sequence[str]) -> Finding:
    summary = f"The link of {listed(buses, 4)} to the other meters of {transformer} is gone; looking for the cause."
    return Finding(kind="topology_change", summary=summary)


def moved(places: dict[str, tuple[Place, Place]], chi_square: float) -> Finding:
    """From where each meter was, and where it is now."""
    ways = defaultdict[str, list[str]](list)
    for bus, (was, now) in sorted(places.items()):
        if was.transformer == now.transformer:
            ways[f"from phase {was.phase} to {now.phase} on {now.transformer}"].append(bus)
        else:
            phases = f", and from phase {was.phase} to {now.phase}" * (was.phase != now.phase)
            ways[f"from {was.transformer} to {now.transformer}{phases}"].append(bus)
    sentences = (
        f"{buses[0]} moved {way}."
        if len(buses) == 1
        else f"{counted(len(buses), '', 'meters')} moved {way} ({listed(buses)})."
        for way, buses in ways.items()
    )
    evidence = Evidence(log10_odds(chi_square), ())
    return Finding(kind="topology_change", summary=" ".join(sentences), buses=tuple(sorted(places)), evidence=evidence)


def faulty(bus: str, *, frozen: bool) -> Finding:
    what = "repeats the same voltage" if frozen else "no longer follows the supply, as from a clock that has jumped"
    cause = "frozen" if frozen else "erratic"
    return Finding(kind="sensor_fault", cause=cause, buses=(bus,), summary=f"{bus} {what}; it is set aside.")  # type: ignore[arg-type]
