"""Which grids are divided into transformers. The user chooses no mode."""

from collections.abc import Collection, Sequence

import numpy as np

from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import VA, VM, Channel, Snapshot
from monitor.engine.meters.job import allows_readings
from monitor.estimation.area.steps import Steps
from monitor.measurement.inference import MAX_AREA_METERS, MAX_METERS, kind_of
from monitor.measurement.quantities import powers
from monitor.measurement.timing.area import AreaRows, area_time_base, usual_volts
from monitor.measurement.timing.history import History
from monitor.topology.area.division import MIN_STEPS, Divided
from monitor.topology.area.prior import Prior

FIRST_SPAN_S = 3 * DAY_S
"""Of the readings for a first model. Most homes have then used their large appliances."""
TRIED_SNAPSHOTS = 600
MIN_VOLTAGE_ONLY_METERS, MIN_PARTLY_POWERED_METERS = 4, 16
LOW_VOLTAGE_V = 1000
"""Such are the meters that count for those two. Sensors on a trunk are behind no transformer."""
MIN_TRIED_METERS, MIN_FOUND_TRANSFORMERS = 64, 8
"""A grid of so many meters and no head meter is divided on trial, and is an area if it has so many transformers.
Fewer may be the feeders of one station, which are better learned together."""
MAX_STATION_METERS = 200
"""With more, two transformers are enough, since one fit of all would take minutes."""


def is_area(snapshots: Sequence[Snapshot], options: Options) -> bool:
    """From a few snapshots: smart meters that are too many for one fit, on several transformers, or without power."""
    channels, read = snapshots[-1].channels, np.zeros((len(snapshots[-1].channels), 2), bool)
    for snapshot in snapshots:
        read[: len(snapshot.values)] |= np.isfinite(snapshot.values[:, [VM, VA]])
    if not allows_readings(options) or 2 * read[:, 1].sum() >= read[:, 0].sum():
        return False
    if len(channels) > MAX_METERS:
        return True
    if on_several_transformers({channel.bus for channel in channels}, options):
        return True
    low = max(np.count_nonzero(snapshot.values[:, VM] < LOW_VOLTAGE_V) for snapshot in snapshots)
    return bool(low >= MIN_VOLTAGE_ONLY_METERS) and kind_of(snapshots, options) is None


def has_power(snapshot: Snapshot) -> bool:
    return bool(np.isfinite(powers(snapshot.values)[0]).any())


def on_several_transformers(buses: Collection[str], options: Options) -> bool:
    return len({record.transformer for record in options.meters if record.transformer and record.bus in buses}) > 1


def spans_a_first_model(snapshots: Sequence[Snapshot]) -> bool:
    """Whether the last of them is the first to do so, or to span twice as long, four times, and so on."""
    spans = [(one.time_ns - snapshots[0].time_ns) // (FIRST_SPAN_S * SECOND_NS) for one in snapshots[-2:]]
    return spans[0].bit_length() < spans[-1].bit_length()


def shows_transformers(history: History, options: Options, model: Model) -> bool:
    """On trial, from the latest readings. With power from under half of the meters, no one tree could be fitted."""
    history = max(
        history.since(history.times_ns[-1] - 2 * FIRST_SPAN_S * SECOND_NS), history[-TRIED_SNAPSHOTS:], key=len
    )
    volts, watts, _ = np.isfinite(history.values).any(axis=0).sum(axis=0)
    few_powers = 2 * watts < np.count_nonzero(usual_volts(history) < LOW_VOLTAGE_V) >= MIN_PARTLY_POWERED_METERS
    if len(history) <= MIN_STEPS or not (few_powers or volts >= MIN_TRIED_METERS) or options.root:
        return False
    rows = AreaRows.of(history, area_time_base(history), usual_volts(history))
    if len(rows) <= MIN_STEPS or head_meter(rows) is not None:
        return False
    if few_powers:
        return True
    prior = Prior.of(history.channels, options, model)
    division = Divided.of(Steps.of(rows), prior, three_phase=options.phases == 3).division
    found = sum(division.transformer_certain[meters].mean() > 1 / 2 for meters in division.members)
    return bool(found >= MIN_FOUND_TRANSFORMERS or (found > 1 and volts > MAX_STATION_METERS))


def head_meter(rows: AreaRows) -> int | None:
    """The channel whose power follows that of all others together, if there is one. It may be one of three phases."""
    steps = np.nan_to_num(np.diff(rows.currents[..., 0], axis=0))
    sizes = np.abs(np.nan_to_num(rows.currents[..., 0])).mean(axis=0)
    largest = np.argsort(-sizes)[:3]
    own, others = steps[:, largest[0]], steps.sum(axis=1) - steps[:, largest].sum(axis=1)
    follows = abs(own @ others) > np.linalg.norm(own) * np.linalg.norm(others) / 4
    return int(largest[0]) if follows and len(sizes) > 9 and 8 * sizes[largest[0]] > sizes.sum() else None


def within_the_limit(channels: Sequence[Channel]) -> bool:
    return len({channel.bus for channel in channels}) <= MAX_AREA_METERS
