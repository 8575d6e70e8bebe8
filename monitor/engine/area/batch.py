"""An area as it is at the end of a recording."""

from collections.abc import Callable
from dataclasses import replace

from monitor.core.clock import SECOND_NS, nanoseconds
from monitor.core.model import Model
from monitor.core.options import Options
from monitor.detection.incidents import IncidentLog
from monitor.engine.area.job import AreaJob
from monitor.engine.area.monitor import AreaMonitor
from monitor.engine.area.plan import AreaOutcome
from monitor.engine.area.readings import AreaReadings
from monitor.engine.area.routing import FIRST_SPAN_S
from monitor.measurement.timing.history import History

Run = Callable[[AreaJob], AreaOutcome]
TEST_ROWS = 16


def identify_area(history: History, options: Options, model: Model, run: Run) -> Model:
    """It is watched first, with no trees, so that what a meter read before it moved is left out."""
    now_ns, end_ns = int(history.times_ns[0]) + FIRST_SPAN_S * SECOND_NS, int(history.times_ns[-1])
    monitor, watched = AreaMonitor(AreaReadings(), IncidentLog(model.grid), options, now_ns), model
    while now_ns < end_ns:
        if now_ns >= monitor.due_ns and (not monitor.detector or end_ns - now_ns > FIRST_SPAN_S * SECOND_NS):
            _until(now_ns, history, monitor)
            outcome = (job := replace(monitor.job(watched), trees=False)).run()
            monitor.adopt(job, outcome)
            watched = outcome.model
        row_s = monitor.detector.learned.time_base.period_s if monitor.detector else FIRST_SPAN_S / TEST_ROWS
        _until(now_ns := min(now_ns + nanoseconds(TEST_ROWS * row_s), end_ns), history, monitor)
        if monitor.detector and monitor.test(now_ns, forced=now_ns == end_ns):
            watched = monitor.edited(watched)
    _until(end_ns, history, monitor)
    job = monitor.job(watched, last=True)
    del monitor
    return run(job if job.since_s else replace(job, model=model)).model


def _until(now_ns: int, history: History, monitor: AreaMonitor) -> None:
    monitor.log.set_time(now_ns)
    monitor.readings.keep(history.before(now_ns + 1))
