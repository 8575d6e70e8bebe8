"""Meshed grids from angles and active power, in the DC model."""

import numpy as np
import pytest

from monitor.core.reading import FIELDS, VA, Channel, P, Snapshot
from monitor.network.kron import laplacian
from simulators import ends
from tests.support.truth import keys, learn, lines_of, replay

VOLTS, SIZE = 1e5, 40
RNG = np.random.default_rng(0)
PAIRS = {ends(str(k), str((k + 1) % SIZE)) for k in range(SIZE)} | {ends(str(k), str(k + 7)) for k in range(0, 30, 3)}
X_OHM = {pair: RNG.uniform(3, 20) for pair in sorted(PAIRS)}


def dc_flow(count, noise=0.0, outage=(), at=0):
    rng, channels = np.random.default_rng(1), tuple(Channel(str(bus)) for bus in range(SIZE))
    for number in range(count):
        lines = {pair: x for pair, x in X_OHM.items() if pair != outage or number < at}
        susceptance = laplacian(SIZE, np.array(list(lines), int), VOLTS**2 / np.array(list(lines.values())))
        values, watts = np.full((SIZE, len(FIELDS)), np.nan), 2e7 * rng.standard_normal(SIZE)
        values[:, P] = watts - watts.mean()
        values[:, VA] = -np.linalg.pinv(susceptance) @ values[:, P] + 0.3 * number + noise * rng.standard_normal(SIZE)
        yield Snapshot(number * 60 * 10**9, channels, values)


@pytest.mark.parametrize(("count", "noise"), [(15, 0), (25, 1e-6), (400, 1e-4)])
def test_auto_learns_the_mesh_and_its_reactances(count, noise):
    model = learn(dc_flow(count, noise), nominal_v=VOLTS)
    found = lines_of(model)
    assert (model.status, found.keys()) == ("identified", X_OHM.keys())
    assert all(line.r_ohm is None for line in model.lines)
    assert max(abs(found[pair].x_ohm / x - 1) for pair, x in X_OHM.items()) < 0.02


@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_an_outage_is_named_before_there_are_as_many_snapshots_as_buses(method, noise):
    events, model = replay(dc_flow(200, noise, ("10", "11"), at=33), nominal_v=VOLTS, method=method)
    assert [event.state for event in events] == ["detected", "located", "resolved"]
    assert (keys(events[1].opened), events[1].closed, events[1].time) == ((("10", "11"),), (), "1970-01-01T00:35:00Z")
    assert lines_of(model).keys() == X_OHM.keys() - {("10", "11")}


def test_without_any_voltage_it_asks_for_one():
    assert "nominal voltage" in learn(dc_flow(20)).warnings[0]
