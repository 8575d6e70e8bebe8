"""One small simulated feeder at each stage of the engine, so that a stage can be tested by itself."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from monitor.core.options import Options
from monitor.detection.residuals import Predictor
from monitor.detection.threshold import ChiSquareThreshold
from monitor.engine.tracker import GridTracker
from monitor.estimation.imputation import PseudoMeasurements
from monitor.estimation.moments import Moments
from monitor.estimation.regression import regress
from monitor.measurement.inference import infer_measurement_model
from monitor.network.graph import Graph
from monitor.topology.job import Job
from monitor.topology.weighted_data import WeightedData
from simulators import Scenario, radial

FEEDER = radial(8)


@dataclass
class Stages:
    scenario: Scenario
    options: Options

    @cached_property
    def snapshots(self):
        return list(self.scenario)

    @cached_property
    def metering(self):
        return infer_measurement_model(self.snapshots, self.options)

    @cached_property
    def rows(self):
        return np.array([self.metering.row(snapshot.values) for snapshot in self.snapshots])

    @cached_property
    def moments(self):
        return Moments.of(self.metering.centred(self.rows))

    @cached_property
    def data(self):
        rows = self.metering.uncentred(self.moments.rows())
        return WeightedData.of(regress(self.metering, self.moments), rows, self.moments.count)

    @cached_property
    def outcome(self):
        return Job(self.metering, self.moments, self.options, GridTracker.new("north", self.options).model).run()

    @property
    def network(self):
        return self.outcome.estimate.network

    @property
    def true_graph(self):
        """Of a feeder that has a meter at every bus."""
        return Graph(len(self.metering.buses), 0, np.array(list(self.scenario.feeder.lines), int))

    def later(self, count, **changes):
        """The rows of the same devices on other days, with these changes to the scenario."""
        scenario = replace(self.scenario, snapshots=count, seed=self.scenario.seed + 1, **changes)
        return np.array([self.metering.row(snapshot.values) for snapshot in scenario])

    def detectors(self):
        """A fresh predictor, pseudo-measurements, and a threshold that has seen quiet rows."""
        threshold = ChiSquareThreshold(scatter=0, weight=500).at_rate(0.01, self.scenario.period_s)
        return Predictor.of(self.outcome, np.inf), PseudoMeasurements.of(self.metering, self.rows), threshold

    def checked(self, rows):
        predictor, pseudo, threshold = self.detectors()
        return [predictor.check(k * 900 * 10**9, pseudo.sample(row), pseudo, threshold) for k, row in enumerate(rows)]


def stages(feeder=FEEDER, snapshots=400, options=None, **settings):
    return Stages(Scenario(feeder, snapshots=snapshots, period_s=900, **settings), options or Options())


usual = cache(stages)
"""With PMUs of noise 1e-5 at every bus. Nothing in it may be written to."""


def ends_of(graph):
    return {frozenset(map(str, ends)) for ends in graph.ends.tolist()}


def true_ends(feeder):
    return set(map(frozenset, feeder.lines))
