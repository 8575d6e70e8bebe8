"""The routes that change something. They only queue a request, and so never wait for a grid."""

import hmac
from collections.abc import Callable, Mapping
from pathlib import Path

import msgspec
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from monitor.core.errors import InputError
from monitor.service.admin import backup
from monitor.service.admin.operations import Answer, Backup, Forget, Relearn, Replace
from monitor.service.admin.request_queue import RequestQueue
from monitor.service.config.credentials import ADMIN_TOKEN_VARIABLE, Secret
from monitor.service.outputs import to_json

MAX_BODY_BYTES = 16 << 10
"""Room for three names of the greatest length, with every character escaped."""
MAX_WAITING = 100
"""Requests that wait. A script that sends more is told to slow down, and cannot fill the memory or the disk."""

Offered = Relearn | Forget | Replace | Backup
OFFERED: Mapping[str, type[Offered]] = {"relearn": Relearn, "forget": Forget, "replace": Replace, "backup": Backup}


def admin_routes(queue: RequestQueue, token: Secret | None, state_dir: Path | None) -> list[Route]:
    """Names are in the body, as a client would rewrite a path with a name like `..`."""

    def accept(kind: type[Offered], body: bytes) -> Response:
        try:
            operation: Offered = msgspec.json.decode(body, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            fields = ", ".join(kind.__struct_fields__)
            raise InputError(f"the body must be a JSON object of {fields}: {error}") from error
        if isinstance(operation, Backup):
            backup.named(state_dir, operation.name or "")
        if len(queue.waiting()) >= MAX_WAITING:
            return _json({"error": f"{MAX_WAITING} requests are waiting already"}, 429)
        request = queue.add(operation)
        return _json(Answer(request, "pending"), 202, location=f"/api/requests/{request}")

    def posted(name: str) -> Route:
        async def endpoint(request: Request) -> Response:
            if refusal := _refusal(request.headers.get("authorization", ""), token):
                return refusal
            if (body := await _body(request)) is None:
                return _json({"error": f"the body must have at most {MAX_BODY_BYTES:,} bytes"}, 413, connection="close")
            return await run_in_threadpool(_explained, lambda: accept(OFFERED[name], body))

        return Route(f"/api/{name}", endpoint, methods=["POST"])

    def state(request: str) -> Response:
        answer = queue.answer(request)
        return _json(answer) if answer else _json({"error": "no such request, or it is from before a restart"}, 404)

    polled = Route("/api/requests/{id}", lambda request: _explained(lambda: state(request.path_params["id"])))
    return [*map(posted, OFFERED), polled]


def _refusal(authorization: str, token: Secret | None) -> Response | None:
    """Only a bearer token counts: a browser sends its stored login with a form that another site has made."""
    if token is None:
        cause = f"these routes are off, as the daemon has neither http.admin_token_file nor {ADMIN_TOKEN_VARIABLE}"
        return _json({"error": cause}, 403)
    match authorization.split():
        case [scheme, given] if scheme.lower() == "bearer" and hmac.compare_digest(
            given.encode(), token.value.encode()
        ):
            return None
        case []:
            return _json({"error": "the admin token is needed"}, 401, **{"www-authenticate": "Bearer"})
    return _json({"error": "this takes the admin token, as Authorization: Bearer TOKEN"}, 403)


async def _body(request: Request) -> bytes | None:
    """None if it is too long, or never ends."""
    body = b""
    try:
        async for chunk in request.stream():
            if len(body := body + chunk) > MAX_BODY_BYTES:
                return None
    except ClientDisconnect:
        return None
    return body


def _explained(respond: Callable[[], Response]) -> Response:
    try:
        return respond()
    except InputError as error:
        return _json({"error": str(error)}, 400)
    except OSError as error:
        return _json({"error": f"the requests' folder cannot be used: {error.strerror}"}, 503)


def _json(content: object, status: int = 200, /, **headers: str) -> Response:
    return Response(to_json(content), status, {"x-content-type-options": "nosniff", **headers}, "application/json")
