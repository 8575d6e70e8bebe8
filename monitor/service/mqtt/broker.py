"""The embedded broker, for a daemon that is given none."""

import logging
import time
from typing import Self

import iotcore

from monitor.core.errors import InputError
from monitor.ingest.messages.native import MAX_MESSAGE_BYTES
from monitor.service.config.address import Address
from monitor.service.signals import children_deaf_to_interrupts

log = logging.getLogger(__name__)

MAX_PAYLOAD_BYTES = 16 * MAX_MESSAGE_BYTES
"""Above the daemon's own limit, as the daemon counts and logs what is too large, and the broker only hangs up."""
PATIENCE_S = 10.0
"""A broker on this machine that takes no subscription for so long has failed, even if its process lives."""


class EmbeddedBroker:
    """iotcore in a child process, which ends with its parent. It has one listener, at `address`."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._broker = iotcore.Broker(listen=address.host, port=address.port, max_payload_size=MAX_PAYLOAD_BYTES)
        self._served_at = 0.0

    def __enter__(self) -> Self:
        self._start()
        return self

    def __exit__(self, *_: object) -> None:
        self._broker.stop()

    def tend(self, *, serving: bool) -> None:
        """Start the broker afresh if it has died, or has not been `serving` for too long."""
        if serving:
            self._served_at = time.monotonic()
        elif not self._broker.is_running or time.monotonic() - self._served_at > PATIENCE_S:
            log.error("the embedded broker has failed; starting it again")
            self._broker.stop()
            self._start()

    def _start(self) -> None:
        try:
            with children_deaf_to_interrupts():
                self._broker.start()
        except OSError as error:
            raise InputError(
                f"the embedded broker cannot listen on {self._address}: the port is in use. "
                f'If a broker runs there, name it under [mqtt]: url = "mqtt://{self._address}"'
            ) from error
        self._served_at = time.monotonic()
        log.info("embedded broker at mqtt://%s", self._address)
