import pytest

from monitor.core.errors import InputError
from simulators import Switching, ieee33


def test_ieee33_has_59_transfers_and_each_leaves_a_supplied_tree():
    feeder = ieee33()
    transfers = feeder.transfers()
    assert len(set(transfers)) == 59
    for transfer in transfers:
        after = feeder.switched(transfer)
        assert len(after.lines) == len(after.parents()) == 32
        assert after.switched(transfer.undone()) == feeder


def test_a_line_is_the_same_from_either_end():
    assert Switching(opened=[("10", "9")]) == Switching(opened=[("9", "10")])


def test_a_tie_to_a_dead_bus_is_no_transfer():
    feeder = ieee33().switched(Switching(opened=[("1", "2")]))
    assert feeder.transfers() == []


def test_every_impossible_operation_is_named():
    with pytest.raises(InputError) as caught:
        ieee33().switched(Switching(opened=[("7", "20")], closed=[("1", "2"), ("3", "9")]))
    assert caught.value.problems == (
        "cannot open line 7-20: it is open already",
        "cannot close line 1-2: it is closed already",
        "cannot close line 3-9: there is no such line; the open ties are 7-20, 8-14, 11-21, 17-32, 24-28",
    )
