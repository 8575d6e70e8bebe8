"""Log lines that a person can read, and that a faulty device cannot flood."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from monitor.formats.text import printable

QUIET_S = 60.0
"""A cause that persists is logged once in this time."""


def log_to_stderr(level: int = logging.INFO) -> None:
    """Send the process's log to standard error, an entry a line, stamped in UTC like the data."""
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("monitor").setLevel(level)


class _OneLine(logging.Formatter):
    """Escapes control characters: a bus's name must not forge a line or drive the terminal."""

    converter = staticmethod(time.gmtime)

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802 - the standard library's name
        return printable(super().formatMessage(record))


class Throttle:
    """Logs the first of each cause, then one in each QUIET_S, with the count of those left out."""

    def __init__(self, log: logging.Logger, clock: Callable[[], float] = time.monotonic) -> None:
        self._log, self._clock = log, clock
        self._quiet_until: dict[str, float] = {}
        self._left_out: Counter[str] = Counter()

    def log(self, cause: str, text: str, error: Exception | None = None) -> None:
        """A warning, or an error with its traceback. Each `cause` is remembered, so there must be few."""
        now = self._clock()
        if now < self._quiet_until.get(cause, now):
            self._left_out[cause] += 1
            return
        self._quiet_until[cause] = now + QUIET_S
        if count := self._left_out.pop(cause, 0):
            text += f" (and {count} more since the last such line)"
        self._log.log(logging.ERROR if error else logging.WARNING, "%s", text, exc_info=error)
