from dataclasses import replace

import numpy as np
import pytest

from monitor.core.options import Options
from monitor.core.reading import IA, IM, PHASES, VA, VM, Channel, P, Q
from monitor.measurement.channels import UnusableError
from monitor.measurement.inference import infer_measurement_model
from simulators import Scenario, radial
from tests.support.truth import edited, only

SNAPSHOTS = list(Scenario(radial(6), snapshots=20))


def rows(snapshots, **options):
    snapshots = list(snapshots)
    metering = infer_measurement_model(snapshots, Options(**options))
    return np.array([metering.row(snapshot.values) for snapshot in snapshots])


def as_power(_, values):
    power = values[:, VM] * values[:, IM] * np.exp(1j * (values[:, VA] - values[:, IA]))
    values[:, P], values[:, Q], values[:, [IM, IA]] = power.real, power.imag, np.nan


def supply_positive(_, values):
    values[0, IA] += np.pi


def turning(number, values):
    values[:, [VA, IA]] += 0.7 * number


@pytest.mark.parametrize("change", [as_power, supply_positive, turning])
def test_the_same_grid_told_otherwise_gives_the_same_rows(change):
    np.testing.assert_allclose(rows(edited(SNAPSHOTS, change)), rows(SNAPSHOTS), atol=1e-8)


@pytest.mark.parametrize("order", [1, -1])
def test_three_phases_are_reduced_to_their_positive_sequence(order):
    channels = tuple(Channel(channel.bus, phase) for channel in SNAPSHOTS[0].channels for phase in PHASES)

    def unbalanced(snapshot):
        values = snapshot.values.repeat(3, axis=0)
        for magnitude, angle in ((VM, VA), (IM, IA)):
            turn = np.tile(np.exp(-order * 2j * np.pi / 3 * np.arange(3)), 6)
            phasor = values[:, magnitude] * np.exp(1j * values[:, angle]) * (turn + 0.02 * turn.conj() + 0.01)
            values[:, magnitude], values[:, angle] = abs(phasor), np.angle(phasor)
        return replace(snapshot, channels=channels, values=values)

    np.testing.assert_allclose(rows(map(unbalanced, SNAPSHOTS)), rows(SNAPSHOTS), atol=1e-8)


def test_the_root_is_found_from_the_power_balance():
    assert infer_measurement_model(list(only(SNAPSHOTS, "345012")), Options()).root_name == "0"


def test_with_no_head_meter_the_root_is_hidden():
    metering = infer_measurement_model(list(only(Scenario(radial(12), snapshots=20), "123456789")), Options())
    assert (metering.root, metering.root_name, metering.head_metered) == (9, "supply", False)


def test_voltages_alone_are_refused_with_the_fields_needed():
    def voltage_only(_, values):
        values[:, [IM, IA]] = np.nan

    with pytest.raises(UnusableError, match="p_w"):
        rows(edited(SNAPSHOTS, voltage_only))
