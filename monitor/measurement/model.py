"""The measurement model: how a snapshot becomes a row of numbers, each meter's voltage and then its current."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse

from monitor.core.arrays import Array, Index, Mask, Real
from monitor.core.options import Method
from monitor.core.reading import VM, Phase
from monitor.measurement.channels import ChannelMap, Inventory, ever_read
from monitor.measurement.quantities import per_volt, powers

DEENERGIZED_PU = 0.1
"""A voltage below this fraction of the usual one is an interruption and not a sag, as in IEEE 1159."""
VOLTAGE_BAND_PU = 0.1
"""How far a supply voltage may be from the usual one in normal operation, as in EN 50160."""


@dataclass(frozen=True, eq=False, kw_only=True)
class MeasurementModel(ABC):
    """The columns of a grid's rows, which obey `voltage = level − Z·current` whatever the devices are.

    `level` is the supply voltage and `Z` the bus impedance matrix. There is a subclass for each kind of measurement.
    """

    kind: ClassVar[str]
    """Its name in stored files."""
    needs: ClassVar[str]
    """The fields that it takes, in words."""
    methods: ClassVar[tuple[Method, ...]]
    """The published methods that work on its rows."""
    exact: ClassVar[bool] = False
    """Whether the rows are complex and obey the equation exactly, and not just to first order."""
    interval_power: ClassVar[bool] = False
    """Whether power may be a mean over the interval, and so not of the voltage's instant."""
    distribution: ClassVar[bool] = True
    """Whether such devices are found in distribution grids, where buses may be unmetered and phases unbalanced."""

    buses: tuple[str, ...]
    meter_bus: Index
    phase: Index
    """Each meter's bus and its phase, numbered from 0. Meters of one phase share their supply voltage."""
    root: int
    """The root's place in `buses`; one past their end if it is unmetered."""
    root_name: str
    head_metered: bool
    """Whether the current that enters at the root is measured."""
    volts: float
    voltage_map: sparse.csr_array
    current_map: sparse.csr_array
    """Shape (meters, channels), both: sums, signs and sequence weights from channels to meters."""
    reactive: bool = False
    """Whether reactive currents have columns of their own, after the active ones."""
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

    # What `inference` asks of a kind, before there is a model.

    @classmethod
    @abstractmethod
    def usable_channels(cls, inventory: Inventory) -> int:
        """How many channels send what it needs."""

    @classmethod
    def signals(cls, values: Real) -> tuple[Array, Array]:
        """Each channel's voltage, and what adds up at a bus: here `P − jQ`."""
        watts, reactive = powers(values)
        return values[..., VM], watts - 1j * np.nan_to_num(reactive)

    @classmethod
    def watts_and_amperes(cls, volts: Array, drawn: Array) -> tuple[Real, Array]:
        """From the two `signals`."""
        return drawn.real, drawn * per_volt(volts)

    @classmethod
    def channel_map(cls, inventory: Inventory, volts: Array, drawn: Array) -> tuple[ChannelMap, bool]:
        """The meters, from the two `signals`, and whether they are spread over three phases."""
        meters = ChannelMap.of(inventory.channels, ever_read(volts), ever_read(drawn))
        three_phase = inventory.options.phases == 3 or meters.names_phases
        return meters if three_phase else meters.one_for_each_bus(), three_phase

    @classmethod
    def referred(cls, inventory: Inventory, meters: ChannelMap, ratios: Array, volts: float) -> ChannelMap:
        """The map that gives rows on the one voltage level `volts`."""
        return meters.scaled(ratios)

    @classmethod
    def separates_reactive(cls, inventory: Inventory, meters: ChannelMap) -> bool:
        return False

    @classmethod
    def phase_turn(cls, lag: Index) -> Array:
        """The factor that turns a voltage onto the phase which it lags by so many thirds of a circle."""
        return np.ones(lag.shape)

    # What the estimators ask of a model.

    @abstractmethod
    def _row(self, values: Real) -> Array: ...

    @abstractmethod
    def as_values(self, r: Real, x: Real) -> Array:
        """Shape (values, lines): lines' own ohms as a fit has them, with NaN for the mutual ones."""

    @abstractmethod
    def as_ohms(self, values: Array) -> Real:
        """Shape (4, lines): r, x, and the mutual r and x, with NaN for what the devices cannot give."""

    def linearisation_error(self, rows: Array, *, lossy: bool) -> float:
        """The relative error of the voltage drops that the equation gives on these rows."""
        return 0

    def shunt_current(self, volts: Array) -> Array | None:
        """The current columns that one siemens of capacitance gives at these voltages; None if it does not show."""
        return None

    def rescaling(self, old: "MeasurementModel", ratio: Array) -> Array:
        """The factor from `old`'s voltage columns to these, given that of the meters' `ratios`."""
        return ratio

    def _mutual_regressors(self, coupled: Array) -> list[Array]:
        """What multiplies each of a line's mutual values, from the other phases' complex currents."""
        return [coupled]

    @property
    def by_sequence(self) -> bool:
        """Whether three phases are reduced to their positive sequence, which is exact only on transposed lines."""
        return self.exact and self.channels >= 3 * self.meters

    @property
    def may_mesh(self) -> bool:
        """Currents divide in a loop by whole impedances, which coupled phases do not reduce to."""
        return not self.three_phase

    @property
    def infers_phases(self) -> bool:
        """Whether the meters' phases follow only from a regression, there being no angles to tell them."""
        return self.three_phase and not self.exact

    @property
    def lacks_reactive(self) -> bool:
        """Whether reactive power causes drops that the rows leave out."""
        return False

    @cached_property
    def meters(self) -> int:
        return len(self.meter_bus)

    @cached_property
    def channels(self) -> int:
        return self.current_map.shape[1]

    @cached_property
    def channels_used(self) -> tuple[sparse.csr_array, ...]:
        """The two maps with a 1 for each of their weights."""
        return tuple(weights.astype(bool).astype(float) for weights in (self.voltage_map, self.current_map))

    @property
    def current_parts(self) -> int:
        """Current columns for each meter."""
        return 1 + self.reactive

    @property
    def width(self) -> int:
        return self.meters * (1 + self.current_parts)

    @property
    def deenergized_v(self) -> float:
        return DEENERGIZED_PU * self.volts

    @cached_property
    def phase_members(self) -> Real:
        """Shape (phases, meters), 1 where the meter is on that phase."""
        return np.asarray(np.unique(self.phase)[:, None] == self.phase, float)

    @cached_property
    def contrasts(self) -> Real:
        """Orthonormal rows that span the voltage differences within each phase: all that the free level leaves."""
        return np.asarray(linalg.null_space(self.phase_members).T, float)

    @cached_property
    def load_columns(self) -> Mask:
        """Which columns are currents drawn anywhere but at the root."""
        return np.concatenate([np.zeros(self.meters, bool), np.tile(self.meter_bus != self.root, self.current_parts)])

    @cached_property
    def head_columns(self) -> Index:
        """The columns of the root's currents, the active ones first."""
        return self.meters + np.flatnonzero(~self.load_columns[self.meters :] & self.head_metered)

    def columns_of(self, bus: str) -> Index:
        """A bus's voltages, then its currents."""
        return np.flatnonzero(np.tile(self.meter_bus == self.buses.index(bus), 1 + self.current_parts))

    def row(self, values: Real) -> Array:
        """A snapshot's values, shape (channels, fields), as a row with NaN for what is missing."""
        if len(values) != self.channels:  # channels joined before or after this model was made
            values = np.r_[values, np.full((self.channels, values.shape[1]), np.nan)][: self.channels]
        return self._row(values)

    def current_regressors(self, currents: Array) -> Array:
        """Shape (phases, values of a line, rows, buses): what multiplies each of a line's values on each phase.

        With three phases a line's mutual values follow its own. They act on the other phases' currents, turned by
        a third of a circle.
        """
        by_meter = currents.reshape(len(currents), self.current_parts, self.meters).swapaxes(0, 1)
        if not self.three_phase:
            return by_meter[None]
        own, lag = self.phase_members[:, None], self.phase - np.unique(self.phase)[:, None, None]
        whole = by_meter[0] - 1j * by_meter[1] if self.reactive else by_meter[0]
        coupled = whole * np.exp(-2j * np.pi / 3 * self.rotation * lag) * (1 - own)
        return self.by_bus(np.stack([*(part * own for part in by_meter), *self._mutual_regressors(coupled)], axis=1))

    def voltage_weights(self, weights: Array) -> Array:
        """Shape (phases, rows, buses), from weights (rows, meters) on the meters' voltages."""
        return self.by_bus(weights * self.phase_members[:, None])

    def by_bus(self, by_meter: Array) -> Array:
        """Sum the last axis over the meters of each bus."""
        if self.meters == len(self.buses):
            return by_meter
        return np.asarray(by_meter @ np.eye(len(self.buses))[self.meter_bus])

    def unmetered(self, rows: Array) -> Array:
        """For each current column, what the root supplies on that phase beyond what the meters draw."""
        currents = rows[:, self.meters :].reshape(len(rows), self.current_parts, self.meters)
        return np.asarray(-(currents @ self.phase_members.T @ self.phase_members).reshape(len(rows), -1))

    def centred(self, rows: Array) -> Array:
        """Rows with the mean voltage taken out and appended, so that rounding in their moments spares the drops."""
        voltages = rows[..., : (meters := self.meters)]
        level = np.add.reduce(voltages, axis=-1, keepdims=True) / meters
        return np.concatenate([voltages - level, rows[..., meters:], level], axis=-1)

    def uncentred(self, rows: Array) -> Array:
        return np.concatenate([rows[:, : self.meters] + rows[:, -1:], rows[:, self.meters : -1]], axis=1)
