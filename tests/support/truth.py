"""Hold models and events against a simulated feeder."""

from dataclasses import replace

import numpy as np

from monitor.core.options import Options
from monitor.engine.batch import identify
from monitor.engine.tracker import GridTracker
from simulators import ends


def learn(snapshots, **options):
    return identify(snapshots, Options(**options))


def replay(snapshots, **options):
    """The alerts, and the last model."""
    tracker = GridTracker.new("north", Options(**options))
    events = [event for snapshot in snapshots for event in tracker.feed(snapshot)] + tracker.finish()
    return [event for event in events if event.kind != "model_ready"], tracker.model


def lines_of(model):
    return {ends(line.from_bus, line.to_bus): line for line in model.lines}


def keys(lines):
    return tuple(sorted(ends(*line) for line in lines))


def errors_in_deviations(model, feeder):
    """Each resistance's and reactance's error over its stated deviation."""
    found = lines_of(model)
    return np.array(
        [
            [(found[key].r_ohm - z.real) / found[key].r_std_ohm, (found[key].x_ohm - z.imag) / found[key].x_std_ohm]
            for key, z in feeder.lines.items()
        ]
    )


def edited(snapshots, change):
    """The snapshots after `change(number, values)` has written into a copy of each one's values."""
    for number, snapshot in enumerate(snapshots):
        values = snapshot.values.copy()
        change(number, values)
        yield replace(snapshot, values=values)


def only(snapshots, buses):
    """The snapshots as they would be with devices at these buses alone, in this order."""
    channels = places = None
    for snapshot in snapshots:
        if channels is None:
            places = [k for bus in buses for k, channel in enumerate(snapshot.channels) if channel.bus == bus]
            channels = tuple(snapshot.channels[k] for k in places)
        yield replace(snapshot, channels=channels, values=snapshot.values[places])
