"""The named kinds of metering and of load, which the tests, `gridmon simulate` and the benchmarks share."""

from dataclasses import replace
from typing import Any, NamedTuple

from monitor.core.errors import InputError
from simulators.grids.streets import PEAK_DROP, low_voltage, on_trunk
from simulators.metered.homes import HomeLoads
from simulators.metered.metering import Metering
from simulators.metered.scenario import StreetScenario

THREE_PHASE_PEAK_DROP = PEAK_DROP / 2
"""Cars and showers load three phases unevenly. With thinner mains a year's lowest voltage is far below any limit."""


class MeteringKind(NamedTuple):
    metering: Metering
    trunk: bool = False
    """Whether the meters sit on the trunk, with no service cables."""


KINDS = {
    "means": MeteringKind(Metering()),
    "energy": MeteringKind(Metering(power="energy", lost=0.02)),
    "registers": MeteringKind(
        Metering(power="register", voltage_period_s=600, step_v=1, rows="voltage-apart", lost=0.02)
    ),
    "import-export": MeteringKind(
        Metering(
            power="register",
            import_export=True,
            rows="fields-apart",
            lost=0.02,
            rollover_share=0.05,
            reset_share=0.02,
            replaced_share=0.02,
        )
    ),
    "spot-voltage": MeteringKind(Metering(voltage="spot", power="energy")),
    "own-instant": MeteringKind(Metering(period_s=300, voltage="spot", power="spot", own_instant=True)),
    "hourly": MeteringKind(Metering(period_s=3600, power="energy", reactive=False)),
    "wrong-clocks": MeteringKind(Metering(clock_error_s=120, hours_off_share=0.05, start_stamped_share=1 / 3)),
    "drifting-clocks": MeteringKind(Metering(clock_error_s=20, drift_s_per_day=3)),
    "trailing-voltage": MeteringKind(Metering(period_s=60, voltage="spot", power="spot", voltage_lag_s=20)),
    "half-metered": MeteringKind(Metering(metered_share=0.5)),
    "half-metered-no-head": MeteringKind(Metering(metered_share=0.5, head=False)),
    "trunk": MeteringKind(Metering(), trunk=True),
    "reversed": MeteringKind(Metering(reversed_share=0.01)),
    "voltage-only": MeteringKind(Metering(period_s=600, power="none", lost=0.2)),
}
LOADS = {
    "steady": HomeLoads(),
    "changing": HomeLoads(seasonal_ratio=3, season_days=91.25, new_car_share=0.1, empty_share=0.02),
    "idle-at-first": HomeLoads(idle_days=7),
}


def street(
    kind: str = "means",
    *,
    houses: int = 55,
    days: float = 30,
    seed: int = 0,
    three_phase: bool = True,
    loads: str = "steady",
    trunk: bool = False,
    **metering: Any,
) -> StreetScenario:
    """A random street with one of `KINDS` and one of `LOADS`. Further keywords replace fields of its `Metering`.

    With one seed, all kinds have the same homes and the same supply.
    """
    for name, known in ((kind, KINDS), (loads, LOADS)):
        if name not in known:
            raise InputError(f"{name} is none of {', '.join(known)}")
    generate = on_trunk if trunk or KINDS[kind].trunk else low_voltage
    peak_drop = THREE_PHASE_PEAK_DROP if three_phase else PEAK_DROP
    feeder = generate(houses, seed=seed, three_phase=three_phase, peak_drop=peak_drop)
    return StreetScenario(
        feeder, days=days, metering=replace(KINDS[kind].metering, **metering), loads=LOADS[loads], seed=seed
    )
