"""The daemon's HTTP side: metrics, health, read-only JSON and the dashboard."""

import base64
import hmac
import os
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

import uvicorn
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from monitor.core.errors import InputError
from monitor.service.config.address import Address
from monitor.service.config.credentials import Secret
from monitor.service.http.dashboard.pages import dashboard_routes
from monitor.service.http.metrics import Metrics
from monitor.service.http.responses import json_answer
from monitor.service.mqtt.connection import Link
from monitor.service.pipeline.grid import GridPipeline, Report
from monitor.service.status import status_of
from monitor.service.store.history_db import HistoryDb

SHUTDOWN_S = 1
"""How long a request in progress may hold up a shutdown."""
PROBES = HEALTHY, READY = "/-/healthy", "/-/ready"
"""They need no token: they tell nothing of any grid, and a supervisor should hold no secret."""

_VIEWS: dict[str, Callable[[Report], object]] = {
    "topology": lambda report: report.model,
    "status": status_of,
    "events": lambda report: report.events,
}


def application(
    pipelines: Mapping[str, GridPipeline], history: HistoryDb, link: Link, metrics: Metrics, token: Secret | None
) -> Starlette:
    """Every route is a plain function, which Starlette runs on a thread: one that waits for a grid blocks no other."""
    registry = CollectorRegistry()
    registry.register(metrics)
    ProcessCollector(registry=registry)

    def scrape(request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(registry), headers={"content-type": content_type})

    def healthy(_: Request) -> Response:
        return _verdict(link.alive, "healthy", "the network thread has ended")

    def ready(_: Request) -> Response:
        return _verdict(link.subscribed, "ready", "not subscribed at the broker")

    def view(request: Request) -> Response:
        grid, name = request.path_params["grid"], request.path_params["view"]
        if (pipeline := pipelines.get(grid)) is None:
            return json_answer({"error": "no such grid; /api/grids lists them"}, 404)
        if name not in _VIEWS:
            return json_answer({"error": f"a grid has {', '.join(_VIEWS)}"}, 404)
        return json_answer(_VIEWS[name](pipeline.report()))

    routes = [
        Route("/metrics", scrape),
        Route(HEALTHY, healthy),
        Route(READY, ready),
        Route("/api/grids", lambda _: json_answer(list(pipelines))),
        Route("/api/grids/{grid:path}/{view}", view),
        *dashboard_routes(pipelines, history, link),
    ]
    return Starlette(routes=routes, middleware=[Middleware(_guarded, token)] if token else [])


def _guarded(app: ASGIApp, token: Secret) -> ASGIApp:
    """Stands before all routes, so that a new one cannot be left open by mistake."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        presented = _presented(Headers(scope=scope).get("authorization", ""))
        if scope["path"] in PROBES or hmac.compare_digest(presented, token.value.encode()):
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


def _verdict(good: bool, yes: str, no: str) -> Response:
    return PlainTextResponse(f"{yes if good else no}\n", 200 if good else 503)


@contextmanager
def serving(app: Starlette, address: Address) -> Iterator[threading.Thread]:
    """Serve on a thread. The port is bound here first, as uvicorn would only log a failure."""
    config = uvicorn.Config(
        app, log_config=None, access_log=False, lifespan="off", ws="none", timeout_graceful_shutdown=SHUTDOWN_S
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
        return socket.create_server(address, family=socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise InputError(f"http.listen: cannot listen on {address}: {cause}") from error
