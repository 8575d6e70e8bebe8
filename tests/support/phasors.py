"""Measurements for the methods that estimate an admittance matrix, and the truth to hold them against."""

from dataclasses import replace

import numpy as np

from monitor.core.options import Options, Tuning
from monitor.estimation.moments import Moments
from monitor.estimation.regression import regress
from monitor.measurement.inference import infer_measurement_model
from monitor.network.kron import kron_reduce, laplacian
from monitor.topology.published.interface import MethodInput
from simulators import Pmus, Scenario, radial
from tests.support.truth import only

FEEDER = radial(12)


def measured(feeder, *, noise=1e-7, buses=None, snapshots=1000):
    """With devices at these buses, or at all."""
    scenario = Scenario(feeder, snapshots=snapshots, period_s=900, devices=Pmus(noise=noise))
    seen = list(only(scenario, buses or feeder.buses))
    metering = infer_measurement_model(seen[:100], Options(root=feeder.root))
    return of_rows(metering, np.array([metering.row(snapshot.values) for snapshot in seen]))


def of_rows(metering, rows):
    moments = Moments.of(metering.centred(rows))
    return MethodInput(metering, metering.uncentred(moments.rows()), len(rows), regress(metering, moments))


def tuned(measurements, **tuning):
    return replace(measurements, tuning=Tuning(**tuning))


def admittance_of(feeder):
    ends = np.array([[feeder.buses.index(bus) for bus in line] for line in feeder.lines])
    return laplacian(len(feeder.buses), ends, 1 / np.array(list(feeder.lines.values())))


def error(answer, feeder, buses=None):
    """The relative Frobenius error of the admittance matrix seen from the metered buses."""
    kept = np.array([feeder.buses.index(bus) for bus in buses or feeder.buses])
    found = laplacian(answer.graph.size, answer.graph.ends, 1 / (answer.r_ohm + 1j * answer.x_ohm))
    truth = kron_reduce(admittance_of(feeder), kept)
    return np.linalg.norm(kron_reduce(found, np.arange(len(kept))) - truth) / np.linalg.norm(truth)


def ohms_by_ends(answer):
    """Keyed as a feeder's lines are, if all its buses are metered."""
    ends = (tuple(map(str, sorted(pair))) for pair in answer.graph.ends.tolist())
    return dict(zip(ends, answer.r_ohm + 1j * answer.x_ohm, strict=True))
