"""Load that no meter reports: how much there is, and where."""

from collections.abc import Sequence

import numpy as np

from monitor.grid.algebra import energy
from monitor.grid.wording import listed
from monitor.reconstruct.advice import mismatched, whereabouts
from monitor.reconstruct.circuit import Circuit
from monitor.reconstruct.judge import Judge

ONE_PLACE = 0.15
"""The load is at one node if that node's drops match its own to this share of a usual load's."""


def unmetered_load(judge: Judge, circuit: Circuit, names: Sequence[str]) -> list[str]:
    """A warning, if there is enough of it to notice."""
    layout = judge.layout
    if circuit.stray:
        return [_from_the_balance(judge, circuit, names)]
    astray = mismatched(judge) if judge.regression and not layout.head_metered else np.zeros(0, bool)
    if not astray.any() or astray.mean() > 0.25:
        return []
    near = listed([names[bus] for bus in layout.seat[layout.seat != layout.root][astray]], most=4)
    return [f"The voltages move with a load that no meter reports, near {near}. A meter there would help."]


def _from_the_balance(judge: Judge, circuit: Circuit, names: Sequence[str]) -> str:
    layout, meters = judge.layout, judge.layout.meters
    rows = circuit.calibrated(judge.rows)
    stray = energy(layout.unmetered(rows)[:, :meters], axis=0)
    on_phase = layout.phase == layout.phase[stray.argmax()]
    share = np.sqrt(stray.max() / energy(rows[:, meters : 2 * meters][:, on_phase & (layout.seat == layout.root)]))
    drops = circuit.impedance[0][layout.seat[on_phase]]
    drops = drops - drops.mean(axis=0)
    seen = drops[:, layout.seat[on_phase]] @ circuit.placing[:meters][on_phase]
    misses = energy(drops - seen[:, None], axis=0)
    place = whereabouts(circuit.graph, int(misses.argmin()), names)
    amount = f"{share:.1%} of the current that the root supplies goes to load that no meter reports"
    if misses.min() < ONE_PLACE**2 * np.median(energy(drops, axis=0)):
        return f"{amount}, at or near {place}. A meter there would help."
    return f"{amount}, in several places around {place}."
