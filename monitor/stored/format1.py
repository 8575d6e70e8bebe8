"""Reads a checkpoint of format 1, which was the first release's object graph, as the plain data of format 2.

None, booleans, numbers, text and bytes stood for themselves, and anything else was a list that began with the name of
its kind. Those lists were numbered as they ended, and `["=", number]` was the same object again.
"""

import ast
from collections import Counter
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from monitor.core.reading import FIELDS
from monitor.stored.settings import canonical

Plain = dict[str, Any]

_RENAMED = {
    "Layout": {"physics": "kind", "seat": "meter_bus"},
    "Line": {"from_bus": "from", "to_bus": "to"},
    "Moments": {"steps": "step_gram", "fills": "imputation_cov"},
    "Inheritance": {"layout": "measurements"},
    "Mended": {"freedom": "dof", "fill": "imputation"},
    "Checked": {"mended": "imputed"},
    "Noise": {"memory": "rho", "reach": "mask"},
    "Regression": {"layout": "measurements", "stray": "has_unmetered_load"},
    "Circuit": {"layout": "measurements", "stray": "has_unmetered_load", "slack": "prior_std"}
    | {"cable": "charging_shares", "untaught_ohm": "max_std_ohm"},
    "Learned": {"seen": "earlier_topologies"},
    "Guesser": {"swing": "spread"},
    "Supply": {"silent": "missed", "dark": "off", "unsure": "boundary_unsure"},
    "Creep": {"old": "baseline", "mark": "last_moved", "since": "moved_at", "told": "reported"},
    "Alarm": {"next_look": "next_test"},
    "Watch": {"calm": "consecutive_fits"},
    "Controls": {"seen": "since_step"},
    "History": {"_classed": "counted_incidents", "_counted": "counted_changes"},
}
"""The fields that format 2 has under another name. It ignores those that it has no use for."""
_TUPLES = ("Channel", "Reading", "Fill", "Sample")
_NEVER = -(1 << 40)
"""A tick long before any other."""


def checkpoint(body: msgspec.Raw, encode: Callable[[Plain], bytes]) -> Plain:
    saved = _plain(msgspec.msgpack.decode(body))
    aligner, (_, period_s, lateness_s, zone_and_sources) = saved["aligner"], saved["settings"]
    held = [(held["clock"], held["readings"]) for held in aligner["held_by_channel"].values()]
    return {
        **saved,
        "settings": canonical(period_s, lateness_s, *_from_repr(ast.parse(zone_and_sources, mode="eval").body)),
        "grid": encode(_grid(_plain(msgspec.msgpack.decode(saved["tracker"])[1]))),
        "alignment": aligner | {"held": held, "timeline": _timeline(aligner["timeline"])},
        "clocks": saved["local_time"] | saved["offsets"],
        "unrecorded": [(record, None) if "id" in record else (None, record) for record in saved["unrecorded"]],
        "counters": saved["history"] | {key: saved[key] for key in ("rejected", "reconstructions", "reconstruction_s")},
    }


def _timeline(timeline: Plain | None) -> Plain | None:
    """Each channel that was expected is due at every tick, and on it. Its first field stands for all."""
    if timeline is None:
        return None
    slots = {
        tick: [(slot["stamps"][channel[0]], channel, values) for channel, values in slot["rows"].items()]
        for tick, slot in timeline["slots"].items()
    }
    channels, closed = sorted({*timeline["expected"], *timeline["newest"]}, key=str), timeline["closed"]
    last, stride = np.full((2, len(channels), len(FIELDS)), np.array([_NEVER, 1])[:, None, None])
    last[:, 0] = [
        min(timeline["newest"].get(one, -1), closed) if one in timeline["expected"] else _NEVER for one in channels
    ]
    cadence = {"last": last, "stride": stride, "shortest": stride, "steps": 0 * stride, "tick": closed}
    return timeline | {"slots": slots, "offsets_ns": dict.fromkeys(channels, 0), "cadence": cadence}


def _plain(root: Any) -> Any:
    """Objects become dicts of their fields, and collections become tuples."""
    made: list[Any] = []

    def value(node: Any) -> Any:
        if type(node) is not list:
            return node
        if node[0] == "=":
            return made[node[1]]
        made.append(whole := _whole(node[0], node[1:], value))
        return whole

    return value(root)


def _whole(name: str, parts: list[Any], value: Callable[[Any], Any]) -> Any:
    match name, parts:
        case "array", [dtype, shape, order, data]:
            return np.frombuffer(data, dtype).reshape(shape, order=order)
        case "scalar", [dtype, data]:
            return np.frombuffer(data, dtype)[0].item()
        case "csr_array", [shape, arrays]:
            return shape, *map(value, arrays)
        case "dict" | "Counter", [pairs]:
            return {value(key): value(member) for key, member in pairs}
        case _, [*_, list(members)]:
            return tuple(map(value, members))
    names = _RENAMED.get(name, {}) | {"_held": "held_by_channel"}
    fields = {names.get(field, field.lstrip("_")): value(member) for field, member in parts[0].items()}
    if name == "Moments":
        fields["imputation_cov"] = np.asarray(fields["imputation_cov"])
    return tuple(fields.values()) if name in _TUPLES else fields


