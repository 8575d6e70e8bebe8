"""JSON as an HTTP answer."""

from starlette.responses import Response

from monitor.service.encoding import to_json


def json_answer(content: object, status: int = 200) -> Response:
    # Names are users' text: no browser may take them for a page.
    return Response(to_json(content), status, {"x-content-type-options": "nosniff"}, "application/json")
