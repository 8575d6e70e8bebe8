"""Serves the routes on a thread, behind the token if there is one."""

import asyncio
import base64
import hmac
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from monitor.core.errors import InputError
from monitor.service.config.address import Address
from monitor.service.config.credentials import Secret
from monitor.service.http.routes import PROBES

SHUTDOWN_S = 1
"""How long a request in progress may hold up a shutdown."""
REQUEST_S = 10.0
"""For a whole request to arrive, however it trickles in. One fits into a few packets, so this allows for lost ones."""


class _Connection(H11Protocol):
    """Uvicorn's own time-out runs only between requests, and the first byte of the next one ends it."""

    _timer: asyncio.TimerHandle

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._timer = self.loop.call_later(REQUEST_S, self._close_if_incomplete)

    def on_response_complete(self) -> None:
        self._timer.cancel()
        self._timer = self.loop.call_later(REQUEST_S, self._close_if_incomplete)
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._timer.cancel()
        super().connection_lost(exc)

    def _close_if_incomplete(self) -> None:
        if self.cycle is None or self.cycle.response_complete or self.cycle.more_body:
            self.transport.close()


@contextmanager
def serving(
    routes: list[Route], address: Address, token: Secret | None, admin_token: Secret | None = None
) -> Iterator[threading.Thread]:
    """Serve on a thread. The port is bound here first, as uvicorn would only log a failure."""
    readers = [one.value.encode() for one in (token, admin_token) if one]
    app = Starlette(routes=routes, middleware=[Middleware(_guarded, readers)] if token else [])
    config = uvicorn.Config(
        app,
        http=_Connection,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=SHUTDOWN_S,
    )
    server = uvicorn.Server(config)
    with _listener(address) as listener:
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        thread.start()
        try:
            yield thread
        finally:
            server.should_exit = True
            thread.join()


def _listener(address: Address) -> socket.socket:
    try:
        return address.listen()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise InputError(f"http.listen: cannot listen on {address}: {cause}") from error


def _guarded(app: ASGIApp, tokens: list[bytes]) -> ASGIApp:
    """Stands before all routes, so that a new one cannot be left open by mistake."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        presented = _presented(Headers(scope=scope).get("authorization", ""))
        if scope["path"] in PROBES or any(hmac.compare_digest(presented, token) for token in tokens):
            await app(scope, receive, send)
        else:
            # On this challenge a browser asks its user, and then sends the answer with each request of the page.
            refusal = PlainTextResponse("a token is needed\n", 401, {"www-authenticate": 'Basic realm="gridmon"'})
            await refusal(scope, receive, send)

    return guard


def _presented(authorization: str) -> bytes:
    """A bearer token, or the password of basic authentication with any user name."""
    match authorization.split():
        case [scheme, token] if scheme.lower() == "bearer":
            return token.encode()
        case [scheme, pair] if scheme.lower() == "basic":
            with suppress(ValueError):
                return base64.b64decode(pair).partition(b":")[2]
    return b""
