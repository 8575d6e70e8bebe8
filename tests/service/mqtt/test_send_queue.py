import math

from monitor.service.mqtt.packet_limit import FIRST_RETRY_S, LOSSES
from monitor.service.mqtt.send_queue import Outgoing, SendQueue


class Broker:
    """Confirms in order, and hangs up on what is over its limit, or on any packet while it has `failures` left."""

    def __init__(self, limit=math.inf, failures=0):
        self.limit, self.failures, self.now_s = limit, failures, 0.0
        self.queue, self.taken, self.hang_ups = SendQueue(lambda: self.now_s), [], 0

    def put(self, topic, size, kind="state"):
        self.queue.put(Outgoing(topic, bytes(size - len(topic)), kind))

    def run(self):
        while sent := self._receive():
            for identifier, message in enumerate(sent):
                if message.size > self.limit or self.failures:
                    self.hang_ups, self.failures = self.hang_ups + 1, max(0, self.failures - 1)
                    self.queue.connection_lost()
                    break
                self.taken.append((message.topic, message.size))
                self.queue.confirm(identifier)

    def _receive(self):
        sent = []
        self.queue.send(lambda message: sent.append(message) or len(sent) - 1)
        return sent


def test_events_go_first_in_their_order_and_only_the_newest_state_follows():
    broker = Broker(failures=LOSSES - 1)
    broker.put("model", 500)
    broker.put("model", 600)
    for size in (30, 10, 20):
        broker.put("event", size, "event")
    broker.run()
    assert broker.taken == [("event", 30), ("event", 10), ("event", 20), ("model", 600)]


def test_losses_with_a_success_between_them_never_add_up():
    broker = Broker()
    for size in range(500, 510):
        broker.failures = LOSSES - 1
        broker.put("model", size)
        broker.run()
    assert (len(broker.taken), broker.queue.dropped) == (10, 0)


def test_what_a_failing_network_made_look_too_large_is_sent_later():
    broker = Broker(failures=LOSSES)
    broker.put("event", 400, "event")
    broker.put("model", 500)
    broker.run()
    assert (broker.taken, broker.queue.dropped) == ([], 2)
    broker.now_s += FIRST_RETRY_S
    broker.run()
    assert broker.taken == [("event", 400), ("model", 500)]


def test_a_fleet_of_oversize_models_costs_few_connections_and_each_retry_one():
    broker = Broker(limit=1000)
    for size in range(3000, 500, -100):
        broker.put(str(size), size)
    broker.run()
    assert [size for _, size in broker.taken] == [600, 700, 800, 900, 1000]
    for size in range(1100, 1080, -1):
        broker.put("1100", size)
        broker.run()
    assert (broker.hang_ups, broker.queue.dropped) == (LOSSES + 1, 40)
    for hang_ups in (1, 1, 2):
        broker.now_s += FIRST_RETRY_S
        broker.run()
        assert (broker.hang_ups, broker.queue.dropped) == (LOSSES + 1 + hang_ups, 40)
