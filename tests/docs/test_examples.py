"""The manual's examples of files, messages and Python."""

import doctest
import json
import re
import tomllib

import msgspec
from click.testing import CliRunner

from monitor.cli import main
from monitor.formats.compare.findings import Comparison, MeterComparison
from monitor.formats.line_table import load_known
from monitor.formats.meter_table import load_meters
from monitor.ingest.c37118.naming import checked_names
from monitor.ingest.messages.native import decode
from monitor.service.config.settings import load_config
from monitor.service.json_schemas import OUTPUTS
from tests.docs.manual import PAGES, each_example, examples
from tests.support.documents import validator

A_SOURCE = '[[grids.north.sources]]\ntopic = "ams/+"\n'
A_PROFILE = 'profile = "amsreader"\nbus.value = "7"\n'
"""What a few keys of a source, with no bus among them, are meant to be added to."""


@each_example("toml")
def test_toml_loads(example, tmp_path):
    document = tomllib.loads(example.text)
    if example.page.name == "bridge.md":
        assert len(checked_names(document, "names.toml")) == len(document)
        return
    # The tests of security load their example whole, with real certificates.
    text = re.sub(r"^\w+_file = .*", "", example.text, flags=re.MULTILINE)
    if not re.search(r"^\[", text, re.MULTILINE):
        text = A_SOURCE + ("" if "bus" in document else A_PROFILE) + text
    elif "grids" not in document:
        text += "[grids.north]\n"
    (tmp_path / "lines.csv").write_text("from,to\na,b\n")
    (tmp_path / "gridmon.toml").write_text(text, "utf-8")
    config = load_config(tmp_path / "gridmon.toml")
    assert config.grids or config.patterns


@each_example("json")
def test_json_is_what_the_program_reads_or_writes(example):
    document = json.loads(example.text)
    if "schema" not in document:
        readings, rejections = decode(example.text.encode(), "7")
        assert (len(readings), rejections) == (1, [])
    elif "differences" in document:
        kind = MeterComparison if "meters_matched" in document else Comparison
        assert json.loads(msgspec.json.encode(msgspec.convert(document, kind))) == document
    else:
        (name,) = (name for name in OUTPUTS if validator(name).is_valid(document))
        schema = validator(name).schema
        assert set(schema["required"]) <= document.keys() <= schema["properties"].keys()


@each_example("csv")
def test_csv_is_read_to_the_last_row(example, tmp_path):
    (path := tmp_path / "north.csv").write_text(example.text, "utf-8")
    rows = len(example.text.splitlines()) - 1
    if example.text.startswith("from,"):
        assert len(load_known(path)) == rows
        return
    if example.text.startswith("bus,phase,"):
        assert len(load_meters(path)) == rows
        return
    flags = []
    if example.file:
        mapping = next(one for one in examples(example.page) if one.file and one.line > example.line)
        (tmp_path / mapping.file).write_text(mapping.text, "utf-8")
        flags = ["--mapping", str(tmp_path / mapping.file)]
    result = CliRunner().invoke(main, ["inspect", str(path), "--format", "json", *flags])
    assert sum(device["readings"] for device in json.loads(result.stdout)["devices"]) == rows


@each_example("python")
def test_python_runs(example):
    exec(compile(example.text, example.page.name, "exec"), {})


def test_python_sessions_give_what_they_show():
    runner = doctest.DocTestRunner()
    for page in PAGES:
        session = "\n".join(example.text for example in examples(page) if example.language == "pycon")
        runner.run(doctest.DocTestParser().get_doctest(session, {}, page.name, None, 0))
    assert runner.tries
    assert not runner.failures
