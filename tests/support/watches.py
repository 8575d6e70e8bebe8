"""A street of smart meters that has been learned, and the rows that follow."""

from dataclasses import replace
from functools import cache

from benchmarks.metering.running import recorded
from monitor.core.clock import DAY_S, SECOND_NS
from monitor.detection.meters.watch import alert_chi_square
from monitor.engine.meters.job import MeterJob
from monitor.engine.tracker import GridTracker
from monitor.ingest.recording import read_snapshots
from monitor.measurement.timing.history import History
from simulators import street
from simulators.scenario import START_NS

ONSET_DAY = 10.25
STREET = street("means", houses=18, days=12, seed=2, three_phase=True, metered_share=0.85)
HOME = sorted(STREET.metered - {"sub"})[3]


def day_ns(day):
    return START_NS + round(day * DAY_S * SECOND_NS)


@cache
def history(fault=None):
    scenario = STREET.with_fault(fault, day=ONSET_DAY) if fault else STREET
    with recorded(scenario) as path, path.open("rb") as stream:
        return History.of(list(read_snapshots(stream, name=path.name, reject=lambda _: None)))


def culprits(fault):
    return STREET.with_fault(fault, day=ONSET_DAY).expected[0].buses


def edited(bus, edit, readings=None):
    """`edit` is given that bus's volts, watts and vars from the onset on, and returns them."""
    readings = readings or history()
    values, first = readings.values.copy(), len(readings.before(day_ns(ONSET_DAY) + 1))
    place = [channel.bus for channel in readings.channels].index(bus)
    values[first:, place] = edit(values[first:, place])
    return replace(readings, values=values)


@cache
def _learned():
    model = GridTracker.new("north", STREET.options).model
    return MeterJob(history().before(day_ns(10)), STREET.options, model).run().watch


def watch_after(readings, hours):
    """So long after the onset."""
    watch = replace(_learned())
    watch.advance(readings.since, day_ns(ONSET_DAY + hours / 24) / SECOND_NS, ())
    return watch


def alert_limit(watch):
    return alert_chi_square(STREET.options.false_alerts_per_year, len(watch.screen.material))


def ranking_after(readings, hours):
    watch = watch_after(readings, hours)
    steps = watch.steps_since(day_ns(ONSET_DAY) / SECOND_NS)
    return watch.hypotheses(readings.since, steps).ranking()


def names(hypothesis):
    return {hypothesis.estimate.metering.buses[bus] for bus in hypothesis.buses}
