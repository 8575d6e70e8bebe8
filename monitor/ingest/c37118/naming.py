"""Where in the grid a phasor is measured: a station's name is the bus, and a phasor's name tells the rest."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from monitor.core.errors import InputError
from monitor.core.reading import Channel
from monitor.ingest.c37118.frames import Configuration, Phasor, Station
from monitor.ingest.fields import parse_channel, parse_name

Names = Mapping[str, str]
"""What to read in place of `STATION` or of `STATION/PHASOR`. An empty text leaves it out."""

_RULE = re.compile(
    r"(?P<reversed>-)?(?P<quantity>[VUI])[ _]?(?:(?P<phase>[ABC])N?|L(?P<conductor>[123])|[1+])?(?:PM)?"
    r"(?: at (?P<bus>.+?))?(?: to (?P<to>.+))?",
    re.IGNORECASE,
)
_CONDUCTORS = {"1": "a", "2": "b", "3": "c"}
_NO_RULE = 'the name is not like "VA", "I1" or "IB to 7"'


class Place(NamedTuple):
    """What a phasor stands for. A reversed one is turned by half a circle."""

    channel: Channel
    is_current: bool
    reversed: bool


class Plan(NamedTuple):
    """The places by the numbers of station and phasor, and a sentence on each phasor that is left out unasked."""

    places: dict[tuple[int, int], Place]
    remarks: list[str]


def checked_names(document: Mapping[str, object], origin: str) -> Names:
    """The entries of a file of names. Raises InputError with every problem."""
    problems = []
    for key, name in document.items():
        try:
            if not isinstance(name, str):
                raise ValueError('must be a text, as in "SUB 1" = "sub"; a key with a dot needs quotes')
            if name:
                parse_name(name)
        except ValueError as error:
            problems.append(f"{origin}: {key!r}: {error}")
    if problems:
        raise InputError(*problems)
    return {key: str(name) for key, name in document.items()}


def plan(configuration: Configuration, names: Names) -> Plan:
    """Nothing is guessed: a phasor whose name is unclear, or that shares its place with another, is left out."""
    places, labels, remarks = {}, {}, []
    for number, station in enumerate(configuration.stations):
        for index, phasor in enumerate(station.phasors):
            labels[number, index] = label = f"{station.name}/{phasor.name}"
            if names.get(label, names.get(station.name)) == "":
                continue
            try:
                places[number, index] = _place(station, phasor, names.get(label, phasor.name), names)
            except ValueError as error:
                remarks.append(f"{label!r} is left out: {error}")
    claims = Counter((place.channel, place.is_current) for place in places.values())
    phased = {(channel.bus, channel.to, is_current) for channel, is_current in claims if channel.phase}
    for key, (channel, is_current, _) in list(places.items()):
        if not channel.phase and (channel.bus, channel.to, is_current) in phased:
            remarks.append(f"{labels[key]!r} is left out: the phases are used instead")
        elif claims[channel, is_current] > 1:
            remarks.append(f"{labels[key]!r} is left out: another phasor has the same place")
        else:
            continue
        del places[key]
    present = {*labels.values(), *(station.name for station in configuration.stations)}
    remarks += [f"{key!r} is among the names, but not in the stream" for key in names if key not in present]
    return Plan(places, remarks)


def _place(station: Station, phasor: Phasor, name: str, names: Names) -> Place:
    if not (match := _RULE.fullmatch(name.strip())):
        raise ValueError(_NO_RULE)
    if (match["quantity"].upper() == "I") != phasor.is_current:
        raise ValueError(f"the device says that it is a {'current' if phasor.is_current else 'voltage'}")
    third = re.compile(re.escape(name).replace("1", "3", 1), re.IGNORECASE)
    numbered = not match["conductor"] and "1" in name[:3] and name == phasor.name
    if numbered and any(third.fullmatch(other.name) for other in station.phasors):
        raise ValueError("beside a 3, the 1 may be a phase and not the positive sequence")
    if match["to"] and not phasor.is_current:
        raise ValueError("only a current can lead to another bus")
    bus = match["bus"] or names.get(station.name, station.name)
    # The device's own names know the far end by its station's name.
    to = (names.get(match["to"]) or match["to"]) if name == phasor.name else match["to"]
    channel = parse_channel(bus, match["phase"] or _CONDUCTORS.get(match["conductor"]), to)
    return Place(channel, phasor.is_current, bool(match["reversed"]))
