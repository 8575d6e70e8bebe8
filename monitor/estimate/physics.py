"""Which model of the grid a set of devices allows."""

from typing import Literal

import numpy as np

from monitor.grid.arrays import Array, Mask, Real
from monitor.grid.options import Method
from monitor.grid.reading import IA, IM, VA, VM, P, Q

Physics = Literal["phasor", "magnitude", "angle"]

DEAD = 0.1
"""A voltage below this share of the usual one is none."""

FIELDS_NEEDED: dict[Physics, str] = {
    "phasor": "vm_v and va_deg, with im_a and ia_deg or with p_w and q_var",
    "angle": "va_deg (or flows on known lines) and p_w, with vm_v or a nominal voltage",
    "magnitude": "vm_v and p_w, and q_var for the reactances",
}
PHYSICS_OF: dict[Method, tuple[Physics, ...]] = {
    "auto": ("phasor", "angle", "magnitude"),
    "wiener": ("phasor",),
    "spectral": ("phasor",),
    "least-squares": ("phasor",),
    "kron": ("phasor",),
    "row-wise": ("angle",),
    "iterative": ("angle",),
    "grouping": ("magnitude",),
}


class UnusableError(Exception):
    """Nothing can be learned from these devices; the message says what is lacking."""


class TooLargeError(UnusableError):
    """The grid is past the limit, and no more data will change that."""


def choose_physics(has: Mask, method: Method, *, angles_follow: bool, nominal: bool) -> Physics:
    """The one that the most channels allow, and of those the richest. `has` tells which fields each has sent."""
    current = has[:, IM] & has[:, IA] & has[:, VA] & has[:, VM]
    power = has[:, P] | current
    able: dict[Physics, int] = {
        "phasor": (current | (has[:, VM] & has[:, VA] & has[:, P] & has[:, Q])).sum(),
        "angle": (power & (has[:, VA] | angles_follow)).sum() * bool(nominal or has[:, VM].any()),
        "magnitude": (power & has[:, VM]).sum(),
    }
    best = max(PHYSICS_OF[method], key=able.__getitem__)
    if not able[best]:
        subject = "Learning" if method == "auto" else f"The method {method}"
        raise UnusableError(f"{subject} needs {'; or '.join(FIELDS_NEEDED[kind] for kind in PHYSICS_OF[method])}.")
    return best


def phasors(values: Real) -> tuple[Array, Array]:
    """Each channel's voltage and current."""
    magnitude, turn = values[..., VM], np.exp(1j * values[..., VA])
    current = values[..., IM] * np.exp(1j * values[..., IA])
    if (unmeasured := current != current).any():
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
    """The reciprocal, with zero for a dead bus, which draws nothing."""
    return 1 / np.where(volts == 0, np.inf, volts)
