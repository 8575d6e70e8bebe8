"""What is believed of each meter before the readings are looked at: from the records, and from the last model."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.arrays import Index, Mask
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.core.reading import PHASES, Channel, Phase


class Prior(NamedTuple):
    """Each array has an entry for each channel, and −1 where nothing is believed."""

    bus: Index
    """Equal for the channels of a three-phase meter."""
    transformer: Index
    names: tuple[str, ...]
    on_record: Mask
    """Whether that transformer is the records', and not an earlier model's."""
    phase: Index
    trusted: Mask
    """Whether that phase is on record or was certain. Any other only keeps the letters from model to model."""
    labelled: Mask
    """Whether the readings themselves name it."""
    taken: frozenset[str]
    """The names that a transformer which is on no record must not get."""

    @classmethod
    def of(cls, channels: Sequence[Channel], options: Options, model: Model, moved: Collection[str] = ()) -> "Prior":
        """An earlier model stands in where there is no record, and for the meters that it has seen `moved`."""
        transformers = {record.bus: record.transformer for record in options.meters if record.transformer}
        phases = {record.bus: record.phase for record in options.meters if record.phase}
        taken, guessed = {*transformers.values(), *(channel.bus for channel in channels)}, dict[str, Phase]()
        on_record = np.array([channel.bus in transformers or channel.bus in moved for channel in channels])
        for bus in (bus for bus in model.buses if bus.assignment):
            assert bus.assignment
            if bus.transformer and (bus.id in moved or bus.id not in transformers):
                transformers[bus.id] = bus.transformer
            if bus.phase and (bus.id in moved or bus.id not in phases):
                (phases if bus.assignment.phase_certain else guessed)[bus.id] = bus.phase
        names = tuple(sorted(set(transformers.values())))
        number = {name: k for k, name in enumerate(names)}
        letters = [channel.phase or phases.get(channel.bus) or guessed.get(channel.bus) for channel in channels]
        return cls(
            bus=np.unique([channel.bus for channel in channels], return_inverse=True)[1],
            transformer=np.array(
                [number[name] if (name := transformers.get(x.bus)) else -1 for x in channels], np.intp
            ),
            names=names,
            on_record=on_record,
            phase=np.array([PHASES.index(letter) if letter else -1 for letter in letters], np.intp),
            trusted=np.array([bool(channel.phase or channel.bus in phases) for channel in channels]),
            labelled=np.array([channel.phase is not None for channel in channels]),
            taken=frozenset(taken | {*names}),
        )
