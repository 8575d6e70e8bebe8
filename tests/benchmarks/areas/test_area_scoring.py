from msgspec.structs import replace

from benchmarks.areas.scoring import score
from monitor.core.model import Assignment, Bus, Model
from simulators import area

TRUTH = area(40, 1).truth
SURE = Assignment(phase_certain=True, transformer_certain=True)
TURNED = dict(zip("abc", "bca", strict=True))
BUSES = [
    Bus(name, phase=TURNED[x.phase], transformer=f"x{x.transformer}", assignment=SURE)
    for name, x in TRUTH.meters.items()
]


def scored(buses):
    model = Model(grid="g", time=None, status="partial", method="auto", snapshots=0, root="supply", buses=tuple(buses))
    return score(model, TRUTH)


def test_other_letters_and_names_are_no_errors():
    found = scored(BUSES)
    assert (found["wrong_phases"], found["wrongly_certain"], found["certain"]) == (0, 0, 80)
    assert found["right_transformers"] == len(TRUTH.transformers)


def test_a_meter_in_the_wrong_place_spoils_two_transformers_and_is_wrongly_certain_twice():
    large = [bus for bus in BUSES if len(TRUTH.transformers[bus.transformer[1:]].meters) > 2]
    moved, host = large[0], next(bus for bus in large if bus.phase != large[0].phase)
    found = scored(replace(host, id=bus.id) if bus is moved else bus for bus in BUSES)
    assert (found["wrong_phases"], found["wrongly_certain"]) == (1, 2)
    assert found["right_transformers"] == len(TRUTH.transformers) - 2
