import threading

import pytest

from monitor.service.mqtt.message import Message
from monitor.service.pipeline.inbox import MESSAGE_OVERHEAD_BYTES, Inbox
from monitor.service.store.storage import opened
from tests.support.servers import eventually

MESSAGES = [Message("", b"", timestamp=number) for number in range(30)]


@pytest.fixture
def filling():
    with opened(None) as storage:
        inbox, taken = Inbox(storage, capacity_bytes=10 * MESSAGE_OVERHEAD_BYTES), []
        sender = threading.Thread(target=lambda: taken.extend(inbox.put([one]) for one in MESSAGES), daemon=True)
        sender.start()
        yield inbox, sender, taken


def test_a_full_inbox_holds_the_sender_and_drops_nothing(filling):
    inbox, sender, _ = filling
    for start in (0, 10, 20):
        eventually(lambda: len(inbox) >= 10)
        assert sender.is_alive()
        assert inbox.drain() == MESSAGES[start : start + 10]


def test_closing_frees_the_sender_and_leaves_the_rest_unacknowledged(filling):
    inbox, sender, taken = filling
    eventually(lambda: len(inbox) >= 10)
    inbox.close()
    eventually(lambda: not sender.is_alive())
    assert inbox.drain() == MESSAGES[:10]
    assert taken == [True] * 10 + [False] * 20
