"""A brief listen to a configuration's topics, beside any daemon that runs from it."""

import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from paho.mqtt.client import MQTTMessage
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from monitor.core.errors import InputError
from monitor.core.reading import Snapshot
from monitor.service.archive.archives import Archives
from monitor.service.config.settings import Config, GridConfig
from monitor.service.grid.intake import Intake
from monitor.service.mqtt.connection import KEEPALIVE_S, new_client
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.topics import filters_of, router

ANSWER_S = 10.0
"""For the broker to accept the connection and the subscription."""
POLL_S = 0.1
MAX_VALUES = 25_000_000
"""200 MB of snapshots, at which the listen ends early."""


@dataclass
class Heard:
    """What came for one grid."""

    snapshots: list[Snapshot] = field(default_factory=list)
    messages: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    """Counts, of the reasons that occurred."""
    examples: dict[str, str] = field(default_factory=dict)
    """For each of those reasons, the topic and the cause of the first."""


class _Listener:
    def __init__(self, config: Config) -> None:
        self._config, self._route = config, router(config)
        self._archives = Archives(None, None)
        self._grids = {grid: self._begin(grid, settings) for grid, settings in config.own_grids.items()}
        self.values = 0

    def take(self, packet: MQTTMessage) -> None:
        config, source = self._config, self._route(packet.topic)
        if source.grid not in self._grids:
            settings = config.own_settings(source.grid)
            if settings is None or len(self._grids) >= config.max_grids:
                return
            self._grids[source.grid] = self._begin(source.grid, settings)
        intake, heard = self._grids[source.grid]
        message = Message(packet.topic, bytes(packet.payload), packet.retain, arrival_ns=time.time_ns())
        snapshots = intake.take(message, source)
        heard.messages += 1
        heard.snapshots += snapshots
        self.values += sum(snapshot.values.size for snapshot in snapshots)
        intake.sequencer.archive.bound_memory()

    def finish(self) -> dict[str, Heard]:
        for intake, heard in self._grids.values():
            heard.snapshots += intake.sequencer.flush()
            heard.examples = intake.examples
            heard.rejected = {reason: count for reason, count in intake.rejected.items() if count}
        return {grid: heard for grid, (_, heard) in self._grids.items()}

    def _begin(self, grid: str, settings: GridConfig) -> tuple[Intake, Heard]:
        archive = self._archives.open(grid, self._archives.limits(settings.archive_days, settings.archive_mb))
        return Intake(settings, archive, quiet=True), Heard()


def listen(config: Config, seconds: float, subscribed: Callable[[], object] = lambda: None) -> dict[str, Heard]:
    """Each named grid and each that a pattern finds, as heard in this long or until Ctrl-C. Raises InputError.

    The session is clean and has a name of its own: taking the daemon's would cut it off and consume its queue.
    """
    listener, filters = _Listener(config), filters_of(config)
    if not filters:
        return {}
    client = new_client(f"gridmon-listen-{secrets.token_hex(4)}", config.login, clean_session=True)
    answers: list[ReasonCode] = []
    client.on_connect = lambda _client, _data, _flags, reason, _: answers.append(reason)
    client.on_subscribe = lambda _client, _data, _request, reasons, _: answers.extend(reasons)
    client.on_message = lambda _client, _data, packet: listener.take(packet)

    def run(for_s: float, until: Callable[[], bool]) -> bool:
        end_s = time.monotonic() + for_s
        while not until() and time.monotonic() < end_s:
            outcome = client.loop(POLL_S)
            if refusal := next((answer for answer in answers if answer.is_failure), None):
                raise InputError(f"the broker at {config.broker} refused the login or a subscription: {refusal}")
            if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS:
                raise InputError(f"the broker at {config.broker} closed the connection")
        return until()

    with ExitStack() as cleanup:
        try:
            client.connect(*config.broker, keepalive=KEEPALIVE_S)
        except OSError as error:
            advice = "; the embedded one runs only with `gridmon run`" if config.embedded else ""
            raise InputError(f"cannot reach the broker at {config.broker}: {error.strerror or error}{advice}") from None
        cleanup.callback(client.disconnect)
        client.subscribe([(one, 0) for one in filters])
        if not run(ANSWER_S, lambda: len(answers) > len(filters)):
            raise InputError(f"{config.broker} does not answer as an MQTT broker")
        subscribed()
        with suppress(KeyboardInterrupt):
            run(seconds, lambda: listener.values >= MAX_VALUES)
    return listener.finish()
