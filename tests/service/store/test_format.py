"""The stored format cannot change unnoticed, and a directory of every format opens whole."""

import json
import shutil

import msgspec
import numpy as np
import pytest

from monitor.core.errors import InputError
from monitor.service.store.storage import opened
from monitor.stored import VERSION, schema
from monitor.stored.codec import UnreadableError, decode, encode
from tests.service.store.bench import told
from tests.service.store.pin import FORMATS, SAMPLES, report_of, stored_fields

every_sample = pytest.mark.parametrize(
    ("version", "name"),
    [
        (version, name)
        for version in range(1, VERSION + 1)
        for name in SAMPLES
        if version >= SAMPLES[name].first_version
    ],
)


def copied(version, name, tmp_path):
    reports = json.loads((FORMATS / str(version) / f"{name}.json").read_text())
    return shutil.copytree(FORMATS / str(version) / name, tmp_path / "state"), reports


def without_additions(found, saved):
    """An object may have gained fields, if they say nothing of what was saved: they are null, or counts of zero."""
    if isinstance(found, dict) and isinstance(saved, dict):
        kept = (key for key, value in found.items() if key in saved or value not in (None, 0))
        return {key: without_additions(found[key], saved.get(key)) for key in kept}
    if isinstance(found, list) and isinstance(saved, list) and len(found) == len(saved):
        return list(map(without_additions, found, saved))
    return found


def checkpoint_in(folder):
    (path,) = folder.glob("checkpoints/*.newest")
    return path.read_bytes()[4:]


def test_the_schema_is_the_pinned_one():
    pinned = json.loads((FORMATS / str(VERSION) / "schema.json").read_text())
    assert stored_fields() == pinned, "see 'Changing the stored format' in CONTRIBUTING.md"


@every_sample
def test_the_checkpoint_alone_gives_all_that_was_seen_when_it_was_written(version, name, tmp_path):
    folder, reports = copied(version, name, tmp_path)
    shutil.rmtree(folder / "journal", ignore_errors=True)
    with SAMPLES[name].opened(folder) as run:
        found, saved = report_of(run), reports["saved"]
        assert run.storage.errors.count == 0
    if not SAMPLES[name].stalled:  # or else its job has just been run
        found = without_additions(found, saved) if version < VERSION else found
        assert {key: found["model"][key] for key in saved["model"]} == saved["model"]
        found["rejected"] = {reason: found["rejected"][reason] for reason in saved["rejected"]}
        assert {key: found[key] for key in saved} | {"model": None} == saved | {"model": None}
    assert (found["readings"], found["errors"]) == (saved["readings"], 0)


@pytest.mark.parametrize("journal", [True, False], ids=["with the journal", "without"])
@every_sample
def test_it_goes_on_as_if_it_had_never_stopped(version, name, journal, tmp_path):
    sample, (folder, reports) = SAMPLES[name], copied(version, name, tmp_path)
    with sample.opened(None) as run:
        run.feed(0, len(sample.messages))
        unbroken, last = run.events(), run.pipeline.report()
    if not journal:
        shutil.rmtree(folder / "journal", ignore_errors=True)
    with sample.opened(folder) as run:
        if journal and not sample.stalled:
            assert report_of(run)["progress"]["snapshots"] == reports["stopped"]["progress"]["snapshots"]
        run.feed(sample.saved + journal * sample.killed_after, len(sample.messages))
        events, report = run.events(), run.pipeline.report()
    assert (run.storage.errors.count, report.errors, report.progress.open_incidents) == (0, 0, ())
    sent = report.readings + report.rejected["late"]  # Format 1 had no archive for a meter's first reading.
    assert (report.incidents, report.changes, sent) == (last.incidents, last.changes, last.readings)
    stories = [{event.id: (event.kind, event.state, event.buses) for event in one} for one in (events, unbroken)]
    assert list(stories[0].values()) == list(stories[1].values())
    assert {event["id"] for event in reports["stopped"]["progress"]["open_incidents"]} <= stories[0].keys()
    assert len(set(told(events))) == len(events)
    # The moments were kept: with only the rows since the stop, the error bars would be far wider.
    if (version, name) != (1, "drifting"):  # they start afresh as a line drifts, which each release sees at other times
        for line, expected in zip(report.model.lines, last.model.lines, strict=True):
            assert line.r_std_ohm == (expected.r_std_ohm and pytest.approx(expected.r_std_ohm, rel=0.15))


@pytest.mark.parametrize("name", ["settling", "faults", "relearning"])
def test_format_1_gives_the_moments_that_format_2_has(name):
    old, new = (
        decode(decode(checkpoint_in(FORMATS / version / name), schema.Checkpoint).grid, schema.Grid) for version in "12"
    )
    old_count, new_count = (sum(x.count for x in grid.learned.blocks) + len(grid.pending.rows) for grid in (old, new))
    assert 0 < old_count == pytest.approx(new_count, abs=8)
    assert [one.waits_for for one in old.incidents.open] == [one.waits_for for one in new.incidents.open]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_checkpoint_names_no_class(name):
    def words(value):
        if isinstance(value, dict):
            value = [*value, *value.values()]
        if isinstance(value, list | tuple):
            return {word for member in value for word in words(member)}
        return {value} if isinstance(value, str) else set()

    _, checkpoint = msgspec.msgpack.decode(checkpoint_in(FORMATS / "2" / name))
    found = words(checkpoint) | words(msgspec.msgpack.decode(checkpoint["grid"]))
    assert "position" in found
    assert [word for word in found if word.isidentifier() and word[0].isupper() and word[1:]] == []
    assert "FieldMap" not in checkpoint["settings"]


def test_an_array_keeps_its_type_and_its_order_in_memory():
    matrix = np.asfortranarray(np.arange(6).reshape(2, 3) * 1j)
    found = decode(encode(schema.Moments(np.intp(1), matrix, matrix.real > 1, np.zeros(()))), schema.Moments)
    assert (found.gram.tolist(), found.gram.flags.f_contiguous) == (matrix.tolist(), True)
    assert (found.gram.flags.writeable, found.step_gram.dtype, found.imputation_cov.shape) == (True, bool, ())


def test_nothing_but_data_goes_in_or_comes_out():
    for unknown in (object(), np.array([None])):
        with pytest.raises(TypeError):
            encode(schema.Imputation(unknown, unknown))
    objects = ["|O", [1], "C", bytes(8)]
    for content in ([2, [objects, objects]], [2, {}], [3, []], []):
        with pytest.raises(UnreadableError):
            decode(msgspec.msgpack.encode(content), schema.Imputation)
    for graph in (["Path", {}], ["=", 3], [], ["Saved", {"settings": 1}], ["complex", 1, 2]):
        with pytest.raises(UnreadableError):
            decode(msgspec.msgpack.encode([1, graph]), schema.Checkpoint)


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    (tmp_path / "format").write_text(f"{VERSION + 1}\n")
    with pytest.raises(InputError, match=f"has format {VERSION + 1}.*upgrade gridmon"), opened(tmp_path):
        pass
    assert {path.name for path in tmp_path.iterdir()} == {"format", "lock"}
