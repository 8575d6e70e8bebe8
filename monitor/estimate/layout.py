"""How a snapshot becomes a row of numbers: each meter's voltage, then its current."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from monitor.estimate.physics import Physics, per_volt, phasors, powers
from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.reading import VA, VM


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
        if surplus := len(values) - self.channels:  # channels joined before or after this layout was made
            values = (
                values[:-surplus] if surplus > 0 else np.pad(values, ((0, -surplus), (0, 0)), constant_values=np.nan)
            )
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
        amps = np.array(powers(values)[: self.parts]) * per_volt(values[:, VM])
        return np.concatenate([self.voltage_map @ values[:, VM], *(self.current_map @ part for part in amps)])

    def drives(self, currents: Array) -> Array:
        """Shape (phases, values of a line, rows, buses): what multiplies each of a line's values on each phase."""
        by_meter = currents.reshape(len(currents), self.parts, self.meters).swapaxes(0, 1)
        return self.by_bus(by_meter[None])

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
