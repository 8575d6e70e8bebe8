"""The daemon's connection to the broker: its session, its will, and what the log says of it."""

import logging
import ssl
import threading
from collections.abc import Callable, Sequence
from typing import Self

import msgspec
from paho.mqtt.client import Client, ConnectFlags
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from monitor.core.topics import encode_level
from monitor.service.config.settings import Config, Login
from monitor.service.logs import Throttle
from monitor.service.mqtt.io_thread import NetworkThread
from monitor.service.mqtt.message import Message
from monitor.service.mqtt.send_queue import Outgoing, SendQueue
from monitor.service.mqtt.topics import instance_topic
from monitor.service.outputs import Presence, to_json

log = logging.getLogger(__name__)

AT_LEAST_ONCE = 1
KEEPALIVE_S = 30
"""The broker publishes the last will after one and a half times this much silence."""
FAREWELL_S = 2.0
"""How long a shutdown waits for the broker, well inside the ten seconds that container runtimes allow."""
MOST_FILTERS = 8
"""In one SUBSCRIBE or UNSUBSCRIBE packet. AWS IoT takes no more."""


def new_client(client_id: str, login: Login, *, clean_session: bool, context: ssl.SSLContext | None = None) -> Client:
    """Ready to connect. A TLS `context` that is given spares reading the login's files again."""
    client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=clean_session)
    if login.tls:
        client.tls_set_context(context or login.tls.context())
    if login.username:
        client.username_pw_set(login.username, login.password.value if login.password else None)
    return client


