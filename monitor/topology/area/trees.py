"""The tree of a small part of an area, as a job: that of one transformer's meters, or that of the trunk's zones."""

from dataclasses import dataclass

import numpy as np
from msgspec import structs

from monitor.core.model import Model
from monitor.core.options import Options
from monitor.estimation.regression import min_rows
from monitor.measurement.channels import UnusableError
from monitor.measurement.timing.history import History
from monitor.topology.radial.data import MeterData
from monitor.topology.radial.estimate import RadialEstimate
from monitor.topology.radial.learning import learn_tree
from monitor.topology.radial.timing import with_timing


@dataclass(frozen=True, eq=False)
class TreeJob:
    history: History
    """Its channels name their phases, if there are several."""
    like: Model
    """The same part of the last model, whose junctions keep their names."""

    def run(self) -> Model | None:
        """None if the readings show no lines."""
        options = Options(phases=3 if any(channel.phase for channel in self.history.channels) else 1)
        try:
            data = MeterData.of(self.history, options, self.like)
            if len(data.aligned.ends_s) < min_rows(data.metering) or not data.shows_lines:
                return None
            found, choice = learn_tree(data, self.like, None)
            model = RadialEstimate.of(found, data.unsure_phases, data.approximation(choice)).model(self.like)
        except (UnusableError, np.linalg.LinAlgError):
            return None
        buses = with_timing(model.buses, data.channels, data.aligned.time_base, float(data.aligned.ends_s[-1]))
        return structs.replace(model, buses=buses)
