"""Every route is a plain function, which Starlette runs on a thread: one that waits for a grid blocks no other."""

import sqlite3
import threading
from collections.abc import Callable, Mapping
from pathlib import Path

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.exposition import choose_encoder
from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from monitor.service.grid.pipeline import GridPipeline
from monitor.service.http.area_views import Focus, transformers_view
from monitor.service.http.dashboard import View, concerned_buses, drawing_view, fleet_view, grid_view, model_around
from monitor.service.http.health import Health
from monitor.service.http.metrics import Metrics
from monitor.service.mqtt.connection import Link
from monitor.service.outputs import Report, status_of, to_json
from monitor.service.store.history_db import HistoryDb

PROBES = HEALTHY, READY = "/-/healthy", "/-/ready"
"""They need no token: they tell nothing of any grid, and a supervisor should hold no secret."""
STATIC = Path(__file__).with_name("static")
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
HEADERS = {
    # With trusted types required and none allowed, the browser itself refuses to parse any text as markup.
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}

_VIEWS: dict[str, Callable[[Report], object]] = {
    "topology": lambda report: report.model,
    "status": status_of,
    "events": lambda report: report.events,
}


def api_routes(pipelines: Mapping[str, GridPipeline], link: Link, health: Health, metrics: Metrics) -> list[Route]:
    """Metrics, health and read-only JSON."""
    registry = CollectorRegistry()
    registry.register(metrics)
    ProcessCollector(registry=registry)

    def scrape(request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(registry), headers={"content-type": content_type})

    def view(request: Request) -> Response:
        grid, name = request.path_params["grid"], request.path_params["view"]
        if (pipeline := pipelines.get(grid)) is None:
            return _json({"error": "no such grid; /api/grids lists them"}, 404)
        if name not in _VIEWS:
            return _json({"error": f"a grid has {', '.join(_VIEWS)}"}, 404)
        return _json(_VIEWS[name](health.report(pipeline)))

    return [
        Route("/metrics", scrape),
        Route(HEALTHY, lambda _: _probe("healthy", [] if link.alive else ["the network thread has ended"])),
        Route(READY, lambda _: _probe("ready", health.obstacles())),
        Route("/api/grids", lambda _: _json(list(pipelines))),
        Route("/api/grids/{grid:path}/{view}", view),
    ]


def dashboard_routes(
    pipelines: Mapping[str, GridPipeline], history: HistoryDb, link: Link, health: Health
) -> list[Route]:
    """A grid is named in the query, as a browser would rewrite a path with a name like `..`."""
    # SQLite serialises the calls on a connection, but Python would give two readers of one query the same statement.
    reading = threading.Lock()

    def page(view: View, *, catching_up: bool) -> Response:
        daemon = {"subscribed": link.subscribed, "storage_faults": health.storage_faults(), "catching_up": catching_up}
        return _json(view | daemon)

    def fleet(request: Request) -> Response:
        reports = health.reports()
        view = fleet_view(reports, request.query_params.get("find", ""))
        return page(view, catching_up=any(report.catching_up for report in reports.values()))

    def grid(_: QueryParams, pipeline: GridPipeline, report: Report) -> Response:
        return page(grid_view(pipeline, report), catching_up=report.catching_up)

    def drawing(query: QueryParams, _: GridPipeline, report: Report) -> Response:
        focus = Focus(query.get("transformer"), query.get("bus"))
        if (incident := query.get("before", query.get("after"))) is None:
            return _json(drawing_view(report.model, focus))
        try:
            with reading:
                model = model_around(report, history, incident, before="before" in query)
        except sqlite3.Error as error:
            return _json({"error": f"The history cannot be read: {error}"}, 503)
        return _json(model and drawing_view(model, focus))

    def transformers(query: QueryParams, _: GridPipeline, report: Report) -> Response:
        return _json(transformers_view(report.model, query.get("find", ""), concerned_buses(report)))

    assets = [file for file in STATIC.iterdir() if file.suffix in (".css", ".js", ".svg")]
    return [
        _file_route("/", STATIC / "index.html"),
        *(_file_route(f"/dashboard/{file.name}", file) for file in assets),
        Route("/dashboard/fleet", fleet),
        _grid_route("/dashboard/grid", grid, pipelines, health),
        _grid_route("/dashboard/drawing", drawing, pipelines, health),
        _grid_route("/dashboard/transformers", transformers, pipelines, health),
    ]


def _grid_route(
    path: str,
    view: Callable[[QueryParams, GridPipeline, Report], Response],
    pipelines: Mapping[str, GridPipeline],
    health: Health,
) -> Route:
    def answer(request: Request) -> Response:
        if (pipeline := pipelines.get(request.query_params.get("grid", ""))) is None:
            return _json({"error": "This daemon watches no grid of that name."}, 404)
        return view(request.query_params, pipeline, health.report(pipeline))

    return Route(path, answer)


def _file_route(path: str, file: Path) -> Route:
    """Read at the start, so that an upgrade on disk does not put a new page before the old views."""
    content = file.read_bytes()
    return Route(path, lambda _: Response(content, headers=HEADERS, media_type=MEDIA_TYPES[file.suffix]))


def _probe(good: str, obstacles: list[str]) -> Response:
    return PlainTextResponse(f"{'; '.join(obstacles) or good}\n", 503 if obstacles else 200)


def _json(content: object, status: int = 200) -> Response:
    # Names are users' text: no browser may take them for a page.
    return Response(to_json(content), status, {"x-content-type-options": "nosniff"}, "application/json")
