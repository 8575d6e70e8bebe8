"""`python -m tests.reference.record` writes what the engine now says of each stream, as the reference."""

import json
from pathlib import Path

from monitor import to_json
from monitor.engine.tracker import GridTracker
from tests.reference.streams import OPTIONS, STREAMS

FOLDER = Path(__file__).parent / "recorded"


def path_of(name):
    return FOLDER / f"{name.replace(' ', '-')}.jsonl"


def run(name):
    """The stream's events and then its last model, each as the JSON that users see."""
    tracker = GridTracker.new("north", OPTIONS[name])
    events = [event for snapshot in STREAMS[name]() for event in tracker.feed(snapshot)] + tracker.finish()
    return [json.loads(to_json(result)) for result in (*events, tracker.model)]


def recorded(name):
    return [json.loads(line) for line in path_of(name).read_text().splitlines()]


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in STREAMS:
        path_of(name).write_text("".join(f"{json.dumps(result, separators=(',', ':'))}\n" for result in run(name)))
