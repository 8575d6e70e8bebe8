"""Carries one C37.118.2 stream to the broker. Either connection may fail and return without the other."""

import asyncio
import logging
import math
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import closing

import aiomqtt
import msgspec

from monitor.core.reading import FIELDS, Reading
from monitor.core.topics import snapshots_topic
from monitor.ingest.c37118.frames import command_frame
from monitor.ingest.c37118.naming import Names
from monitor.ingest.c37118.session import Session
from monitor.service.config.address import Address
from monitor.service.config.settings import Config
from monitor.service.logs import Throttle
from monitor.service.mqtt.connection import AT_LEAST_ONCE, FAREWELL_S, KEEPALIVE_S
from monitor.service.mqtt.io_thread import FIRST_RETRY_S, LONGEST_RETRY_S, MOST_READ_BYTES

log = logging.getLogger(__name__)

PATIENCE_S, PATIENCE_PERIODS = 10.0, 3
"""A device that sends no usable frame for the longer of these is called again: a cut cable closes no socket."""
MAX_WAITING_READINGS = 100_000
"""What is kept while the broker is away: a minute of 33 buses at 50 frames a second."""
READINGS_PER_MESSAGE = 300
"""At most, when catching up. Even with the longest names they stay under the daemon's limit for a message."""
STOP_POLL_S = 0.1


class Bridge:
    """Publishes the stream `idcode` of the device at `source` as readings of `grid`, on the broker of `config`."""

    def __init__(
        self, config: Config, grid: str, source: Address, idcode: int, names: Names, *, cfg3: bool = False
    ) -> None:
        self._config, self._topic = config, snapshots_topic(grid)
        self._source, self._idcode, self._names, self._cfg3 = source, idcode, names, cfg3
        self._waiting: asyncio.Queue[Reading] = asyncio.Queue(MAX_WAITING_READINGS)
        self._unconfirmed: list[Reading] = []
        self._errors = Throttle(log)

    async def run(self, stop_requested: Callable[[], bool]) -> None:
        """Until asked to stop. What has been read by then gets a moment to reach the broker."""
        async with asyncio.TaskGroup() as tasks:
            reading = tasks.create_task(self._persist(f"the device at {self._source}", self._read))
            sending = tasks.create_task(self._persist(f"the broker at {self._config.broker}", self._send))
            while not stop_requested():
                await asyncio.sleep(STOP_POLL_S)
            reading.cancel()
            try:
                await asyncio.wait_for(self._waiting.join(), FAREWELL_S)
            except TimeoutError:
                log.warning("%d readings did not reach the broker", self._waiting.qsize() + len(self._unconfirmed))
            # Python 3.11's `wait_for`, which aiomqtt uses, can swallow a cancellation.
            while sending.cancel():
                await asyncio.wait([sending], timeout=STOP_POLL_S)

    async def _persist(self, peer: str, converse: Callable[[Callable[[], None]], Awaitable[None]]) -> None:
        """Converse again and again, with a pause that doubles until the conversation says that it works."""
        pause_s = FIRST_RETRY_S

        def works() -> None:
            nonlocal pause_s
            pause_s = FIRST_RETRY_S

        while True:
            try:
                await converse(works)
            except (OSError, aiomqtt.MqttError) as error:
                cause = os.strerror(error.errno) if isinstance(error, ConnectionError) and error.errno else str(error)
                self._errors.log(peer + type(error).__name__, f"{peer}: {cause or 'no answer'}; retrying")
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_RETRY_S)

    async def _read(self, works: Callable[[], None]) -> None:
        async with asyncio.timeout(PATIENCE_S):
            reader, writer = await asyncio.open_connection(*self._source)
        session = Session(
            self._idcode, self._names, lambda news: log.info("%s", news), self._errors.log, cfg3=self._cfg3
        )
        clock = asyncio.get_running_loop().time
        heard = clock()
        with closing(writer):
            while True:
                while session.commands:
                    writer.write(command_frame(session.commands.pop(0), self._idcode, int(time.time())))
                frames = session.frames
                for reading in session.feed(await self._receive(reader, session, heard)):
                    if self._waiting.full():
                        self._errors.log("full", "the broker is behind; not reading from the device until it is not")
                    await self._waiting.put(reading)
                if session.frames > frames:
                    heard = clock()
                    works()

    async def _receive(self, reader: asyncio.StreamReader, session: Session, heard: float) -> bytes:
        period_s = session.configuration.period_s if session.configuration else 0
        patience_s = max(PATIENCE_S, PATIENCE_PERIODS * period_s)
        frame_3 = ", and has it a configuration frame 3" if self._cfg3 else ""
        doubt = "" if session.configuration else f" (is {self._idcode} its IDCODE{frame_3}?)"
        try:
            async with asyncio.timeout_at(heard + patience_s):
                data = await reader.read(MOST_READ_BYTES)
        except TimeoutError:
            raise TimeoutError(f"no usable frame for {patience_s:g} s{doubt}") from None
        if not data:
            raise ConnectionError(f"it closed the connection{doubt}")
        return data

    async def _send(self, works: Callable[[], None]) -> None:
        login, batch = self._config.login, self._unconfirmed
        try:
            tls = login.tls.context() if login.tls else None
        except ValueError as error:  # The files were sound at the start, and may be in the middle of a renewal.
            raise OSError(str(error)) from error
        async with aiomqtt.Client(
            *self._config.broker,
            username=login.username,
            password=login.password.value if login.password else None,
            tls_context=tls,
            keepalive=KEEPALIVE_S,
        ) as client:
            log.info("publishing on %s at %s", self._topic, self._config.broker_url)
            while True:
                if not batch:
                    batch.append(await self._waiting.get())
                while len(batch) < READINGS_PER_MESSAGE and not self._waiting.empty():
                    batch.append(self._waiting.get_nowait())
                await client.publish(self._topic, msgspec.json.encode(list(map(_entry, batch))), AT_LEAST_ONCE)
                for _ in batch:
                    self._waiting.task_done()
                batch.clear()
                works()


def _entry(reading: Reading) -> dict[str, object]:
    place = {key: name for key, name in reading.channel._asdict().items() if name}
    values = {field: value for field, value in zip(FIELDS, reading.values, strict=True) if not math.isnan(value)}
    return {"time": reading.time_ns, **place, **values}
