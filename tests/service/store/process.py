"""`gridmon` as a process of its own, forked from one that has done the slow imports."""

import multiprocessing
import os
from contextlib import contextmanager
from importlib import import_module

from monitor.cli import main

_context = multiprocessing.get_context("forkserver")
_COMMANDS = [f"monitor.cli.commands.{name}" for name in ("run", "import", "relearn")]
_context.set_forkserver_preload(["monitor.service.daemon", *_COMMANDS, "river.drift"])


def _run(name, config, words, constants, prepare):
    log = os.open(config.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    for path, value in constants.items():
        module, _, constant = path.rpartition(".")
        target = import_module(f"monitor.service.{module}")
        assert hasattr(target, constant), path
        setattr(target, constant, value)
    if prepare:
        prepare()
    main([name, str(config), *map(str, words)])


@contextmanager
def command(name, config, *words, constants=None, prepare=None):
    """Leaving it is a kill -9. The process calls `prepare` first."""
    process = _context.Process(target=_run, args=(name, config, words, constants or {}, prepare))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def daemon(config, constants):
    return command("run", config, constants=constants)
