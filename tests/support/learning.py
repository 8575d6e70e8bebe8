"""Simulated streets as the learning sees them, read as a user's file is."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from monitor.engine.batch import identify
from monitor.engine.tracker import GridTracker
from monitor.ingest.recording import read_snapshots
from monitor.measurement.timing.history import History
from monitor.topology.radial.data import MeterData
from simulators import street
from simulators.output.tables import write


def history_of(scenario):
    with TemporaryDirectory() as folder, write(scenario, Path(folder, "street.parquet")).open("rb") as stream:
        return History.of(list(read_snapshots(stream, name="street.parquet", reject=lambda _: None)))


@cache
def recorded(kind="means", *, houses=12, days=10, seed=1, **more):
    """A street and its readings, which tests share and must not change."""
    scenario = street(kind, houses=houses, days=days, seed=seed, **more)
    return scenario, history_of(scenario)


def learned(scenario, history=None, **options):
    history = history_of(scenario) if history is None else history
    return identify(history.snapshots(), replace(scenario.options, **options))


def data_of(scenario, history):
    return MeterData.of(history, scenario.options, GridTracker.new("street", scenario.options).model)


def places(history, *buses):
    return [k for k, channel in enumerate(history.channels) if channel.bus in buses]


def with_channels(history, kept):
    offsets_s = None if history.offsets_s is None else history.offsets_s[:, kept]
    return History(tuple(history.channels[k] for k in kept), history.times_ns, history.values[:, kept], offsets_s)


def with_values(history, where, values=np.nan):
    changed = history.values.copy()
    changed[where] = values
    return replace(history, values=changed)
