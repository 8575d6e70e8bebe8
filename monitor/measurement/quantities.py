"""Phasors and powers from whichever fields a channel sends. `values` has the fields on its last axis."""

import numpy as np

from monitor.core.arrays import Array, Real
from monitor.core.reading import IA, IM, VA, VM, P, Q


def phasors(values: Real) -> tuple[Array, Array]:
    """Each channel's voltage and current."""
    magnitude, turn = values[..., VM], np.exp(1j * values[..., VA])
    current = values[..., IM] * np.exp(1j * values[..., IA])
    if np.count_nonzero(unmeasured := current != current):
        current = np.where(unmeasured, (values[..., P] - 1j * values[..., Q]) * per_volt(magnitude) * turn, current)
    return magnitude * turn, current


def powers(values: Real) -> tuple[Real, Real]:
    """Each channel's watts and vars, as sent or from its phasors."""
    watts, reactive = values[..., P], values[..., Q]
    if not np.isnan(values[..., IA]).all():
        apparent = values[..., VM] * values[..., IM] * np.exp(1j * (values[..., VA] - values[..., IA]))
        watts = np.where(np.isnan(watts), apparent.real, watts)
        reactive = np.where(np.isnan(reactive), apparent.imag, reactive)
    return watts, reactive


def per_volt(volts: Real) -> Real:
    """The reciprocal, with zero for a de-energised bus, which draws nothing."""
    return 1 / np.where(volts == 0, np.inf, volts)
