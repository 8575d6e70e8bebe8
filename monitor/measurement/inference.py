"""Work out from a grid's first snapshots what its devices are, and so its measurement model."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from monitor.core.algebra import sum_squares
from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.clock import SECOND_NS
from monitor.core.options import Options
from monitor.core.reading import FIELDS, PHASES, VM, Channel, Snapshot
from monitor.core.thresholds import MIN_DOF
from monitor.core.wording import listed, unused
from monitor.measurement.angle import AngleModel
from monitor.measurement.channels import ChannelMap, Inventory, UnusableError, ever_read, mapped
from monitor.measurement.levels import level_ratios, usual_ratios
from monitor.measurement.magnitude import MagnitudeModel
from monitor.measurement.model import MeasurementModel
from monitor.measurement.phasor import PhasorModel

KINDS: tuple[type[MeasurementModel], ...] = (PhasorModel, AngleModel, MagnitudeModel)
"""The richest first."""
HIDDEN_ROOT = "supply"
MAX_METERS = 600
"""A reconstruction's time grows with the cube of this count, and its memory with the square."""
MAX_AREA_METERS = 20_000
"""Of smart meters that are divided into transformers. Two weeks of their readings take half a gigabyte."""
MAX_MISSING_FRACTION = 0.5
"""How much may be missing of a whole that is still recognised: of the root's power among the other meters', and of the
median channel's readings in another's."""


class TooLargeError(UnusableError):
    """The grid is past the limit, and no more data will change that."""


def infer_measurement_model(snapshots: Sequence[Snapshot], options: Options) -> MeasurementModel:
    """The model that makes the most of these snapshots' fields. Raises UnusableError."""
    check_size(snapshots[-1].channels)
    values = stack(snapshots)
    values[values[..., VM] == 0] = np.nan  # a bus without supply says nothing of the lines
    reports = np.isfinite(values).any(axis=2).sum(axis=0)
    absent = reports <= (1 - MAX_MISSING_FRACTION) * np.median(reports[reports > 0]) if reports.any() else reports == 0
    period_s = float(np.median(np.diff([s.time_ns for s in snapshots]))) / SECOND_NS if snapshots[1:] else 1
    return measurement_model_of(snapshots[-1].channels, values, absent, period_s, options)


def kind_of(snapshots: Sequence[Snapshot], options: Options) -> type[MeasurementModel] | None:
    """What these snapshots' fields allow, if anything."""
    has = ever_read(stack(snapshots))
    try:
        return _best_kind(Inventory(snapshots[-1].channels, has, np.asarray(~has.any(axis=1)), options))
    except UnusableError:
        return None


def measurement_model_of(
    channels: Sequence[Channel], values: Real, absent: Mask, period_s: float, options: Options
) -> MeasurementModel:
    """From values (snapshots, channels, fields), without the `absent` channels. Raises UnusableError."""
    check_size(channels)
    values[:, absent] = np.nan
    inventory = Inventory(channels, ever_read(values), absent, options)
    kind = _best_kind(inventory)
    volts, drawn = kind.signals(values)
    meters, three_phase = kind.channel_map(inventory, volts, drawn)
    buses = _checked_buses(meters)
    meter_bus = np.array([buses.index(bus) for bus, _ in meters.meters], np.intp)
    volts = mapped(meters.voltage, volts)
    watts, amps = kind.watts_and_amperes(volts, mapped(meters.current, drawn))
    root, sign, warnings = _root(buses, np.nan_to_num(watts) @ np.eye(len(buses))[meter_bus], options.root)
    at_root = meter_bus == root
    meters = ChannelMap(meters.meters, meters.voltage, meters.current * np.where(at_root, sign, 1)[:, None])
    reference = int(at_root.argmax() if at_root.any() else np.isfinite(volts).sum(axis=0).argmax())
    phase, rotation = _phases(meters, volts, reference) if three_phase else (np.zeros(len(meter_bus), np.intp), 1)
    turn = kind.phase_turn(phase * rotation)
    ratios = level_ratios(volts * turn, amps * turn, reference)
    nominal = (not kind.distribution and options.nominal_v) or _usual_volts(abs(volts / ratios))
    meters = kind.referred(inventory, meters, ratios / turn, nominal)
    measures = np.asarray(meters.current.any(axis=1))
    left_out = (channel.bus for channel, gone in zip(channels, absent, strict=True) if not gone)
    unloaded = [buses[bus] for bus in np.unique(meter_bus[~measures]) if bus != root]
    for text, names in {
        "Left out, for lack of a voltage: {}.": [bus for bus in dict.fromkeys(left_out) if bus not in buses],
        "A capacitor or regulator is marked at {}, but no voltage comes from there.": [
            bus for bus in (*options.capacitors, *options.regulators) if bus not in buses
        ],
        "Taken to draw nothing, for lack of a current or power: {}.": unloaded,
    }.items():
        warnings += [text.format(listed(names))] * bool(names)
    return kind(
        reactive=kind.separates_reactive(inventory, meters),
        buses=tuple(buses),
        meter_bus=meter_bus,
        phase=phase,
        root=root,
        root_name=buses[root] if root < len(buses) else options.root or unused(HIDDEN_ROOT, [c.bus for c in channels]),
        head_metered=bool(measures[at_root].sum() == (3 if three_phase else 1)),
        volts=nominal,
        voltage_map=sparse.csr_array(meters.voltage),
        current_map=sparse.csr_array(meters.current),
        warnings=tuple(warnings),
        labels=tuple(label for _, label in meters.meters),
        three_phase=three_phase,
        rotation=rotation,
        ratios=ratios,
        absent=np.flatnonzero(absent),
        step_v=rounding_step(values[..., VM]),
        period_s=period_s,
    )