def _from_repr(node: ast.expr) -> Any:
    """The zone and the sources were stored as their `repr`. Nothing in it is run."""
    if isinstance(node, ast.Call):
        fields = {keyword.arg: _from_repr(keyword.value) for keyword in node.keywords}
        return fields.get("key", fields)  # a time zone stands as its name
    return [_from_repr(member) for member in node.elts] if isinstance(node, ast.Tuple) else ast.literal_eval(node)


def _grid(tracker: Plain) -> Plain:
    log, backlog, watch, stale = (tracker[key] for key in ("logbook", "backlog", "watch", "staleness"))
    waits = {incident["id"]: "readings" for incident in (*stale["incidents"], stale["whole"]) if incident}
    waits |= {incident["id"]: "clock" for incident in tracker["clocks"]["incidents"].values()}
    best = next((status for status in ("identified", "partial") if status in tracker["announced"]), "learning")
    incidents = {"onsets": Counter(log["stamps"]), "announced": best, "operated": log["operated"]}
    incidents |= {"last_ns": stale["last_ns"].tolist(), "missed": stale["missed"].tolist()}
    incidents |= {"last_gap": stale["habit"].tolist()}
    pending = {"refit_at": tracker["next_count"], "unmodelled_a": tracker["roster"]["unplaced_a"]}
    pending |= {"wanted": backlog["wanted"], "refusals": backlog["refusals"], "job": _job(tracker["request"])}
    if watch:
        follower, faulty = watch["follower"], watch["follower"]["screening"]["devices"]["faulty"]
        buses, drift = follower["window"]["layout"]["buses"], follower["drift"]
        drifts = [one | {"incident": one["incident"] and one["incident"]["id"]} for one in drift["creeping"].values()]
        incidents |= {"drifts": drifts, "baselines": list(drift["resting"].values())}
        incidents |= {"without_supply": [buses[bus] for bus in watch["dead"]], "learned_snapshots": follower["count"]}
        waits |= {one["incident"]: "rest" for one in drifts} | {one["id"]: "fit" for one in watch["settling"]}
        waits |= {one["incident"]["id"]: "device" for one in faulty.values()}
        pending |= _pending(watch) | {"recovering": {bus: (one["sound"], one["last"]) for bus, one in faulty.items()}}
    incidents["open"] = [{"event": one, "waits_for": waits.get(key, "location")} for key, one in log["open"].items()]
    return {
        "options": msgspec.json.encode(tracker["options"]).decode(),
        "model": tracker["model"],
        "snapshots": tracker["count"],
        "time_ns": log["now_ns"],
        "channels": backlog["snapshots"][-1]["channels"] if backlog["snapshots"] else (),
        "backlog": backlog["snapshots"],
        "backlog_carried": backlog["inheritance"],
        "learned": watch and _learned(watch["follower"]),
        "incidents": incidents,
        "pending": pending,
    }


def _learned(follower: Plain) -> Plain:
    screening, window, learned = follower["screening"], follower["window"], follower["learned"]
    forecast = screening["forecast"]
    return {
        "measurements": window["layout"],
        "network": learned and _network(learned | {"circuit": forecast["model"]}),
        "regression": _gaussian(forecast["second_opinion" if learned else "model"]),
        "blocks": window["covariance"]["blocks"],
        "window": forecast["window"],
        "carried": window["inheritance"],
        "remapped": window["inherited"],
        "count_before_change": window["carried"],
        "block": forecast["block"],
        "statistics": screening["guesser"] | screening["supply"],
        "noise_level": screening["gauge"],
        "settings": screening["controls"]["settings"],
    }


def _pending(watch: Plain) -> Plain:
    follower, alarm, inquiry = watch["follower"], watch["alarm"], watch["inquiry"] or {"since": ()}
    screening, covariance = follower["screening"], follower["window"]["covariance"]
    forecast, named = screening["forecast"], alarm | watch | inquiry | screening["controls"] | screening["supply"]
    return {
        "rows": covariance["batch"],
        "imputations": covariance["fills"],
        "last_row": covariance["last"],
        **{key: forecast[key] for key in ("batch", "innovations", "last_bad")},
        "runs": {line: [byte / 30 - 4 for byte in run] for line, run in follower["drift"]["runs"].items()},
        "drifting_lines": forecast["restless"],
        **{key: named[key] for key in ("held", "recent", "since")},
        "supply_changed": watch["unsupplied"],
        "correctable": _network(watch["amendable"]),
        "bad_runs": alarm["streaks"],
        "deenergized": screening["supply"]["dead"],
        **{name: value for name, value in named.items() if isinstance(value, int | float)},
    }


def _job(request: Plain | None) -> Plain | None:
    """Without its result, if it had one: the job is run again."""
    if request is None:
        return None
    job = request["job"]
    return request | {
        "measurements": job["layout"],
        "moments": None if request["covers"] else job["data"],
        "options": msgspec.json.encode(job["options"]).decode(),
        "model": job["model"],
        "previous": _network(job["previous"]),
        "check_stationarity": job["choosy"],
        "carried": job["inheritance"],
    }


def _gaussian(model: Plain | None) -> Plain | None:
    return model and model | model["belief"] | model["noise"]


def _network(learned: Plain | None) -> Plain | None:
    if learned is None or (circuit := _gaussian(learned["circuit"])) is None:
        return None
    names = learned["names"]
    lines, dead = [(names[a], names[b]) for a, b in circuit["ends"].tolist()], [names[bus] for bus in learned["dead"]]
    return learned | circuit | {"lines": lines, "without_supply": dead}
