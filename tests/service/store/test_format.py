"""The stored format cannot change unnoticed, and every earlier one still opens."""

import json
import shutil
from typing import get_args, get_type_hints

import msgspec
import numpy as np
import pytest
from scipy import sparse

from monitor.detect.gauge import Gauge
from monitor.grid.errors import InputError
from monitor.grid.reading import Channel
from monitor.service.store import codec
from monitor.service.store.codec import UnreadableError, decode, encode
from monitor.service.store.folder import VERSION
from monitor.service.store.schema import CLASSES, MIGRATIONS
from monitor.service.store.storage import opened
from tests.service.store.bench import bench
from tests.service.store.pin import FORMATS, schema


def test_the_schema_is_the_pinned_one():
    pinned = json.loads((FORMATS / str(VERSION) / "schema.json").read_text())
    assert schema() == pinned, "see 'Changing the stored format' in CONTRIBUTING.md"
    assert set(MIGRATIONS) == set(range(1, VERSION))


def test_every_class_that_a_stored_field_may_hold_is_stored_too():
    def classes(hint):
        if isinstance(hint, type) and hint.__module__.startswith("monitor."):
            yield hint
        for inner in get_args(hint):
            yield from classes(inner)

    held = {one for kind in CLASSES.values() for hint in get_type_hints(kind).values() for one in classes(hint)}
    assert held - set(CLASSES.values()) == set()


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_directory_of_each_format_goes_on_with_its_incident(version, tmp_path):
    with bench(shutil.copytree(FORMATS / str(version) / "stored", tmp_path / "a")) as run:
        change = [event for event in run.events() if event.kind == "topology_change"]
        assert [event.state for event in change] == ["detected", "located", "resolved"]
        assert len({event.id for event in change}) == 1
        assert (run.storage.trouble.count, run.watcher.report().errors) == (0, 0)
        assert (run.watcher.model.status, run.watcher.report().progress.snapshots) == ("identified", 240)


def test_sharing_types_and_the_order_in_memory_are_kept():
    matrix = np.asfortranarray(np.arange(6).reshape(2, 3) * 1j)
    plain = [{Channel("a"): {frozenset("xy")}}, np.float32(2), 1j, b"\0", ("=", 0)]
    one, same, links, *rest = decode(encode([matrix, matrix, sparse.csr_array(np.eye(2)), *plain]))
    assert one is same
    assert (one.tolist(), one.flags.f_contiguous, one.flags.writeable) == (matrix.tolist(), True, True)
    assert links.toarray().tolist() == [[1, 0], [0, 1]]
    assert repr(rest[1:]) == repr(plain[1:])
    assert rest[0] == plain[0]


def test_nothing_outside_the_schema_goes_in_or_comes_out():
    gauge = Gauge(1)
    gauge.extra = 1
    for unknown in (object(), np.array([None]), gauge):
        with pytest.raises(TypeError):
            encode(unknown)
    for node in (["Path", {}], ["Channel", {"bus": "a"}], ["array", "|O", [1], "C", bytes(8)], ["=", 3], []):
        with pytest.raises(UnreadableError):
            decode(msgspec.msgpack.encode([VERSION, node]))


def test_an_older_version_passes_through_its_migrations(monkeypatch):
    monkeypatch.setattr(codec, "VERSION", VERSION + 1)
    monkeypatch.setitem(MIGRATIONS, VERSION, {"Channel": lambda fields: fields.update(to=fields.pop("toward"))})
    old = msgspec.msgpack.encode([VERSION, ["Channel", {"bus": "a", "phase": None, "toward": "b"}]])
    assert decode(old) == Channel("a", None, "b")


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    (tmp_path / "format").write_text(f"{VERSION + 1}\n")
    with pytest.raises(InputError, match=f"has format {VERSION + 1}.*upgrade gridmon"), opened(tmp_path):
        pass
    assert {path.name for path in tmp_path.iterdir()} == {"format", "lock"}
