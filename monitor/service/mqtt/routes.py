"""Which topics a configuration listens to, and whose each message is."""

from collections.abc import Callable
from functools import lru_cache

from monitor.core.topics import PREFIX
from monitor.service.config.settings import Config
from monitor.service.config.sources import BUS, GRID
from monitor.service.mqtt.topics import ANY_GRID_FILTERS, REMEMBERED_TOPICS, Source, input_filters, source_of


def filters_of(config: Config) -> list[str]:
    """What to subscribe to for this replica's grids."""
    named = {grid: settings for grid, settings in config.grids.items() if config.replica.owns(grid)}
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
