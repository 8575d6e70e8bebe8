from dataclasses import replace

import numpy as np

from monitor.core.reading import Channel, Snapshot
from monitor.ingest.align.order import ChannelOrder


def snapshot(**values):
    return Snapshot(0, tuple(map(Channel, values)), np.array([[value] * 6 for value in values.values()], float))


def test_channels_keep_their_places_and_only_those_with_a_value_join():
    order = ChannelOrder((Channel("b"), Channel("gone"), Channel("a")))
    first = order.conformed(snapshot(a=1, b=2, mute=np.nan))
    second = order.conformed(snapshot(a=1, b=2, new=3))
    np.testing.assert_equal([first.values[:, 0], second.values[:, 0]], [[2, np.nan, 1], [2, np.nan, 1, 3]])
    assert [channel.bus for channel in second.channels] == ["b", "gone", "a", "new"]


def test_a_snapshot_in_that_order_is_not_copied():
    order, given = ChannelOrder(), snapshot(a=1, b=2)
    assert order.conformed(given) is given


def test_the_stamps_follow_their_channels():
    given = replace(snapshot(a=1, b=2), offsets_s=np.array([[1.0, 2.0], [3.0, 4.0]]))
    found = ChannelOrder((Channel("b"), Channel("gone"), Channel("a"))).conformed(given)
    assert found.offsets_s.tolist() == [[3, 4], [0, 0], [1, 2]]
