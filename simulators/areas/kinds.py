"""The named ways of metering an area, and the function that makes one."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from monitor.core.errors import InputError
from simulators.areas.generation import STYLES, generated
from simulators.areas.scenario import AreaScenario
from simulators.metered.kinds import KINDS, LOADS
from simulators.metered.metering import Metering
from simulators.scenario import START_NS


class AreaKind(NamedTuple):
    metering: Metering
    power_share: float = 1.0


AREA_KINDS = {
    name: AreaKind(kind.metering) for name, kind in KINDS.items() if not kind.trunk and kind.metering.head
} | {
    "voltage-unaligned": AreaKind(Metering(power="none", lost=0.2, own_instant=True)),
    "some-power": AreaKind(Metering(), power_share=0.4),
}


def area(
    meters: int,
    days: float = 14,
    seed: int = 0,
    *,
    style: str = "american",
    kind: str = "means",
    changes: Iterable[tuple[str, float]] = (),
    loads: str = "steady",
    start_ns: int = START_NS,
    **metering: Any,
) -> AreaScenario:
    """A random area of so many homes. With one seed and style, all kinds have the same network, homes and supply."""
    for name, known in ((style, STYLES), (kind, AREA_KINDS), (loads, LOADS)):
        if name not in known:
            raise InputError(f"{name} is none of {', '.join(known)}")
    if meters < 1:
        raise InputError("an area needs a meter")
    chosen = replace(AREA_KINDS[kind].metering, head=False, **metering)
    return AreaScenario(
        generated(meters, style, np.random.default_rng(seed)),
        days=days,
        metering=chosen,
        power_share=AREA_KINDS[kind].power_share,
        loads=LOADS[loads],
        script=tuple(changes),
        step_s=min(AreaScenario.step_s, chosen.period_s),
        seed=seed,
        start_ns=start_ns,
    )
