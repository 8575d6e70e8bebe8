import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest

from monitor.service.config.address import free_addresses
from monitor.service.config.settings import Config, GridConfig
from monitor.service.daemon import Daemon


@pytest.fixture
def daemon_thread():
    """A context manager that runs a daemon in this process, where a test can reach into it."""

    @contextmanager
    def running(broker, grids=("north",), *, embedded=False):
        (http,) = free_addresses(1)
        config = Config(
            name="test", broker=broker, embedded=embedded, http=http, grids=dict.fromkeys(grids, GridConfig())
        )
        stop = []
        with Daemon(config) as daemon, ThreadPoolExecutor(1) as thread:
            future = thread.submit(daemon.run, lambda: stop)
            try:
                yield SimpleNamespace(http=http, future=future, daemon=daemon)
            finally:
                stop.append(True)

    return running


@pytest.fixture
def daemon_process(tmp_path):
    """Starts `gridmon run` in a process group of its own."""
    with ExitStack() as cleanup:

        def start(broker, http=None, keys=""):
            http = http or free_addresses(1)[0]
            config, log = tmp_path / "gridmon.toml", tmp_path / "gridmon.log"
            config.write_text(
                f'name = "test"\n[mqtt]\nurl = "mqtt://{broker}"\n[http]\nlisten = "{http}"\n'
                f'[grids.north]\nroot = "0"\n{keys}'
            )
            words = [sys.executable, "-m", "monitor.cli", "run", config]
            process = subprocess.Popen(words, stderr=cleanup.enter_context(log.open("w")), start_new_session=True)
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            return SimpleNamespace(process=process, http=http, log=log.read_text)

        yield start
