"""What a process of the kill trial installs in itself before it starts."""

import multiprocessing
import os
import signal
import sys
from itertools import count
from multiprocessing import forkserver
from typing import NamedTuple

from monitor.service.grid.refit import Refit

REFIT_NOTE = "a refit begins: "
OPERATIONS = {"open": 1, "os.rename": 2, "os.remove": 1, "os.rmdir": 1}
"""Python's audit events, which come just before the operation, and how many paths each has."""


class Trigger(NamedTuple):
    """A kill at the nth operation that changes a folder. One from outside would seldom fall within a write."""

    folder: str
    number: int

    def arm(self):
        """From now on, this process kills itself at that operation."""
        counter = count(1)

        def audit(event, arguments):
            if event in OPERATIONS and self._counts(event, arguments) and next(counter) == self.number:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(audit)

    def _counts(self, event, arguments):
        if not any(str(path).startswith(self.folder) for path in arguments[: OPERATIONS[event]]):
            return False
        return event != "open" or bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))


def install(trigger):
    _fork_workers()
    _note_refits()
    if trigger:
        trigger.arm()


def _fork_workers():
    """From the server that has forked this process. Few lives would outlast the imports of a spawned worker."""
    forkserver._forkserver.ensure_running = lambda: None  # Only its parent can tell that it runs.
    context = multiprocessing.get_context("forkserver")
    multiprocessing.get_context = lambda _=None: context


def _note_refits():
    """Log the cause of each, which no metric tells."""
    begin = Refit.__init__

    def noted(refit, plan, *others):
        os.write(2, f"{REFIT_NOTE}{plan.cause}\n".encode())
        begin(refit, plan, *others)

    Refit.__init__ = noted
