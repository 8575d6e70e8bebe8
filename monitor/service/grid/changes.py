"""What a grid's new settings change, against those of its checkpoint."""

import json
import math
from dataclasses import fields
from typing import NamedTuple

import msgspec

from monitor.core.options import ROW_OPTIONS, Options
from monitor.service.config.settings import GridConfig
from monitor.stored.settings import canonical

SAME_PERIOD_FRACTION = 0.01
"""A configured period within this of the one that was learned gives the same snapshots."""


class Changes(NamedTuple):
    """The keys that differ, by what follows from them."""

    refit: list[str]
    """They change the snapshots or their meaning, so the grid is learned again from its archive."""
    retune: list[str]
    """The model is refitted from the moments that it has."""
    align: list[str]
    decode: list[str]
    """These two apply to the readings from now on: how long they are waited for, and how they are read."""


def settings_of(config: GridConfig) -> str:
    """How readings are read and aligned, as a checkpoint holds it."""
    sources = msgspec.to_builtins(config.sources, enc_hook=str)
    return canonical(config.period_s, config.lateness_s, config.zone.key if config.zone else None, sources)


def changes(settings: str, options: Options, period_s: float | None, config: GridConfig) -> Changes:
    """From these `settings` and `options`, and the period at which snapshots were made."""
    before, now = json.loads(settings), json.loads(settings_of(config))
    keys = {key for key in before | now if before.get(key) != now.get(key)}
    differing = [one.name for one in fields(options) if getattr(options, one.name) != getattr(config.options, one.name)]
    same_period = math.isclose(
        config.period_s or period_s or 0, period_s or config.period_s or 0, rel_tol=SAME_PERIOD_FRACTION
    )
    return Changes(
        refit=[key for key in differing if key in ROW_OPTIONS] + ["period_s"] * (not same_period),
        retune=[key.replace("tuning", "tune") for key in differing if key not in ROW_OPTIONS],
        align=sorted(keys & {"period_s", "lateness_s"}),
        decode=sorted(keys & {"time_zone", "sources"}),
    )
