from monitor.service.outputs import MOST_NAMED_DEVICES, status_of
from tests.service.http.dashboard.test_views import report


def test_the_status_of_an_area_names_the_devices_heard_longest_ago():
    seen_ns = {str(number): -number * 10**9 + 10**15 for number in range(MOST_NAMED_DEVICES + 50)}
    status = status_of(report()._replace(last_seen_ns=seen_ns))
    assert (status.devices, set(status.last_reading)) == (len(seen_ns), set(list(seen_ns)[50:]))
