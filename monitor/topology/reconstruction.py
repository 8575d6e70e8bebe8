"""From moments to a model: by the records, by `auto`, or by a named method."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Literal

import numpy as np
from msgspec import structs

from monitor.core.model import Model
from monitor.core.options import Options, Tuning
from monitor.estimation.moments import Moments
from monitor.estimation.parameters.wls import fit_lines
from monitor.estimation.regression import Regression, min_rows, regress
from monitor.measurement.model import MeasurementModel
from monitor.topology import validation
from monitor.topology.advice import notes
from monitor.topology.auto import Proposal, learn
from monitor.topology.estimate import NetworkEstimate, recorded_open_branches
from monitor.topology.known import KnownLines, referred
from monitor.topology.published.interface import MethodInput, NoAnswerError
from monitor.topology.published.methods import run_method, starting_ohms
from monitor.topology.radial.candidate import learn_radial
from monitor.topology.records import with_guessed_phases
from monitor.topology.report import buses_of, lines_of, node_names
from monitor.topology.search.local import certain_lines
from monitor.topology.switches import learn_switches
from monitor.topology.unmetered import bias, discounting_unmetered_load, shared_noise_notes
from monitor.topology.weighted_data import Candidate, WeightedData

MIN_SNAPSHOTS = 5
"""Snapshots without which a fit, having spent some on the gains and the lines, cannot tell the noise."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a reconstruction gives: the model that users see, and the estimators that go on from it."""

    model: Model
    moments: Moments
    regression: Regression | None
    fitted: NetworkEstimate | None = None
    predicts: bool = False
    """Whether the fitted network can be trusted to predict snapshots and to name changes."""
    remapped: Moments | None = None
    """The part of the data that came from an earlier measurement model; `moments` has the rest."""

    @property
    def estimate(self) -> NetworkEstimate | None:
        return self.fitted if self.predicts else None


