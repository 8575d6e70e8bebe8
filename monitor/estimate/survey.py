"""Work out from the first snapshots what the devices are, and so a grid's layout."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from monitor.estimate.angles import angle_map, known_flows
from monitor.estimate.layout import Layout
from monitor.estimate.levels import level_ratios, usual_ratios
from monitor.estimate.physics import Physics, TooLargeError, UnusableError, choose_physics, per_volt, phasors, powers
from monitor.estimate.wiring import THIRDS, Wiring
from monitor.grid.algebra import energy
from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.clock import SECOND_NS
from monitor.grid.options import Options
from monitor.grid.reading import FIELDS, PHASES, VA, VM, Snapshot
from monitor.grid.wording import listed, unused

HIDDEN_ROOT = "supply"
MOST_METERS = 600
"""A reconstruction's time grows with the cube of this count, and its memory with the square."""
IMBALANCE = 0.5
"""A bus is taken for the root if the others' power matches its own to this share; the rest may be unmetered."""
PRESENT = 0.5
"""A channel counts once it is in this share of the snapshots that the median channel is in."""


def survey(snapshots: Sequence[Snapshot], options: Options) -> Layout:
    """The layout that makes the most of these snapshots' fields."""
    channels, values = snapshots[-1].channels, stack(snapshots)
    values[values[..., VM] == 0] = np.nan  # a bus without supply teaches nothing
    reports = np.isfinite(values).any(axis=2).sum(axis=0)
    absent = reports <= PRESENT * np.median(reports[reports > 0]) if reports.any() else reports == 0
    values[:, absent] = np.nan
    has = _ever(values)
    flows = known_flows(channels, has, options.known)
    physics = choose_physics(has, options.method, angles_follow=bool(flows), nominal=bool(options.nominal_v))
    watts, reactive = powers(values)
    volts, amps = phasors(values) if physics == "phasor" else (values[..., VM], watts - 1j * np.nan_to_num(reactive))
    has_voltage = has[:, VA] | (bool(flows) & ~absent) if physics == "angle" else _ever(volts)
    wiring, three_phase = _combined(Wiring.of(channels, has_voltage, _ever(amps)), volts, physics, options)
    buses = list(wiring.by_bus)
    seat = np.array([buses.index(bus) for bus, _ in wiring.meters], np.intp)
    volts, amps = _mapped(wiring.voltage, volts), _mapped(wiring.current, amps)
    drawn = (volts * amps.conj() if physics == "phasor" else amps).real
    root, sign, warnings = _root(buses, np.nan_to_num(drawn) @ np.eye(len(buses))[seat], options.root)
    wiring.current[seat == root] *= sign
    reference = int(np.argmax(seat == root)) if root < len(buses) else int(np.isfinite(volts).sum(axis=0).argmax())
    phase, rotation = _phases(wiring, volts, reference) if three_phase else (np.zeros(len(seat), np.intp), 1)
    turn = THIRDS[phase * rotation % 3] if three_phase and physics == "phasor" else np.ones(len(seat))
    ratios = level_ratios(volts * turn, amps * (turn if physics == "phasor" else per_volt(volts)), reference)
    nominal = (physics == "angle" and options.nominal_v) or _usual_volts(abs(volts / ratios))
    if physics == "angle":
        wiring = Wiring(wiring.meters, angle_map(channels, has, buses, flows, nominal), wiring.current)
    else:
        wiring = wiring.scaled(ratios / turn)
    measures = np.asarray(wiring.current.any(axis=1))
    if left_out := list(
        dict.fromkeys(c.bus for c, gone in zip(channels, absent, strict=True) if not gone and c.bus not in buses)
    ):
        warnings.append(f"Left out, for lack of a voltage: {listed(left_out)}.")
    if unknown := [bus for bus in (*options.capacitors, *options.regulators) if bus not in buses]:
        warnings.append(f"A capacitor or regulator is marked at {listed(unknown)}, but no voltage comes from there.")
    if unloaded := [buses[bus] for bus in np.unique(seat[~measures]) if bus != root]:
        warnings.append(f"Taken to draw nothing, for lack of a current or power: {listed(unloaded)}.")
    return Layout(
        physics=physics,
        reactive=physics == "magnitude" and _enough_reactive(_ever(reactive), wiring),
        buses=tuple(buses),
        seat=seat,
        phase=phase,
        root=root,
        root_name=buses[root] if root < len(buses) else options.root or unused(HIDDEN_ROOT, [c.bus for c in channels]),
        head_metered=bool(measures[seat == root].sum() == (3 if three_phase else 1)),
        volts=nominal,
        voltage_map=sparse.csr_array(wiring.voltage),
        current_map=sparse.csr_array(wiring.current),
        warnings=tuple(warnings),
        labels=tuple(label for _, label in wiring.meters),
        three_phase=three_phase,
        rotation=rotation,
        ratios=ratios,
        absent=np.flatnonzero(absent),
        step_v=_step(values[..., VM]),
        period_s=float(np.median(np.diff([s.time_ns for s in snapshots]))) / SECOND_NS if snapshots[1:] else 1,
    )


