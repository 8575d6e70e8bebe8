"""Small streets of smart meters as snapshots, and what can happen to their readings."""

from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.metering.running import recorded
from monitor.core.clock import DAY_S, SECOND_NS
from monitor.core.reading import VM, P, Q
from monitor.engine.tracker import GridTracker
from monitor.ingest.recording import read_snapshots
from monitor.ingest.timestamps.parsing import parse_time
from simulators import street
from simulators.scenario import START_NS

DAY_NS = DAY_S * SECOND_NS
ONSET = 7.3
"""The day on which things happen, when a model has been learned and refitted."""


@cache
def scenario(fault=None, *, kind="half-metered", days=16, seed=1, day=ONSET, **more):
    quiet = street(kind, houses=12, days=days, seed=seed, **more)
    return quiet.with_fault(fault, day=day) if fault else quiet


def snapshots_of(simulated):
    with recorded(simulated) as path, path.open("rb") as stream:
        return list(read_snapshots(stream, name=path.name, reject=lambda _: None))


@cache
def snapshots(fault=None, **settings):
    return snapshots_of(scenario(fault, **settings))


def day_of(time):
    """Of a snapshot, or of an event's time or onset."""
    return ((parse_time(time) if isinstance(time, str) else time.time_ns) - START_NS) / DAY_NS


def between(stream, start, stop=np.inf):
    return [one for one in stream if start < day_of(one) <= stop]


def repaired(fault, until, **settings):
    """The homes draw the same with the fault and without."""
    return between(snapshots(fault, **settings), -1, until) + between(snapshots(**settings), until)


def edited(stream, buses, start, stop, edit):
    """`edit` is given the number of a snapshot and the rows of these buses, and returns their values."""
    found = list(stream)
    for number, one in enumerate(stream):
        if start < day_of(one) <= stop:
            values, rows = one.values.copy(), [k for k, channel in enumerate(one.channels) if channel.bus in buses]
            values[rows] = edit(number, rows)
            found[number] = replace(one, values=values)
    return found


def scaled(stream, buses, start, stop, *, volts=1, power=1):
    factors = np.ones(stream[0].values.shape[1])
    factors[VM], factors[[P, Q]] = volts, power
    return edited(stream, buses, start, stop, lambda number, rows: stream[number].values[rows] * factors)


def frozen(stream, buses, start, stop):
    return edited(stream, buses, start, stop, lambda _, rows: between(stream, start)[0].values[rows])


def delayed(stream, buses, start, stop, periods):
    return edited(stream, buses, start, stop, lambda number, rows: stream[number - periods].values[rows])


def silent(stream, buses, start, stop=np.inf):
    return edited(stream, buses, start, stop, lambda *_: np.nan)


def joining(stream, bus, day):
    """The bus's channels come last, and only from that day on."""
    known = stream[-1].channels
    order = sorted(range(len(known)), key=lambda k: known[k].bus == bus)
    whole = tuple(known[k] for k in order)
    first = tuple(channel for channel in whole if channel.bus != bus)
    return [
        replace(
            one, channels=(channels := whole if day_of(one) > day else first), values=one.values[order][: len(channels)]
        )
        for one in stream
    ]


def stamped_ahead(stream, start, stop, days):
    ahead_ns = round(days * DAY_NS)
    return [replace(one, time_ns=one.time_ns + ahead_ns * (start < day_of(one) <= stop)) for one in stream]


def watched(stream, options=None, tracker=None):
    """The tracker after the stream, and for each incident its events. That a model is ready is none."""
    tracker, incidents = tracker or GridTracker.new("north", options or scenario().options), {}
    for event in (event for one in stream for event in tracker.feed(one)):
        if event.kind != "model_ready":
            incidents.setdefault(event.id, []).append(event)
    return tracker, list(incidents.values())
