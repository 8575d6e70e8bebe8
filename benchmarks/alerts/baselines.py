"""Two plain ways to notice a change. Each takes the lowest threshold that keeps it silent on given quiet snapshots."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
from river.drift import PageHinkley

from monitor.core.options import Options
from monitor.core.reading import Snapshot
from monitor.estimation.moments import Moments
from monitor.estimation.regression import regress
from monitor.measurement.inference import infer_measurement_model
from monitor.topology.published.admittance import Signals
from monitor.topology.published.interface import MethodInput, NoAnswerError
from monitor.topology.published.wiener import nearest_laplacian, noise_scaled_filter

BLOCK = 500
"""Snapshots behind one Wiener reconstruction. With field errors a third are whole, which is five for each bus."""
CALIBRATION = 20_000
"""Quiet snapshots that set a threshold."""
WILD = 5
"""A snapshot whose misfit is so many times the median holds a spike."""
SLACK = 0.5
"""Page and Hinkley's δ in standard deviations: the usual choice, for shifts of one."""
RUNG = 1.1
"""The ratio of successive thresholds that are tried."""

Block = Sequence[Snapshot]


def blocks(snapshots: Iterable[Snapshot]) -> Iterator[Block]:
    stream = iter(snapshots)
    while block := list(islice(stream, BLOCK)):
        yield block


class SuccessiveWiener:
    """Alerts when an entry of the admittance matrix moves from one block to the next by many standard deviations."""

    name = "Wiener"

    def __init__(self, quiet: Block) -> None:
        self._layout = infer_measurement_model(quiet[:BLOCK], Options())
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._threshold = max(map(self._score, blocks(quiet)))
        self._last = None

    def alerts(self, block: Block) -> list[int]:
        """The places in the next block at which it alerts."""
        return [len(block) - 1] if self._score(block) > self._threshold else []

    def _score(self, block: Block) -> float:
        metering, rows = self._layout, self._sound_rows(block)
        moments = Moments.of(metering.centred(rows))
        try:
            signals = Signals.of(MethodInput(metering, rows, len(rows), regress(metering, moments)))
            admittance = nearest_laplacian(noise_scaled_filter(signals, metering.contrasts)[0])
        except NoAnswerError:
            return 0
        deviations = signals.deviations(admittance)
        last, self._last = self._last, (admittance, deviations)
        return float((abs(admittance - last[0]) / np.hypot(deviations, last[1])).max()) if last else 0

    def _sound_rows(self, block: Block) -> np.ndarray:
        """Those with no gap and no spike, which the filter cannot bear."""
        rows = np.array([self._layout.row(snapshot.values) for snapshot in block])
        rows = rows[~np.isnan(rows).any(axis=1)]
        drops, drives = np.hsplit(self._layout.centred(rows), [self._layout.meters])
        while True:  # a spike bends the fit, and so hides others
            misfit = abs(drops - drives @ np.linalg.lstsq(drives, drops)[0]).max(axis=1)
            sound = misfit < WILD * np.median(misfit)
            if sound.all():
                return rows
            rows, drops, drives = rows[sound], drops[sound], drives[sound]


class VoltagePageHinkley:
    """river's detector on each bus's voltage magnitude over the root's, standardised."""

    name = "Page–Hinkley"

    def __init__(self, quiet: Block) -> None:
        self._layout = infer_measurement_model(quiet[:BLOCK], Options())
        ratios = self._ratios(quiet)
        self._mean, self._spread = np.nanmean(ratios, axis=0), np.nanstd(ratios, axis=0)
        threshold = 1.0
        for series in self._series(quiet):
            while next(_drifts(PageHinkley(delta=SLACK, threshold=threshold), series), None) is not None:
                threshold *= RUNG
        self._detectors = [PageHinkley(delta=SLACK, threshold=threshold) for _ in self._mean]

    def alerts(self, block: Block) -> list[int]:
        """The first place in the next block at which any bus alerts, so that one cause counts once."""
        found = map(_drifts, self._detectors, self._series(block))
        return sorted(place for places in found for place in places)[:1]

    def _ratios(self, block: Block) -> np.ndarray:
        volts = abs(np.array([self._layout.row(snapshot.values)[: self._layout.meters] for snapshot in block]))
        return np.delete(volts, self._layout.root, axis=1) / volts[:, [self._layout.root]]

    def _series(self, block: Block) -> list[list[float]]:
        return ((self._ratios(block) - self._mean) / self._spread).T.tolist()


def _drifts(detector: PageHinkley, series: list[float]) -> Iterator[int]:
    for place, value in enumerate(series):
        if value == value:
            detector.update(value)
            if detector.drift_detected:
                yield place


BASELINES = (SuccessiveWiener, VoltagePageHinkley)
