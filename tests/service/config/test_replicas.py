from collections import Counter

import pytest

from monitor.core.errors import InputError
from monitor.service.config.replicas import ORDINAL_VARIABLE, owner
from monitor.service.config.settings import load_config

GRIDS = [f"lv-{number}" for number in range(3000)]


@pytest.mark.parametrize("count", [1, 2, 5, 9])
def test_shares_are_even_and_a_further_replica_takes_only_its_own(count):
    before, after = ([owner(grid, replicas) for grid in GRIDS] for replicas in (count, count + 1))
    assert {new for old, new in zip(before, after, strict=True) if old != new} == {count}
    assert list(Counter(after).values()) == pytest.approx([len(GRIDS) / (count + 1)] * (count + 1), rel=0.2)


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(keys, variable, host, mqtt='mqtt.url = "mqtt://127.0.0.1"'):
        monkeypatch.setenv(ORDINAL_VARIABLE, variable)
        monkeypatch.setattr("socket.gethostname", lambda: host)
        (path := tmp_path / "gridmon.toml").write_text(f'name = "a"\n{mqtt}\n[replicas]\n{keys}\n[grids.north]')
        return load_config(path)

    return load


@pytest.mark.parametrize(("key", "variable", "ordinal"), [("ordinal = 0", "1", 0), ("", "1", 1), ("", "", 2)])
def test_the_ordinal_comes_from_the_file_the_environment_or_the_host(load, key, variable, ordinal):
    config = load(f"count = 3\n{key}", variable, "grid-7-mon-2.cluster-1")
    assert (config.replica, config.name) == ((ordinal, 3), f"a-{ordinal}")


@pytest.mark.parametrize(
    ("keys", "variable", "host", "complaint"),
    [
        ("", "", "box", "count: missing"),
        ("count = 0", "", "box", "count: must be a whole number of at least 1"),
        ("count = 2", "", "box", "ordinal: missing"),
        ("count = 2", "-1", "box", "must be a whole number of at least 0, not '-1'"),
        ("count = 2", "", "box-2", "2, from the host name box-2, must be below the count, 2"),
    ],
)
def test_an_unclear_ordinal_is_refused(load, keys, variable, host, complaint):
    with pytest.raises(InputError, match=complaint):
        load(keys, variable, host)


def test_replicas_cannot_each_have_their_own_broker(load):
    with pytest.raises(InputError, match="replicas share one broker"):
        load("count = 2", "0", "box", mqtt="")
