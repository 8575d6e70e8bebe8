"""The shipped broker configuration, on a real Mosquitto."""

from contextlib import closing, contextmanager

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.deploy import stack
from tests.support.servers import Peer, eventually

READING = "gridmon/north/readings/7"


@contextmanager
def subscriber(address, user, **options):
    """The topics that a client hears from a subscription to everything."""
    client, heard, granted = Client(CallbackAPIVersion.VERSION2, **options), [], []
    client.on_message = lambda _, __, message: heard.append(message.topic)
    client.on_subscribe = lambda *_: granted.append(True)
    stack.login(user)(client)
    client.connect(*address)
    client.subscribe("gridmon/#", 1)
    client.loop_start()
    try:
        eventually(lambda: granted)
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


def send(address, user, topics):
    with closing(Peer(address, stack.login(user))) as peer:
        peer.send((topic, {}) for topic in topics)


def test_each_user_keeps_to_its_own_topics(tmp_path):
    events, status = "gridmon/north/events", "gridmon/north/status"
    with (
        stack.broker(tmp_path) as broker,
        subscriber(broker.tcp, "gridmon") as daemon,
        subscriber(broker.websockets, "viewer", transport="websockets") as browser,
    ):
        send(broker.tcp, "viewer", ["gridmon/north/snapshots", events])
        send(broker.tcp, "north-devices", ["gridmon/south/readings/7", events, READING])
        send(broker.tcp, "gridmon", [status])
        eventually(lambda: READING in daemon and status in browser)
        assert (daemon, browser) == ([READING], [status])


def test_a_client_with_no_login_is_refused(tmp_path):
    client, answers = Client(CallbackAPIVersion.VERSION2), []
    client.on_connect = lambda _, __, ___, reason, ____: answers.append(str(reason))
    with stack.broker(tmp_path) as broker:
        client.connect(*broker.tcp)
        eventually(lambda: (client.loop(0.1), answers)[1])
    assert answers == ["Not authorized"]


def test_a_long_queue_outlasts_a_restart_of_the_broker(tmp_path):
    session, count = {"client_id": "gridmon-compose", "clean_session": False}, 3000  # Thrice Mosquitto's default.
    with stack.broker(tmp_path) as broker:
        with subscriber(broker.tcp, "gridmon", **session):
            pass
        send(broker.tcp, "north-devices", [READING] * count)
        broker.process.terminate()
        broker.process.wait()
    with stack.broker(tmp_path) as broker, subscriber(broker.tcp, "gridmon", **session) as heard:
        eventually(lambda: len(heard) >= count)
        assert heard == [READING] * count
