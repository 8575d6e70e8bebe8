from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.core.clock import SECOND_NS
from monitor.service.grid.fit_trace import BINS, WIDEST_BIN_S, FitTrace


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 3 * BINS * WIDEST_BIN_S), st.floats(0.1, 1e6)), min_size=1))
def test_each_point_is_the_worst_ratio_of_its_time_and_only_old_ones_are_dropped(samples):
    trace, samples = FitTrace(), sorted(samples)
    for time_s, ratio in samples:
        trace.add(time_s * SECOND_NS, ratio)
    starts = [start_s for start_s, _ in trace.points()]
    spans = zip(starts, [*starts[1:], float("inf")], strict=True)
    assert trace.points() == [(a, max(ratio for time_s, ratio in samples if a <= time_s < b)) for a, b in spans]
    assert all(samples[-1][0] - time_s > (BINS - 1) * WIDEST_BIN_S for time_s, _ in samples if time_s < starts[0])


def test_what_is_no_ratio_leaves_no_point_and_a_clock_set_back_starts_afresh():
    trace = FitTrace()
    for time_s, ratio in ((100, 1.0), (101, None), (102, float("nan")), (103, float("inf"))):
        trace.add(time_s * SECOND_NS, ratio)
    assert trace.points() == [(100, 1.0)]
    trace.add(0, 2.0)
    assert trace.points() == [(0, 2.0)]
