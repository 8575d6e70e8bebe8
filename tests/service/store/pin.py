"""`python -m tests.service.store.pin` stores the present format's schema, and a state directory written in it."""

import json
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from monitor.service.message import Message
from monitor.service.store.folder import VERSION
from monitor.service.store.schema import CLASSES, fields_of
from tests.service.store.bench import AMID, THERE, bench

FORMATS = Path(__file__).parent / "formats"


def schema():
    return {name: sorted(fields_of(kind)) for name, kind in CLASSES.items()} | {"journal": list(fields_of(Message))}


def pin(folder):
    """The checkpoint is taken amid an incident, and the journal holds the readings that resolve it."""
    with TemporaryDirectory() as scratch:
        with bench(Path(scratch)) as run:
            run.feed(0, AMID)
            assert run.watcher.report().progress.open_incidents
            run.checkpoint()
            run.checkpoint()
            run.journal(AMID, THERE + 40)
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(scratch, folder / "stored", ignore=shutil.ignore_patterns("lock", "*.previous"))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(fields)}" for name, fields in schema().items())
    (folder / "schema.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    pin(FORMATS / str(VERSION))
