"""Work out from the first snapshots what the devices are, and so a grid's layout."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from monitor.estimate.angles import angle_map, known_flows
from monitor.estimate.layout import Layout
from monitor.estimate.physics import Physics, UnusableError, choose_physics, phasors, powers
from monitor.grid.algebra import energy
from monitor.grid.arrays import Array, Mask, Real
from monitor.grid.options import Options
from monitor.grid.reading import FIELDS, PHASES, VA, VM, Channel, Snapshot
from monitor.grid.wording import listed, unused

HIDDEN_ROOT = "supply"
IMBALANCE = 0.5
"""A bus is taken for the root if the others' power matches its own to this share; the rest may be unmetered."""


def survey(snapshots: Sequence[Snapshot], options: Options) -> Layout:
    """The layout that makes the most of these snapshots' fields."""
    channels, values = snapshots[-1].channels, stack(snapshots)
    has = np.asarray(np.isfinite(values).any(axis=0))
    flows = known_flows(channels, has, options.known)
    physics = choose_physics(has, options.method, angles_follow=bool(flows), nominal=bool(options.nominal_v))
    watts, reactive = powers(values)
    names = list(dict.fromkeys(channel.bus for channel in channels))
    weights = _weights(channels, names, values, physics)
    has_voltage = has[:, VA] | bool(flows) if physics == "angle" else has[:, VM] & (has[:, VA] | (physics != "phasor"))
    usable = np.asarray(weights.any(axis=1) & ~(weights * ~has_voltage).any(axis=1))
    buses = [name for name, kept in zip(names, usable, strict=True) if kept]
    if len(buses) < 2:
        raise UnusableError("Learning needs voltages from two buses or more.")
    volts = options.nominal_v if physics == "angle" and options.nominal_v else _usual_volts(values[..., VM])
    drawn = phasors(values)[1] if physics == "phasor" else watts
    voltage_map, current_map = weights[usable], weights[usable] * _ever(drawn)
    if physics == "angle":
        voltage_map = angle_map(channels, has, buses, flows, volts)
    root, sign, warnings = _root(buses, np.nan_to_num(watts) @ abs(current_map).T, options.root)
    if root < len(buses):
        current_map[root] *= sign
    if left_out := [name for name in names if name not in buses]:
        warnings.append(f"Left out, for lack of a voltage on every phase: {listed(left_out)}.")
    if unloaded := [name for k, name in enumerate(buses) if k != root and not current_map[k].any()]:
        warnings.append(f"Taken to draw nothing, for lack of a current or power: {listed(unloaded)}.")
    return Layout(
        physics=physics,
        reactive=physics == "magnitude" and bool(_ever(reactive)[np.asarray(current_map.any(axis=0))].all()),
        buses=tuple(buses),
        seat=np.arange(len(buses)),
        phase=np.zeros(len(buses), np.intp),
        root=root,
        root_name=buses[root] if root < len(buses) else options.root or unused(HIDDEN_ROOT, names),
        head_metered=root < len(buses) and bool(current_map[root].any()),
        volts=volts,
        voltage_map=sparse.csr_array(voltage_map),
        current_map=sparse.csr_array(current_map),
        warnings=tuple(warnings),
    )


def stack(snapshots: Sequence[Snapshot]) -> Real:
    """Shape (snapshots, channels, fields), with NaN from before a channel joined."""
    values = np.full((len(snapshots), len(snapshots[-1].channels), len(FIELDS)), np.nan)
    for place, snapshot in zip(values, snapshots, strict=True):
        place[: len(snapshot.values)] = snapshot.values
    return values


def _ever(by_snapshot: Array) -> Mask:
    return np.asarray(np.isfinite(by_snapshot).any(axis=0))


def _weights(channels: Sequence[Channel], names: list[str], values: Real, physics: Physics) -> Array:
    """Shape (buses, channels): the positive sequence of a three-phase PMU, or a lone channel as it is."""
    place = {channel: k for k, channel in enumerate(channels)}
    lone_phase = len({channel.phase for channel in channels}) == 1 or physics != "phasor"
    weights, voltage = np.zeros((len(names), len(channels)), complex), phasors(values)[0]
    for bus, name in enumerate(names):
        three = [place[key] for phase in PHASES if (key := Channel(name, phase)) in place]
        if len(three) == len(PHASES) and physics == "phasor":
            turn = np.exp(2j * np.pi / 3 * np.arange(3))
            # A device wired a, c, b has its supply in the other sequence.
            weights[bus, three] = max(turn, turn.conj(), key=lambda t: np.nansum(abs(voltage[:, three] @ t))) / 3
        elif Channel(name) in place or (lone_phase and three):
            weights[bus, place.get(Channel(name), three[0] if three else 0)] = 1
    return weights if physics == "phasor" else weights.real


def _usual_volts(volts: Real) -> float:
    live = volts[volts > 0]
    if not live.size:
        raise UnusableError("Every voltage so far is zero.")
    return float(np.median(live))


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
