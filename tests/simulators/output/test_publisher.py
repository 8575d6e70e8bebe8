import asyncio
import json

import aiomqtt
import pytest
from click.testing import CliRunner

from monitor.cli import main
from monitor.service.config.address import free_addresses
from monitor.service.mqtt.broker import EmbeddedBroker
from simulators import Scenario, radial, street
from simulators.output.publisher import publish
from simulators.output.recording import readings

SCENARIO = Scenario(radial(12), snapshots=5)
READINGS = [readings(snapshot) for snapshot in SCENARIO]


@pytest.fixture(scope="module")
def broker():
    (address,) = free_addresses(1)
    with EmbeddedBroker(address):
        yield address


def heard(broker, count, send):
    """The first messages that a subscriber gets while `send` runs, as topic and content."""

    async def listen():
        async with asyncio.timeout(60), aiomqtt.Client(*broker) as subscriber, aiomqtt.Client(*broker) as client:
            await subscriber.subscribe("gridmon/#", qos=1)
            await send(client)
            return [await anext(subscriber.messages) for _ in range(count)]

    return [(message.topic.value, json.loads(message.payload)) for message in asyncio.run(listen())]


@pytest.mark.parametrize("rate_hz", [None, 200])
def test_whole_snapshots_arrive_in_order(broker, rate_hz):
    messages = heard(broker, 5, lambda client: publish(client, "a/b", SCENARIO, rate_hz=rate_hz))
    assert messages == [("gridmon/a%2Fb/snapshots", snapshot) for snapshot in READINGS]


def test_the_command_publishes_each_device_on_its_own_topic(broker):
    arguments = f"simulate --feeder 12 --snapshots 5 --broker mqtt://{broker} --grid north --per-device"
    messages = heard(broker, 60, lambda _: asyncio.to_thread(CliRunner().invoke, main, arguments))
    found = [content | {"bus": topic.removeprefix("gridmon/north/readings/")} for topic, content in messages]
    assert found == [reading for snapshot in READINGS for reading in snapshot]


def test_the_command_publishes_a_street_s_readings_with_their_own_stamps(broker):
    rows = [row for rows in street("own-instant", houses=3, days=0.01).readings().by_stamp() for row in rows]
    arguments = (
        f"simulate --houses 3 --phases 3 --metering own-instant --days 0.01 --broker mqtt://{broker} --per-device"
    )
    messages = heard(broker, len(rows), lambda _: asyncio.to_thread(CliRunner().invoke, main, arguments))
    assert [content | {"bus": topic.rsplit("/", 1)[1]} for topic, content in messages] == rows
    assert len({row["time"] for row in rows}) > 9


def test_a_lost_connection_is_an_error(broker):
    async def publish_too_late():
        async with aiomqtt.Client(*broker) as client:
            pass
        await publish(client, "north", SCENARIO, per_device=True)

    with pytest.raises(aiomqtt.MqttError):
        asyncio.run(publish_too_late())
