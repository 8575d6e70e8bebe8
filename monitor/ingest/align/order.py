"""Keeps snapshots' channels in one order, though they come from aligners that met them in different ones."""

from dataclasses import replace

import numpy as np

from monitor.core.reading import FIELDS, Channel, Snapshot


class ChannelOrder:
    """`channels` only grows at its end, by a channel that has a value."""

    def __init__(self, channels: tuple[Channel, ...] = ()) -> None:
        self.channels = channels
        self._given: tuple[Channel, ...] = ()
        self._places = np.zeros(0, np.intp)
        """Of each of the `_given` channels, or -1."""

    def conformed(self, snapshot: Snapshot) -> Snapshot:
        given = snapshot.channels
        if given is self.channels:
            return snapshot
        if given is not self._given or not np.isnan(snapshot.values[self._places < 0]).all():
            known, reporting = set(self.channels), np.flatnonzero(~np.isnan(snapshot.values).all(axis=1))
            if joining := [given[at] for at in reporting.tolist() if given[at] not in known]:
                self.channels = (*self.channels, *joining)
            if given == self.channels:
                self.channels = given
                return snapshot
            place = {channel: at for at, channel in enumerate(self.channels)}
            self._given, self._places = given, np.array([place.get(channel, -1) for channel in given], np.intp)
        values = np.full((len(self.channels) + 1, len(FIELDS)), np.nan)
        values[self._places] = snapshot.values
        offsets_s = None
        if snapshot.offsets_s is not None:
            offsets_s = np.zeros((len(values), 2))
            offsets_s[self._places] = snapshot.offsets_s
            offsets_s = offsets_s[:-1]
        return replace(snapshot, channels=self.channels, values=values[:-1], offsets_s=offsets_s)
