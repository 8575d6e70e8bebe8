"""A meter's past under its replacement's name, and on its scale."""

from functools import partial

import numpy as np
import pytest

from monitor.core.clock import SECOND_NS
from monitor.core.errors import InputError
from monitor.core.reading import VM, Channel, P, Q, Reading
from monitor.ingest.row_arrays import widened
from monitor.service.archive.archives import Archives
from monitor.service.archive.replacement import carried_over, compared
from monitor.service.archive.table import merged
from simulators import Scenario, radial
from tests.support.archives import exchanged, of_bus, same, table_of, village

GAIN, AT = 1.003, 400


def holding(*tables):
    """An archive in memory, in which no segment has readings of two of the tables."""
    archives = Archives(None, None)
    archive = archives.open("north", archives.limits(400, 500))
    for table in tables:
        for time_ns, channel, values in table.rows[["time_ns", "channel", "values"]].tolist():
            archive.add(Reading(time_ns, table.channels[channel], tuple(values)))
        archive.seal()
    return archive


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("after", [24, 96])
def test_the_step_is_found_to_a_tenth_of_itself_despite_losses_skew_and_an_outage(seed, after):
    table, rng = table_of(exchanged(village(AT + after, 12, seed=seed), "h3", "n", AT, GAIN)), np.random.default_rng(0)
    table.rows["time_ns"] += rng.integers(20 * SECOND_NS, size=len(table.channels))[table.rows["channel"]]
    table.rows["values"][np.flatnonzero(table.of_channels(lambda channel: channel.bus == "n"))[:2], VM] = 0, 120
    gains, sentences = compared(holding(table.where(rng.random(len(table.rows)) > 0.02)), "h3", "n")
    assert gains == {"": pytest.approx(GAIN, abs=3e-4)}
    assert "are scaled by +0." in sentences[1]


def test_the_step_of_a_pmu_is_found():
    scenario = Scenario(radial(8), snapshots=AT + 50)
    gains, _ = compared(holding(table_of(exchanged(scenario, "3", "n", AT, GAIN))), "3", "n")
    assert gains == {"": pytest.approx(GAIN, abs=1e-4)}


@pytest.mark.parametrize(
    ("after", "gain", "others", "cause"),
    [(0, GAIN, True, "takes 16"), (96, 3**0.5, True, "reads +73%"), (96, GAIN, False, "do not give the step")],
)
def test_a_step_that_is_unknown_or_absurd_scales_nothing(after, gain, others, cause):
    table = table_of(exchanged(village(AT + after), "h3", "n", AT, gain))
    table = table.where(table.of_channels(lambda channel: others or channel.bus in ("h3", "n")))
    gains, sentences = compared(holding(table), "h3", "n")
    assert gains == {"": 1.0}
    assert cause in sentences[1]


def test_a_neighbour_is_not_taken_for_a_replacement():
    with pytest.raises(InputError, match="has reported beside 'h3' for 100%"):
        compared(holding(table_of(village(200))), "h3", "h4")


def test_the_new_meters_readings_stand_and_a_second_pass_changes_nothing():
    table = table_of(exchanged(village(AT + 96), "h3", "n", AT, GAIN, overlap=10))
    new = table.of_channels(lambda channel: channel.bus == "n")
    archive = holding(table.where(~new), table.where(new))
    edit = partial(carried_over, archive, "h3", "n", {"": 1.01})
    archive.amend(edit, after_ns=int(table.rows["time_ns"][len(new) // 2]))  # As if it had been killed halfway.
    archive.amend(edit)
    result = merged(archive.read())
    expected = [1.01 * of_bus(table, "h3")["values"][:AT, VM], of_bus(table, "n")["values"][:, VM]]
    assert of_bus(result, "n")["values"][:, VM] == pytest.approx(np.concatenate(expected))
    assert archive.count == 7 * (AT + 96)
    archive.amend(edit)
    assert same(merged(archive.read()), result)


def test_a_flow_toward_the_old_meter_is_renamed_and_not_scaled():
    table = table_of(village(4))
    table.channels[0] = Channel("h1", None, "h3")
    result = merged([carried_over(holding(table), "h3", "n", {"": 2.0}, merged([table]))])
    assert result.channels[0] == Channel("h1", None, "n")
    assert of_bus(result, "h1")["values"][:, VM].tolist() == of_bus(table, "h1")["values"][:, VM].tolist()


def test_meters_that_send_registers_are_compared_by_their_powers_and_keep_them():
    table = table_of(exchanged(village(AT + 96, 12), "h3", "n", AT, GAIN))
    rows = widened(table.rows, 10)
    for channel in range(len(table.channels)):
        own = np.flatnonzero(rows["channel"] == channel)
        rows["values"][own, 8:] = rows["values"][own, P : Q + 1].cumsum(axis=0) / 4
    rows["values"][:, P : Q + 1] = np.nan
    archive = holding(table._replace(rows=rows))
    gains, _ = compared(archive, "h3", "n")
    assert gains == {"": pytest.approx(compared(holding(table), "h3", "n")[0][""], abs=1e-5)}
    archive.amend(partial(carried_over, archive, "h3", "n", gains))
    assert np.isfinite(of_bus(merged(archive.read()), "n")["values"][:, 8]).sum() == AT + 96
