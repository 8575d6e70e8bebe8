"""The topics that the daemon subscribes and publishes to, and the grid and bus that each message belongs to."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal, NamedTuple

from monitor.core.topics import PREFIX, decode_level, encode_level, reading_topic, snapshots_topic
from monitor.service.config.settings import INSTANCES, Config
from monitor.service.config.sources import BUS, GRID, SourceConfig

ANY_GRID_FILTERS = (f"{PREFIX}/+/readings/#", f"{PREFIX}/+/snapshots")
"""MQTT has no wildcard for part of a level, so a pattern needs the readings of every grid."""
REMEMBERED_TOPICS = 1 << 16
"""One for each device of a thousand feeders."""


class Source(NamedTuple):
    """What a topic says of its sender. `bus` is None for whole snapshots, and if the topic is not `well_formed`."""

    grid: str
    bus: str | None
    well_formed: bool
    config: SourceConfig | None = None
    """None on our own topics."""


def input_filters(grid: str) -> list[str]:
    """With `#` and not `+`, so that a device whose name holds a bare slash is heard of and not just missed."""
    return [reading_topic(grid, "") + "#", snapshots_topic(grid)]


def output_topic(grid: str, content: Literal["topology", "events", "status"]) -> str:
    return f"{PREFIX}/{encode_level(grid)}/{content}"


def part_topic(grid: str, kind: Literal["index", "trunk", "transformers"], *name: str) -> str:
    """Where a part of an area's model is retained.

    >>> part_topic("north", "transformers", "T 3/4#")
    'gridmon/north/topology/transformers/T 3%2F4%23'
    """
    return "/".join([output_topic(grid, "topology"), kind, *map(encode_level, name)])


def instance_topic(name: str) -> str:
    return f"{PREFIX}/{INSTANCES}/{encode_level(name)}"


@lru_cache(REMEMBERED_TOPICS)
def source_of(topic: str) -> Source:
    """Who sends on a topic.

    >>> source_of("gridmon/north/readings/3%2F4")
    Source(grid='north', bus='3/4', well_formed=True, config=None)
    >>> source_of("gridmon/north/readings/3/4").well_formed
    False
    """
    if not topic.startswith(f"{PREFIX}/"):  # The broker's session still holds a source of an earlier configuration.
        return Source("", None, False)
    match [decode_level(level) for level in topic.split("/")[1:]]:
        case [grid, "readings", bus] if bus:
            return Source(grid, bus, True)
        case [grid, "snapshots"]:
            return Source(grid, None, True)
        case levels:
            return Source(levels[0] if levels else "", None, False)


def filters_of(config: Config) -> list[str]:
    """What to subscribe to for this replica's grids."""
    named = config.own_grids
    # A broker may send a message once for each filter that it matches, so the two sorts are never mixed.
    native = ANY_GRID_FILTERS if config.patterns else [one for grid in named for one in input_filters(grid)]
    tables = (*named.values(), *config.patterns.values())
    return list(dict.fromkeys([*native, *(source.filter for settings in tables for source in settings.sources)]))


def router(config: Config) -> Callable[[str], Source]:
    """From a topic to its sender. The first source that fits takes it, with named grids before patterns."""
    tables = (*config.grids.items(), *config.patterns.items())
    sources = [(name, settings, source) for name, settings in tables for source in settings.sources]
    if not sources:
        return source_of

    @lru_cache(REMEMBERED_TOPICS)
    def route(topic: str) -> Source:
        for name, settings, source in () if topic.startswith(f"{PREFIX}/") else sources:
            names = source.names_in(topic)
            if names is not None and config.settings_of(grid := names.get(GRID, name)) is settings:
                return Source(grid, names.get(BUS), True, source)
        return source_of(topic)

    return route
