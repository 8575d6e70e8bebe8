"""How a snapshot becomes a row of numbers: each meter's voltage, then its current."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from monitor.estimate.physics import DEAD, Physics, per_volt, phasors, powers
from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.reading import VA, VM, Phase


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a grid's rows, which obey `voltage = level − Z·current` whatever the devices are.

    | Physics | Voltage | Current | Z |
    |---|---|---|---|
    | `phasor` | complex | complex | r + jx |
    | `magnitude` | V | P/V, and Q/V in further columns if `reactive` | r, and x |
    | `angle` | V·(1 + θ), V nominal | P/V | x |
    """

    physics: Physics
    reactive: bool
    buses: tuple[str, ...]
    seat: Index
    """Each meter's bus."""
    phase: Index
    """Each meter's phase, numbered from 0. Meters of one phase share their supply voltage."""
    root: int
    """The root's place in `buses`; one past their end if it is unmetered."""
    root_name: str
    head_metered: bool
    """Whether the current that enters at the root is measured."""
    volts: float
    voltage_map: sparse.csr_array
    current_map: sparse.csr_array
    """Shape (meters, channels), both: sums, signs and sequence weights from channels to meters. For `angle`, the first
    acts on the channels' angles and then on their watts."""
    warnings: tuple[str, ...] = ()
    labels: tuple[Phase | None, ...] = ()
    """The phase that each meter's readings name."""
    three_phase: bool = False
    rotation: int = 1
    """1 if phase b lags phase a, and −1 if it leads."""
    ratios: Array = field(default_factory=lambda: np.ones(1))
    """Each meter's voltage level over `volts`. Rows are referred to `volts`, and so are the ohms fitted to them."""
    absent: Index = field(default_factory=lambda: np.zeros(0, np.intp))
    """The channels that were silent, or too new to count."""
    step_v: float = 0
    """To which the voltages are rounded."""
    period_s: float = 1

    @property
    def meters(self) -> int:
        return len(self.seat)

    @property
    def channels(self) -> int:
        return self.current_map.shape[1]

    @property
    def parts(self) -> int:
        """Current columns for each meter."""
        return 1 + self.reactive

    @property
    def width(self) -> int:
        return self.meters * (1 + self.parts)

    @property
    def dead_v(self) -> float:
        return DEAD * self.volts

    @property
    def may_mesh(self) -> bool:
        """Currents divide in a loop by whole impedances, which neither magnitudes nor coupled phases reduce to."""
        return self.physics != "magnitude" and not self.three_phase

    @cached_property
    def phase_members(self) -> Real:
        """Shape (phases, meters), 1 where the meter is on that phase."""
        return np.asarray(np.unique(self.phase)[:, None] == self.phase, float)

    @cached_property
    def contrasts(self) -> Real:
        """Orthonormal rows that span the voltage differences within each phase: all that the free level leaves."""
        return np.asarray(linalg.null_space(self.phase_members).T, float)

    @cached_property
    def loads(self) -> Mask:
        """Which columns are currents drawn anywhere but at the root."""
        return np.concatenate([np.zeros(self.meters, bool), np.tile(self.seat != self.root, self.parts)])

    @cached_property
    def heads(self) -> Index:
        """The columns of the root's currents, the active ones first."""
        return self.meters + np.flatnonzero(~self.loads[self.meters :] & self.head_metered)

    def row(self, values: Real) -> Array:
        """A snapshot's values as a row, with NaN for what is missing."""
        if len(values) != self.channels:  # channels joined before or after this layout was made
            values = np.r_[values, np.full((self.channels, values.shape[1]), np.nan)][: self.channels]
        if self.physics == "phasor":
            volts, amps = phasors(values)
            row = np.concatenate([self.voltage_map @ volts, self.current_map @ amps])
            voltages = row[: self.meters]
            level = voltages[voltages == voltages].sum()
            return np.asarray(row * (abs(level) / level if level else 1))  # angles turn with the frequency; undo that
        if self.physics == "angle":
            watts, turns = powers(values)[0], np.exp(1j * values[:, VA])
            angles = np.angle(turns * (np.nansum(turns).conjugate() or 1))
            row = np.concatenate([self.voltage_map @ np.r_[angles, watts], self.current_map @ watts / self.volts])
            row[: self.meters] = self.volts * (1 + row[: self.meters])
            return np.asarray(row)
        watts, reactive = powers(values)
        amps = np.array([watts, np.where(reactive == reactive, reactive, 0 * watts)][: self.parts]) * per_volt(
            values[:, VM]
        )
        return np.concatenate([self.voltage_map @ values[:, VM], *(self.current_map @ part for part in amps)])

    def drives(self, currents: Array) -> Array:
        """Shape (phases, values of a line, rows, buses): what multiplies each of a line's values on each phase.

        With three phases a line's mutual values follow its own. They act on the other phases' currents, turned by
        a third of a circle.
        """
        by_meter = currents.reshape(len(currents), self.parts, self.meters).swapaxes(0, 1)
        if not self.three_phase:
            return by_meter[None]
        own, lag = self.phase_members[:, None], self.phase - np.unique(self.phase)[:, None, None]
        whole = by_meter[0] - 1j * by_meter[1] if self.reactive else by_meter[0]
        coupled = whole * np.exp(-2j * np.pi / 3 * self.rotation * lag) * (1 - own)
        mutual = [coupled] if self.physics == "phasor" else [coupled.real, -coupled.imag]
        return self.by_bus(np.stack([*(part * own for part in by_meter), *mutual], axis=1))

    def as_values(self, r: Real, x: Real) -> Array:
        """Lines' own ohms as a fit has them, with NaN for the mutual ones."""
        own = {"phasor": [r + 1j * x], "angle": [x], "magnitude": [r, x][: self.parts]}[self.physics]
        return np.array(own + [r * np.nan] * self.three_phase * (1 if self.physics == "phasor" else 2))

    def as_ohms(self, values: Array) -> Real:
        """Shape (4, lines): r, x, and the mutual r and x, with NaN for what the devices cannot give."""
        ohms = np.full((4, values.shape[1]), np.nan)
        if self.physics == "phasor":
            ohms[0 : 2 * len(values) : 2], ohms[1 : 2 * len(values) : 2] = values.real, values.imag
        else:
            ohms[[1] if self.physics == "angle" else [0, 1][: self.parts] + [2, 3] * self.three_phase] = values
        return ohms

    def senses(self, weights: Array) -> Array:
        """Shape (phases, rows, buses), from weights on the meters' voltages."""
        return self.by_bus(weights * self.phase_members[:, None])

    def by_bus(self, by_meter: Array) -> Array:
        """Sum the last axis over the meters of each bus."""
        if self.meters == len(self.buses):
            return by_meter
        return np.asarray(by_meter @ np.eye(len(self.buses))[self.seat])

    def unmetered(self, rows: Array) -> Array:
        """For each current column, what the root supplies on that phase beyond what the meters draw."""
        currents = rows[:, self.meters :].reshape(len(rows), self.parts, self.meters)
        return np.asarray(-(currents @ self.phase_members.T @ self.phase_members).reshape(len(rows), -1))

    def levelled(self, rows: Array) -> Array:
        """Rows with the mean voltage taken out and appended, so that rounding in their moments spares the drops."""
        level = rows[..., : self.meters].sum(axis=-1, keepdims=True) / self.meters
        return np.concatenate([rows[..., : self.meters] - level, rows[..., self.meters :], level], axis=-1)

    def unlevelled(self, rows: Array) -> Array:
        return np.concatenate([rows[:, : self.meters] + rows[:, -1:], rows[:, self.meters : -1]], axis=1)
