"""The dashboard's routes. A grid is named in the query, as a browser would rewrite a path with a name like `..`."""

import sqlite3
import threading
from collections.abc import Mapping
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from monitor.service.http.dashboard.views import drawing_view, fleet_view, grid_view, model_around
from monitor.service.http.responses import json_answer
from monitor.service.mqtt.connection import Link
from monitor.service.pipeline.grid import GridPipeline
from monitor.service.store.history_db import HistoryDb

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


def dashboard_routes(pipelines: Mapping[str, GridPipeline], history: HistoryDb, link: Link) -> list[Route]:
    # SQLite serialises the calls on a connection, but Python would give two readers of one query the same statement.
    reading = threading.Lock()

    def fleet(request: Request) -> Response:
        reports = {grid: pipeline.report() for grid, pipeline in dict(pipelines).items()}
        return json_answer(fleet_view(reports, request.query_params.get("find", "")) | {"subscribed": link.subscribed})

    def grid(request: Request) -> Response:
        if (pipeline := pipelines.get(request.query_params.get("grid", ""))) is None:
            return _no_such_grid()
        return json_answer(grid_view(pipeline) | {"subscribed": link.subscribed})

    def drawing(request: Request) -> Response:
        query = request.query_params
        if (pipeline := pipelines.get(query.get("grid", ""))) is None:
            return _no_such_grid()
        report = pipeline.report()
        if (incident := query.get("before", query.get("after"))) is None:
            return json_answer(drawing_view(report.model))
        try:
            with reading:
                model = model_around(report, history, incident, before="before" in query)
        except sqlite3.Error as error:
            return json_answer({"error": f"The history cannot be read: {error}"}, 503)
        return json_answer(model and drawing_view(model))

    return [
        _file_route("/", STATIC / "index.html"),
        *(
            _file_route(f"/dashboard/{file.name}", file)
            for suffix in (".css", ".js", ".svg")
            for file in STATIC.glob(f"*{suffix}")
        ),
        Route("/dashboard/fleet", fleet),
        Route("/dashboard/grid", grid),
        Route("/dashboard/drawing", drawing),
    ]


def _no_such_grid() -> Response:
    return json_answer({"error": "This daemon watches no grid of that name."}, 404)


def _file_route(path: str, file: Path) -> Route:
    """Read at the start, so that an upgrade on disk does not put a new page before the old views."""
    content = file.read_bytes()
    return Route(path, lambda _: Response(content, headers=HEADERS, media_type=MEDIA_TYPES[file.suffix]))
