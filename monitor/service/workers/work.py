"""What passes between the daemon and a worker, wherever that runs."""

import pickle
import time
import traceback
from typing import Any, NamedTuple, Protocol


class Runnable(Protocol):
    """A picklable piece of pure work."""

    def run(self) -> Any:
        """Do the work."""


class Finished(NamedTuple):
    """What a job gave, and how long it ran."""

    outcome: Any
    duration_s: float


def attempt(pickled_job: bytes) -> Finished | Exception:
    """Run a job. What it raises is returned, so that it cannot be taken for a fault of the way there and back."""
    job: Runnable = pickle.loads(pickled_job)
    start = time.perf_counter()
    try:
        return Finished(job.run(), time.perf_counter() - start)
    except Exception as error:
        error.add_note(f"In the worker:\n{traceback.format_exc()}")  # A traceback is not pickled.
        return error