def min_snapshots(metering: MeasurementModel, options: Options) -> int:
    """The fewest from which anything can be learned."""
    if "iterative" in metering.methods:
        return 1
    return MIN_SNAPSHOTS if KnownLines(metering, options.known).complete else min_rows(metering)


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Estimates a topology and its impedances from `moments`. `model` and `previous` are those of the last time."""

    metering: MeasurementModel
    moments: Moments
    options: Options
    model: Model
    previous: NetworkEstimate | None
    uncertain: tuple[int, ...] = ()
    """The buses whose phase is uncertain."""

    def outcome(self) -> Outcome:
        try:
            if self.moments.count >= MIN_SNAPSHOTS and not self.data.problem.target.size:
                raise NoAnswerError("The loads do not vary, and only their differences show the lines.")
            return self._by_the_records() or (self._auto() if self.options.method == "auto" else self._named())
        except NoAnswerError as error:
            return self._unvalidated(structs.replace(self.model, lines=()), str(error))
        except np.linalg.LinAlgError:
            return self._unvalidated(structs.replace(self.model, lines=()), "No grid can be fitted to these readings.")

    @cached_property
    def known(self) -> KnownLines:
        return KnownLines(self.metering, referred(self.metering, self.options.known))

    @cached_property
    def regression(self) -> Regression | None:
        enough = self.moments.count >= min_rows(self.metering)
        return regress(self.metering, self.moments, capacitors=bool(self.options.capacitors)) if enough else None

    @cached_property
    def data(self) -> WeightedData:
        metering, moments, regression = self.metering, self.moments, self.regression
        rows = metering.uncentred(moments.rows(regression.noise.rho if regression else 0))
        if not regression:
            return WeightedData.without_regression(metering, rows, moments.count)
        return discounting_unmetered_load(WeightedData.of(regression, rows, moments.count))

    @cached_property
    def method_input(self) -> MethodInput:
        rows, known = self.metering.uncentred(self.moments.rows()), tuple(self.known.lines)
        return MethodInput(self.metering, rows, self.moments.count, self.regression, known, self.options.tuning)

    def _by_the_records(self) -> Outcome | None:
        """If they hold the whole grid, and nothing better can be had."""
        known, method = self.known, self.options.method
        method_answers = method != "auto" and (self.regression or "iterative" in self.metering.methods)
        if method_answers or not known.complete or self.moments.count < MIN_SNAPSHOTS:
            return None
        closed_now = {frozenset((line.from_bus, line.to_bus)) for line in self.model.lines}
        outcome = self._validated(*learn_switches(self.data, known, closed_now), known.names)
        return outcome if outcome.predicts or not self.regression else None

    def _auto(self) -> Outcome:
        data, given, published = self.data, self._previous(), self._published()
        if not self.regression:  # the first proposal's residuals must do for the noise
            first = next(chain(given, published), None) if self.moments.count >= MIN_SNAPSHOTS else None
            if first is None:
                raise NoAnswerError("Too little data: no sparse grid stands out from these few snapshots.")
            data, given = data.with_noise_of(fit_lines(data.problem, first.graph, first.ohms)), [first]
        if self.regression and self.metering.interval_power and not self.known.lines:
            candidate = learn_radial(data, given, published)
        else:
            candidate = learn(data, self.known, given, published)
        return self._validated(data, candidate, node_names(self.metering, candidate.fit.graph, self.model))

    def _previous(self) -> list[Proposal]:
        """The last model, under the name of whoever first proposed it."""
        if not self.previous or self.previous.metering.buses != self.metering.buses:
            return []
        network = self.previous.network
        return [Proposal(self.model.proposer, network.graph, network.ohms[:, network.closed])]

    def _published(self) -> Iterator[Proposal]:
        """The answer of the published method that applies: sparse recovery to few snapshots, the others to enough."""
        proposers: tuple[Literal["wiener", "grouping", "iterative"], ...]
        proposers = ("wiener", "grouping") if self.regression else ("iterative",)
        for method in (method for method in proposers if method in self.metering.methods):
            with suppress(NoAnswerError):
                result = run_method(method, replace(self.method_input, tuning=Tuning()))
                ohms = starting_ohms(self.metering, result)
                if ohms is not None and (self.regression or not result.doubts):  # else nothing could check it
                    yield Proposal(method, result.graph, ohms)

    def _named(self) -> Outcome:
        """The method's own lines and values. A fit on its topology says how far they can be trusted."""
        result = run_method(self.options.method, self.method_input)
        graph, start = result.graph, starting_ohms(self.metering, result)
        names, ohms = node_names(self.metering, graph, self.model), np.array([result.r_ohm, result.x_ohm])
        certain = np.zeros(len(graph.ends), bool)
        if start is None:
            outcome = self._unvalidated(self.model, "The method's answer is not one sparse, connected grid.")
        elif self.moments.count < MIN_SNAPSHOTS:
            outcome = self._unvalidated(
                self.model, f"An answer cannot be checked on fewer than {MIN_SNAPSHOTS} snapshots."
            )
        else:
            data = self.data.with_noise_of(fit_lines(self.data.problem, graph, start))
            fit, network = data.calibrated(fit_lines(data.problem, graph, start), self.known.ohms_of(graph))
            candidate = Candidate(fit, network, certain_lines(fit, self.known.pairs("closed")) & (not result.doubts))
            outcome = self._validated(data, candidate, names, *validation.departures(network, start))
            certain = outcome.fitted.certain[: len(certain)] if outcome.fitted else certain
        model = structs.replace(
            outcome.model,
            status="partial" if result.doubts else outcome.model.status,
            buses=buses_of(self.metering, names, graph),
            lines=lines_of(self.metering, graph, names, ohms, ohms * np.nan, certain),
            warnings=result.doubts + outcome.model.warnings,
            diagnostics=outcome.model.diagnostics | {key: float(value) for key, value in result.diagnostics.items()},
        )
        return replace(outcome, model=model, predicts=outcome.predicts and not result.doubts)

    def _validated(self, data: WeightedData, candidate: Candidate, names: tuple[str, ...], *more: str) -> Outcome:
        predicts, ratio = validation.predicts(data, candidate), candidate.fit.ratio
        sound = (predicts or validation.explains(data, candidate)) and not validation.noisy_buses(data)
        certain = candidate.certain & sound
        if self.uncertain:  # a wrong phase or two mislead the lines that feed them, and many mislead all
            fed = abs(candidate.fit.factors[list(self.uncertain)]).any(axis=0)
            certain = certain & ~fed & (len(self.uncertain) <= 2)
        candidate, equivalent = replace(candidate, certain=certain), False
        if names is not self.known.names and not self._saw_the_loops_close(candidate):
            lines, warnings = validation.ambiguous_loops(self.known, candidate, names)
            candidate = replace(candidate, certain=certain | lines)  # they have their own warning, and no remedy
            certain, more, equivalent = certain & ~lines, (*more, *warnings), bool(warnings)
        reservations = (
            *more,
            *validation.uncertain_phases(self.uncertain, names),
            *validation.reservations(data, candidate, names),
            *validation.disputes(self.known, candidate, names),
        )
        approximation = float(np.hypot(candidate.fit.problem.approximation, bias(data)))
        fitted = NetworkEstimate(candidate.network, names, certain, ratio, approximation, equivalent)
        if self.previous:
            fitted = fitted.with_open_branches(self.previous.open_branches())
            fitted = replace(fitted, earlier_topologies=self.previous.earlier_topologies)
        switches = frozenset(frozenset((x.from_bus, x.to_bus)) for x in self.options.known if x.state != "closed")
        fitted = replace(fitted.with_open_branches(recorded_open_branches(self.known)), switches=switches)
        model = fitted.model(self.model)
        model = structs.replace(
            model,
            buses=with_guessed_phases(model.buses, {names[bus] for bus in self.uncertain}),
            status="partial" if reservations else "identified",
            root=self.metering.root_name,
            warnings=(
                *reservations,
                *notes(data, candidate, names),
                *shared_noise_notes(data),
                *self.metering.warnings,
            ),
            diagnostics={"lack_of_fit": ratio, "noise_memory": data.noise.rho},
            proposer=candidate.proposer,
        )
        return Outcome(model, self.moments, self.regression and self.regression.for_single_rows(), fitted, predicts)

    def _saw_the_loops_close(self, candidate: Candidate) -> bool:
        """Then its junctions were found while the grid was radial, and are real."""
        before = self.previous
        same = before and np.array_equal(before.network.graph.ends, candidate.fit.graph.ends)
        return bool(before and same and not before.equivalent)

    def _unvalidated(self, model: Model, why: str) -> Outcome:
        metering = self.metering
        model = structs.replace(
            model,
            status="partial" if self.regression or self.options.method != "auto" else "learning",
            root=metering.root_name,
            buses=buses_of(metering, list(dict.fromkeys([*metering.buses, metering.root_name]))),
            warnings=(why, *metering.warnings),
            diagnostics={},
            proposer=None,
        )
        return Outcome(model, self.moments, self.regression and self.regression.for_single_rows())
