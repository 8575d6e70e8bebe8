"""A grid's settings as canonical JSON, which names no class and has one spelling for each meaning."""

import json
from typing import Any


def canonical(period_s: float | None, lateness_s: float | None, time_zone: str | None, sources: Any) -> str:
    """Of how readings are read. What is unset is left out, so that a new setting changes nothing until it is used.

    >>> canonical(900.0, None, "UTC", [{"topic": "a/#", "lagging": False}])
    '{"period_s": 900.0, "sources": [{"topic": "a/#"}], "time_zone": "UTC"}'
    """
    settings = {"period_s": period_s, "lateness_s": lateness_s, "time_zone": time_zone, "sources": sources}
    return json.dumps(_set_only(settings), sort_keys=True)


def _set_only(value: Any) -> Any:
    if isinstance(value, dict):
        members = ((key, _set_only(member)) for key, member in value.items())
        return {key: member for key, member in members if member is not False and member not in (None, [], {})}
    if isinstance(value, list | tuple):
        return [_set_only(member) for member in value]
    return float(value) if type(value) is int else value
