import io
from math import nan, pi

import numpy as np

from monitor.core.reading import Channel, Snapshot
from simulators import write_csv


def test_only_measured_fields_and_channels_are_written():
    channels = (Channel('north, "7"', "a"), Channel("silent"), Channel("8"))
    values = np.array([[230.5, pi / 2, nan, nan, 1e3, nan], [nan] * 6, [229, nan, nan, nan, -5, nan]])
    stream = io.StringIO()
    write_csv([Snapshot(0, channels, values * nan), Snapshot(20_000_000, channels, values)], stream)
    assert stream.getvalue() == (
        "time,bus,phase,vm_v,va_deg,p_w\n"
        '1970-01-01T00:00:00.020Z,"north, ""7""",a,230.5,90,1000\n'
        "1970-01-01T00:00:00.020Z,8,,229,,-5\n"
    )