def check_size(channels: Sequence[Channel]) -> None:
    """Raises TooLargeError, before any matrix is made, if no kind of grid may be so large."""
    if (meters := len({channel.bus for channel in channels})) > MAX_AREA_METERS:
        limit = f"the limit is {MAX_AREA_METERS:,} smart meters, or {MAX_METERS} PMUs"
        raise TooLargeError(f"The grid has {meters:,} meters, and {limit}. Make each feeder a grid.")
    if len(channels) > 4 * MAX_METERS:
        raise TooLargeError(_too_many(len(channels)))


def _too_many(meters: int) -> str:
    return (
        f"The grid has {meters:,} meters, and the limit is {MAX_METERS} for PMUs, named methods, known lines and"
        " marked controls. Make each feeder a grid."
    )


def stack(snapshots: Sequence[Snapshot]) -> Real:
    """Shape (snapshots, channels, fields), with NaN from before a channel joined."""
    values = np.full((len(snapshots), len(snapshots[-1].channels), len(FIELDS)), np.nan)
    for place, snapshot in zip(values, snapshots, strict=True):
        place[: len(snapshot.values)] = snapshot.values
    return values


def _best_kind(inventory: Inventory) -> type[MeasurementModel]:
    """Of those that the method can use, the one that the most channels allow, and of those the richest."""
    method = inventory.options.method
    kinds = [kind for kind in KINDS if method in ("auto", *kind.methods)]
    best = max(kinds, key=lambda kind: kind.usable_channels(inventory))
    if not best.usable_channels(inventory):
        subject = "Learning" if method == "auto" else f"The method {method}"
        raise UnusableError(f"{subject} needs {'; or '.join(kind.needs for kind in kinds)}.")
    return best


def _checked_buses(meters: ChannelMap) -> list[str]:
    if len(meters.by_bus) < 2:
        raise UnusableError("Learning needs voltages from two buses or more.")
    if len(meters.meters) > MAX_METERS:
        raise TooLargeError(_too_many(len(meters.meters)))
    return list(meters.by_bus)


def _phases(meters: ChannelMap, volts: Array, reference: int) -> tuple[Index, int]:
    """Each meter's phase and the order of the phases, as far as labels and angles tell; a job finds the rest."""
    named = np.array([PHASES.index(label) if label else -1 for _, label in meters.meters])
    if not np.iscomplexobj(volts):
        return np.maximum(named, 0), 1
    anchor = reference if named[reference] >= 0 else int(named.argmax())
    lag = np.round(-np.angle(usual_ratios(volts, anchor)) / (2 * np.pi / 3)).astype(np.intp)
    options = {rotation: (max(named[anchor], 0) + rotation * lag) % 3 for rotation in (1, -1)}
    rotation = max(options, key=lambda rotation: (options[rotation] == named).sum())
    return options[rotation], rotation


def _usual_volts(volts: Real) -> float:
    live = volts[volts > 0]
    if not live.size:
        raise UnusableError("Every voltage so far is zero.")
    return float(np.median(live))


def rounding_step(volts: Real) -> float:
    """The step to which most voltages are rounded, or about zero if they are not."""
    steps = [np.diff(seen).min() for column in volts.T if len(seen := np.unique(column[column > 0])) > 1]
    return float(f"{np.median(steps):.2g}") if steps else 0


def _root(buses: list[str], watts: Real, named: str | None) -> tuple[int, int, list[str]]:
    """The root's place, the sign that makes its supply negative, and any warning. `watts` is (snapshots, buses)."""
    root = buses.index(named) if named in buses else int(sum_squares(watts, axis=0).argmax())
    own, others = watts[:, root], watts.sum(axis=1) - watts[:, root]
    shares = _shares(own, np.delete(watts, root, axis=1))
    supplies = 2 * np.count_nonzero(abs(abs(shares) - 1) < MAX_MISSING_FRACTION) > max(len(shares), 2)
    sign = -1 if (np.median(shares) if supplies else own @ others) > 0 else 1
    if named in buses:
        return root, sign, []
    if supplies or sum_squares(sign * own + others) < MAX_MISSING_FRACTION**2 * sum_squares(own):
        found = f"No bus is called {named}; by the power balance the root is {buses[root]}."
        return root, sign, [found] if named else []
    return len(buses), 1, [f"No reading comes from {named}, so it is taken as an unmetered root."] if named else []


def _shares(own: Real, others: Real) -> Real:
    """How much of each other bus's power shows in this one's; nothing with too few snapshots to tell.

    At the root all of it does, however much else is unmetered, and with the other sign for a reversed meter.
    """
    if len(own) < 2 * others.shape[1] + MIN_DOF:
        return np.zeros(0)
    return np.asarray(np.linalg.lstsq(np.diff(others, axis=0), np.diff(own))[0])
