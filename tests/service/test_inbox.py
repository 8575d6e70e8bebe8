import threading
from types import SimpleNamespace

from monitor.service.inbox import MESSAGE_OVERHEAD_BYTES, Inbox
from tests.servers import eventually


def filling(count):
    inbox = Inbox(capacity_bytes=10 * MESSAGE_OVERHEAD_BYTES)
    messages = [SimpleNamespace(payload=b"", number=number) for number in range(count)]
    sender = threading.Thread(target=lambda: [inbox.put(message) for message in messages], daemon=True)
    sender.start()
    return inbox, messages, sender


def test_a_full_inbox_holds_the_sender_and_drops_nothing():
    inbox, messages, sender = filling(30)
    for start in (0, 10, 20):
        eventually(lambda: len(inbox) >= 10)
        assert sender.is_alive()
        assert inbox.drain() == messages[start : start + 10]


def test_closing_frees_the_sender():
    inbox, messages, sender = filling(30)
    inbox.close()
    eventually(lambda: not sender.is_alive())
    assert inbox.drain() == messages
