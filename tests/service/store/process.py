"""`gridmon run` as a process of its own, forked from one that has done the slow imports."""

import multiprocessing
import os
from contextlib import contextmanager
from importlib import import_module

from monitor.cli import main

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["monitor.service.daemon", "river.drift"])


def _serve(config, constants):
    os.dup2(os.open(config.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    for name, value in constants.items():
        module, _, constant = name.rpartition(".")
        target = import_module(f"monitor.service.{module}")
        assert hasattr(target, constant), name
        setattr(target, constant, value)
    main(["run", str(config)])


@contextmanager
def daemon(config, constants):
    """Leaving it is a kill -9."""
    process = _context.Process(target=_serve, args=(config, constants))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()
