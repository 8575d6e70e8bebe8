import pytest

from tests.support.servers import Mosquitto, Peer

pytest.register_assert_rewrite("tests.scenarios.alerts.stories")


@pytest.fixture
def mosquitto(tmp_path):
    """A running broker, which the test may stop and start."""
    broker = Mosquitto(tmp_path)
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture
def connect():
    """Makes a Peer of the broker at an address."""
    peers = []

    def connect(address):
        peers.append(Peer(address))
        return peers[-1]

    yield connect
    for peer in peers:
        peer.close()