def stack(snapshots: Sequence[Snapshot]) -> Real:
    """Shape (snapshots, channels, fields), with NaN from before a channel joined."""
    values = np.full((len(snapshots), len(snapshots[-1].channels), len(FIELDS)), np.nan)
    for place, snapshot in zip(values, snapshots, strict=True):
        place[: len(snapshot.values)] = snapshot.values
    return values


def _ever(by_snapshot: Array) -> Mask:
    return np.asarray(np.isfinite(by_snapshot).any(axis=0))


def _mapped(weights: Array, by_channel: Array) -> Array:
    """A sparse product, so that a missing value spoils only the meters that use it."""
    return np.asarray(sparse.csr_array(weights) @ by_channel.T).T


def _combined(wiring: Wiring, volts: Array, physics: Physics, options: Options) -> tuple[Wiring, bool]:
    """The meters that the model has, and whether they are spread over three phases."""
    three_phase = physics != "angle" and (options.phases == 3 or wiring.names_phases)
    if physics == "phasor" and wiring.all_three_phase:
        wiring, three_phase = wiring.positive_sequence(_mapped(wiring.voltage, volts)), False
    elif not three_phase:
        wiring = wiring.one_for_each_bus()
    if len(wiring.by_bus) < 2:
        raise UnusableError("Learning needs voltages from two buses or more.")
    if len(wiring.meters) > MOST_METERS:
        raise TooLargeError(
            f"The grid has {len(wiring.meters):,} meters, and the limit is {MOST_METERS}. Make each feeder a grid."
        )
    return wiring, three_phase


def _phases(wiring: Wiring, volts: Array, reference: int) -> tuple[Index, int]:
    """Each meter's phase and the order of the phases, as far as labels and angles tell; a job finds the rest."""
    named = np.array([PHASES.index(label) if label else -1 for _, label in wiring.meters])
    if not np.iscomplexobj(volts):
        return np.maximum(named, 0), 1
    anchor = reference if named[reference] >= 0 else int(named.argmax())
    lag = np.round(-np.angle(usual_ratios(volts, anchor)) / (2 * np.pi / 3)).astype(np.intp)
    options = {rotation: (max(named[anchor], 0) + rotation * lag) % 3 for rotation in (1, -1)}
    rotation = max(options, key=lambda rotation: (options[rotation] == named).sum())
    return options[rotation], rotation


def _enough_reactive(has_reactive: Mask, wiring: Wiring) -> bool:
    """Reactances are fitted if most meters send reactive power; the others' is taken as zero."""
    return bool(has_reactive[np.asarray(wiring.current.any(axis=0))].mean() > 0.5) if wiring.current.any() else False


def _usual_volts(volts: Real) -> float:
    live = volts[volts > 0]
    if not live.size:
        raise UnusableError("Every voltage so far is zero.")
    return float(np.median(live))


def _step(volts: Real) -> float:
    """The step to which most voltages are rounded, or about zero if they are not."""
    steps = [np.diff(seen).min() for column in volts.T if len(seen := np.unique(column[column > 0])) > 1]
    return float(f"{np.median(steps):.2g}") if steps else 0


def _root(buses: list[str], watts: Real, named: str | None) -> tuple[int, int, list[str]]:
    """The root's place, the sign that makes its supply negative, and any warning."""
    root = buses.index(named) if named in buses else int(energy(watts, axis=0).argmax())
    own, others = watts[:, root], watts.sum(axis=1) - watts[:, root]
    sign = -1 if own @ others > 0 else 1
    if named in buses:
        return root, sign, []
    if energy(sign * own + others) < IMBALANCE**2 * energy(own):
        found = f"No bus is called {named}; by the power balance the root is {buses[root]}."
        return root, sign, [found] if named else []
    return len(buses), 1, [f"No reading comes from {named}, so it is taken as an unmetered root."] if named else []