class Link:
    """Subscribes with QoS 1 in a persistent session, and reconnects for as long as it is open.

    `receive` runs on the network thread, and its messages are acknowledged only when it has returned True.
    """

    def __init__(self, config: Config, receive: Callable[[list[Message]], bool]) -> None:
        self.connected = False
        """The broker has accepted the connection and answered the subscription, be it with a refusal."""
        self.subscribed = False
        self.connections = 0
        """How often the broker has accepted us. It may have lost its retained messages each time."""
        name, login = config.name, config.login
        self._broker, self._url, self._name, self._login = config.broker, config.broker_url, name, login
        self._filters: Sequence[str] = ()
        self._requests: dict[int | None, Sequence[str]] = {}
        """The filters in each unanswered packet of the latest subscription, the only one whose answers count."""
        self._refused: list[str] = []
        self._subscribing = threading.Lock()
        self._closing = False
        self._errors = Throttle(log)
        self._context = login.tls.context() if login.tls else None
        self._queue = SendQueue()
        self._client = self._new_client()
        self._thread = NetworkThread(self._next_client, receive, self._send, self._on_unreachable)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        if self._client.is_connected() and self.alive:
            self._announce()  # A clean disconnection cancels the will.
            self._queue.flush(FAREWELL_S)
        self._thread.stop(FAREWELL_S)

    @property
    def alive(self) -> bool:
        """False once the network thread has ended."""
        return self._thread.ident is None or self._thread.is_alive()

    @property
    def oversize_messages(self) -> int:
        """How many were dropped as too large for the broker."""
        return self._queue.dropped

    def publish(self, topic: str, content: msgspec.Struct, *, retain: bool = False) -> Outgoing:
        """Send as JSON, now or once the broker is back. What is retained goes after all that is not."""
        return self._put(Outgoing(topic, to_json(content), "state" if retain else "event"))

    def retain(self, topic: str, payload: bytes) -> Outgoing:
        """The same for a retained message that is encoded already."""
        return self._put(Outgoing(topic, payload, "state"))

    def retract(self, topic: str) -> Outgoing:
        """Have the broker drop what it retains under a topic."""
        return self.retain(topic, b"")

    def listen(self, filters: Sequence[str]) -> None:
        """Subscribe to these from now on, in place of those before. What was refused is asked for again."""
        with self._subscribing:
            before, self._filters = set(self._filters), filters
            if self._client.is_connected() and (before != set(filters) or not self.subscribed):
                self._subscribe()  # First, so that a grid that both cover has no gap.
                self._thread.wake()
        if stale := before.difference(filters):
            self.unsubscribe(sorted(stale))

    def unsubscribe(self, filters: Sequence[str]) -> None:
        """Take filters out of the persistent session."""
        for batch in _batches(filters):
            self._client.unsubscribe(list(batch))
        self._thread.wake()

    def _put(self, message: Outgoing) -> Outgoing:
        self._queue.put(message)
        self._thread.wake()
        return message

    def _new_client(self) -> Client:
        name = self._name
        client = new_client(f"gridmon-{encode_level(name)}", self._login, clean_session=False, context=self._context)
        client.will_set(instance_topic(name), to_json(Presence(name=name, online=False)), AT_LEAST_ONCE, retain=True)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_publish = lambda _client, _data, identifier, *_: self._queue.confirm(identifier)
        client.on_disconnect = self._on_disconnect
        client.connect_async(*self._broker, keepalive=KEEPALIVE_S)
        return client

    def _next_client(self) -> Client:
        """A client would repeat all that was not confirmed, even what the broker hung up on. So each is used once."""
        self._queue.connection_lost()
        with self._subscribing:
            self._client = self._new_client()
            return self._client

    def _send(self) -> None:
        if self.connected:  # Not earlier, or a hang-up over the subscription would be put down to a message.
            self._queue.send(
                lambda one: self._client.publish(one.topic, one.payload, AT_LEAST_ONCE, one.kind != "event").mid
            )

    def _announce(self) -> None:
        presence = Presence(name=self._name, online=not self._closing)
        self._put(Outgoing(instance_topic(self._name), to_json(presence), "presence"))

    def _on_unreachable(self, error: OSError) -> None:
        if isinstance(error, ssl.SSLCertVerificationError):
            cause = f"the certificate of the broker at {self._broker} is not trusted: {error.verify_message}"
        elif self._login.tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            cause = f"no TLS connection to the broker at {self._broker}: {error.strerror or error}"
        else:
            cause = f"cannot reach the broker at {self._broker}: {error.strerror or error}"
        self._errors.log(type(error).__name__, f"{cause.rstrip('.')}; retrying")

    def _on_connect(self, _client: Client, _data: object, flags: ConnectFlags, reason: ReasonCode, _: object) -> None:
        if reason.is_failure:
            user = f"as {self._login.username}" if self._login.username else "with no user name"
            self._errors.log("refused", f"the broker at {self._broker} refused the connection: {reason} ({user})")
            return
        if self.connections and not flags.session_present:
            log.warning("the broker did not keep our session: readings sent while we were apart are lost")
        self._announce()
        with self._subscribing:
            self._subscribe()

    def _subscribe(self) -> None:
        self._requests, self._refused = {}, []
        for batch in _batches(self._filters):
            _, request = self._client.subscribe([(topic, AT_LEAST_ONCE) for topic in batch])
            self._requests[request] = batch
        if not self._filters:  # A replica to which no grid has fallen.
            self._settle([])

    def _on_subscribe(self, _client: Client, _data: object, request: int, reasons: list[ReasonCode], _: object) -> None:
        with self._subscribing:
            if batch := self._requests.pop(request, None):
                self._refused += [topic for topic, code in zip(batch, reasons, strict=False) if code.is_failure]
                if not self._requests:
                    self._settle(self._refused)

    def _settle(self, refused: Sequence[str]) -> None:
        if not self.connected:
            self.connections += 1
        self.connected, self.subscribed = True, not refused
        if refused:
            more = f" and {len(refused) - 1} more" if len(refused) > 1 else ""
            log.error("the broker refused the subscription to %s%s; check its access rules", refused[0], more)
        else:
            log.info("subscribed at %s as %s", self._url, self._name)

    def _on_disconnect(self, _client: Client, _data: object, _flags: object, reason: ReasonCode, _: object) -> None:
        was_connected, self.connected, self.subscribed = self.connected, False, False
        if self._closing:
            return
        if was_connected:
            log.warning("lost the broker at %s; reconnecting", self._broker)
        else:
            # Under TLS 1.3 a broker judges the client's certificate only after the handshake, by hanging up.
            doubt = "does it accept our cert_file?" if self._login.tls else "is it an MQTT broker, and without TLS?"
            self._errors.log("refused", f"{self._broker} closed the connection ({reason}); {doubt}")


def _batches(filters: Sequence[str]) -> list[Sequence[str]]:
    return [filters[start : start + MOST_FILTERS] for start in range(0, len(filters), MOST_FILTERS)]
