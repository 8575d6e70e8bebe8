"""The bench's stream as devices deliver it: late, in batches, in any order, with wrong clocks."""

import json
import random
from functools import cache

from msgspec.structs import replace

from monitor.core.clock import iso
from monitor.ingest.timestamps.parsing import parse_time
from monitor.service.mqtt.message import Message
from tests.service.store.bench import stream

PERIOD_NS = 900 * 10**9


@cache
def by_device():
    """For each topic, its readings."""
    devices = {}
    for topic, payload in (message for messages in stream() for message in messages):
        devices.setdefault(topic, []).append(json.loads(payload))
    return devices


def message(topic, readings):
    return Message(topic, json.dumps(readings).encode())


def singly(ticks, ahead=0):
    """A message for each reading, in time order, stamped so many periods `ahead`."""
    return [
        message(topic, readings[tick] | {"time": iso(parse_time(readings[tick]["time"]) + ahead * PERIOD_NS)})
        for tick in ticks
        for topic, readings in by_device().items()
    ]


def batches(size, seed, *, strays=0.0, together=False, one_by_one=False):
    """Each device sends `size` readings at its own moment or `together`. The share of `strays` is two batches late."""
    rng, sent = random.Random(seed), []
    for topic, readings in by_device().items():
        moment = 0 if together else rng.randrange(size)
        for stop in range(moment, len(readings) + size, size):
            batch, when = readings[max(0, stop - size) : stop], stop + 2 * size * (rng.random() < strays) + rng.random()
            sent.append((when, [message(topic, one) for one in batch] if one_by_one else [message(topic, batch)]))
    return [one for _, messages in sorted(sent, key=lambda entry: entry[0]) for one in messages]


def send(run, messages, at_once=6):
    """As a backlog with no pause in it, however slow the machine."""
    for start in range(0, len(messages), at_once):
        run.inbox.put([replace(one, timestamp=1e12) for one in messages[start : start + at_once]])
        run.step()


def changes(events):
    """What each incident came to, but for silences."""
    located = {one.id: one for one in events if one.state == "located"}
    first = {one.id: one for one in reversed(events) if one.kind not in ("model_ready", "data_stale")}
    last = [located.get(name, one) for name, one in reversed(first.items())]
    return sorted((one.onset, one.kind, one.opened, one.closed, one.cause) for one in last)


def rejected(run):
    return {reason: count for reason, count in run.pipeline.report().rejected.items() if count}
