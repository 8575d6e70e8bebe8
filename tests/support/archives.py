"""Archives on disk, and simulated readings to fill them with."""

import numpy as np

from monitor.core.reading import VM, Snapshot
from monitor.ingest.row_arrays import ROW
from monitor.service.archive.archives import Archives
from monitor.service.archive.table import Table, merged
from monitor.service.store.folder import StorageErrors
from simulators import Homes, Scenario, SmartMeters, low_voltage


def village(snapshots, houses=6, **settings):
    settings = {"period_s": 900, "loads": Homes(), "devices": SmartMeters()} | settings
    return Scenario(low_voltage(houses), snapshots=snapshots, **settings)


def exchanged(snapshots, old, new, at, gain, overlap=0):
    """From snapshot `at` on, `new` reports in place of `old`, which goes on for `overlap` more."""
    for number, one in enumerate(snapshots):
        channels, values = one.channels, one.values
        theirs = np.array([channel.bus == old for channel in channels])
        if number >= at:
            channels += tuple(channel._replace(bus=new) for channel in channels if channel.bus == old)
            values = np.vstack([values, values[theirs]])
            values[len(theirs) :, VM] *= gain
            if number >= at + overlap:
                values[np.flatnonzero(theirs)] = np.nan
        yield Snapshot(one.time_ns, channels, values)


def table_of(snapshots):
    tables = []
    for one in snapshots:
        rows = np.empty(len(one.channels), ROW)
        rows["time_ns"], rows["channel"], rows["values"] = one.time_ns, range(len(rows)), one.values
        tables.append(Table(rows[~np.isnan(one.values).all(axis=1)], list(one.channels)))
    return merged(tables)


def archive_at(state_dir, grid="north", *, days=400, megabytes=500, writing=False):
    archives = Archives(state_dir, StorageErrors() if writing else None)
    return archives.open(grid, archives.limits(days, megabytes))


def stored(state_dir, grid="north"):
    return merged(archive_at(state_dir, grid).read())


def of_bus(table, bus):
    return table.rows[table.of_channels(lambda channel: channel.bus == bus)]


def same(one, other):
    places = all(np.array_equal(one.rows[name], other.rows[name]) for name in ("time_ns", "channel"))
    values = places and np.allclose(one.rows["values"], other.rows["values"], rtol=1e-10, atol=0, equal_nan=True)
    return one.channels == other.channels and values
