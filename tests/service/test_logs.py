import logging

from monitor.service.logs import QUIET_S, Throttle


def test_each_cause_is_logged_once_a_while_with_the_count_left_out(caplog):
    times = iter([0, 1, 2, 3, QUIET_S])
    throttle = Throttle(logging.getLogger("test"), lambda: next(times))
    for cause in ("late", "late", "ahead", "late", "late"):
        throttle.log(cause, f"100% {cause}")
    assert caplog.messages == ["100% late", "100% ahead", "100% late (and 2 more since the last such line)"]
