"""How a snapshot becomes a row of numbers: each meter's voltage, then its current."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import linalg, sparse

from monitor.grid.arrays import Array, Index, Mask, Real
from monitor.grid.reading import IA, IM, VA, VM, P, Q

Physics = Literal["phasor", "magnitude", "angle"]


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
    """Shape (meters, channels), both: sums, signs and sequence weights from channels to meters."""
    warnings: tuple[str, ...] = ()

    @property
    def meters(self) -> int:
        return len(self.seat)

    @property
    def parts(self) -> int:
        """Current columns for each meter."""
        return 1 + self.reactive

    @property
    def width(self) -> int:
        return self.meters * (1 + self.parts)

    @property
    def dtype(self) -> type:
        return complex if self.physics == "phasor" else float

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
        if surplus := len(values) - self.voltage_map.shape[1]:  # channels joined before or after this layout was made
            values = (
                values[:-surplus] if surplus > 0 else np.pad(values, ((0, -surplus), (0, 0)), constant_values=np.nan)
            )
        volts, amps = phasors(values, self.physics)
        voltage, current = np.asarray(self.voltage_map @ volts), np.asarray(self.current_map @ amps)
        seen = voltage[voltage == voltage]
        if level := seen.sum():
            turn = abs(level) / level  # every angle turns with the off-nominal frequency; this holds them still
            voltage, current = voltage * turn, current * turn
        if self.physics == "phasor":
            return np.concatenate([voltage, current])
        if self.physics == "angle":
            return np.concatenate([self.volts * (1 + np.angle(voltage)), current.real])
        return np.concatenate([voltage.real, current.real, -current.imag][: 1 + self.parts])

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


def phasors(values: Real, physics: Physics) -> tuple[Array, Array]:
    """Each channel's voltage and current. Without angles, the current is taken against the channel's own voltage."""
    magnitude, angle = values[..., VM], values[..., VA]
    turn = np.exp(1j * angle)
    current = values[..., IM] * np.exp(1j * values[..., IA])
    if physics != "phasor":
        current *= turn.conj()
    if (unmeasured := current != current).any():
        reactive = values[..., Q] if physics == "phasor" else np.nan_to_num(values[..., Q])
        by_power = (values[..., P] - 1j * reactive) * (1 / np.where(magnitude == 0, np.inf, magnitude))
        current = np.where(unmeasured, by_power * turn if physics == "phasor" else by_power, current)
    return (magnitude + 0j if physics == "magnitude" else magnitude * turn), current
