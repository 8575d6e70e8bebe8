"""Readings as smart meters send them: fields apart, at several periods, at each meter's own minute, and as energy."""

import json
import math
import random
from collections import Counter

import numpy as np

from monitor.core.reading import READING_FIELDS, VM, Channel, P, Reading, width_for
from monitor.ingest.align.aligner import Aligner
from monitor.ingest.row_arrays import as_rows
from monitor.service.mqtt.message import Message

SECOND, MINUTE = 10**9, 60 * 10**9
START = 1_772_409_600 * SECOND


def reading(minute, bus, **fields):
    values = [math.nan] * width_for(max(map(READING_FIELDS.index, fields)))
    for name, value in fields.items():
        values[READING_FIELDS.index(name)] = float(value)
    return Reading(START + round(minute * MINUTE), Channel(bus), tuple(values))


def fields_of(one):
    return {name: value for name, value in zip(READING_FIELDS, one.values, strict=False) if not math.isnan(value)}


def message(one):
    return Message(
        f"gridmon/north/readings/{one.channel.bus}", json.dumps({"time": one.time_ns} | fields_of(one)).encode()
    )


def street(seed, reports, *, meters=8, minutes=3000, spread=0, jitter=0, lost=0.0):
    """`reports(meter)` gives the period in minutes and the fields of each of a meter's messages.

    Each meter's stamps lie up to `spread` minutes after the period's start. A voltage or a power is its own minute,
    and a register rises by 1 kW.
    """
    rng, readings = random.Random(seed), []
    for meter in range(meters):
        offset = rng.uniform(0, spread)
        for period, names in reports(meter):
            for start in range(0, minutes, period):
                minute = round(60 * (start + offset + 10 + rng.uniform(-jitter, jitter))) / 60
                fields = {name: 1e6 + minute / 0.06 if "register" in name else minute for name in names.split()}
                if rng.random() >= lost:
                    readings.append(reading(minute, f"m{meter}", **fields))
    return sorted(readings, key=lambda one: one.time_ns)


STREETS = {
    "apart": {"reports": lambda _: [(15, "vm_v"), (15, "p_w"), (15, "q_var")]},
    "apart by seconds": {"reports": lambda _: [(15, "vm_v"), (15, "p_w q_var")], "jitter": 0.2},
    "10 and 15": {"reports": lambda _: [(10, "vm_v"), (15, "p_w")]},
    "registers": {"reports": lambda _: [(10, "vm_v"), (15, "register_import_wh"), (15, "register_varh")]},
    "15, 30 and 60": {"reports": lambda meter: [((15, 30, 60, 60)[meter % 4], "vm_v p_w")]},
    "own minute": {"reports": lambda _: [(5, "vm_v p_w")], "spread": 4.6, "jitter": 0.1, "meters": 20, "minutes": 1500},
    "own minute, mixed": {"reports": lambda meter: [((15, 30)[meter % 2], "vm_v p_w")], "spread": 14, "jitter": 0.1},
}


def aligned(readings, *, at_once=False, **options):
    """The snapshots, the reasons for what was rejected, and the aligner."""
    reasons = Counter()
    aligner = Aligner(reject=lambda rejection: reasons.update([rejection.reason]), **options)
    if at_once:
        places = {channel: at for at, channel in enumerate(dict.fromkeys(one.channel for one in readings))}
        snapshots = list(aligner.add_rows(as_rows(readings, places), list(places)))
    else:
        snapshots = [snapshot for one in readings for snapshot in aligner.add(one)]
    return snapshots + aligner.flush(), reasons, aligner


def stamped(snapshots, column):
    """Each voltage or power by its bus and its own stamp in minutes."""
    found = {}
    for one in snapshots:
        offsets_s = np.zeros(len(one.channels)) if one.offsets_s is None else one.offsets_s[:, (VM, P).index(column)]
        for channel, value, offset_s in zip(one.channels, one.values[:, column].tolist(), offsets_s, strict=True):
            if math.isnan(value):
                assert offset_s == 0
            else:
                found[channel.bus, round((one.time_ns - START) / MINUTE + float(offset_s) / 60, 6)] = value
    return found


def contents(snapshots):
    """All that the snapshots hold, whatever the order of their channels."""
    return [(one.time_ns, stamped([one], VM), stamped([one], P)) for one in snapshots]
