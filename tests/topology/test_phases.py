from monitor.core.options import Options
from monitor.core.reading import PHASES
from monitor.topology.phases import with_phases
from simulators import Homes, SmartMeters, low_voltage
from tests.support.estimators import stages

FEEDER = low_voltage(12, three_phase=True)


def phases(before, **devices):
    grid = stages(FEEDER, 1000, Options(phases=3), loads=Homes(), devices=SmartMeters(**devices))
    metering, unsure = with_phases(grid.metering, grid.moments, before)
    assert not unsure.any()
    found = {metering.buses[bus]: PHASES[phase] for bus, phase in zip(metering.meter_bus, metering.phase, strict=True)}
    return {bus: found[bus] for bus in FEEDER.phases}


def test_the_head_meter_s_labels_give_the_letters():
    assert phases({}) == FEEDER.phases


def test_with_no_labels_the_letters_follow_the_last_model_s():
    turned = {bus: (PHASES.index(phase) + 1) % 3 for bus, phase in FEEDER.phases.items()}
    assert phases(turned, head=False) == {bus: PHASES[phase] for bus, phase in turned.items()}
