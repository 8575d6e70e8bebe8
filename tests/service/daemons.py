"""Daemons that run from a configuration file, in this process or in their own."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

from monitor.service.config.address import free_addresses
from monitor.service.config.settings import load_config
from monitor.service.daemon import Daemon
from tests.support.servers import eventually, get


class Site:
    """A configuration file with a free HTTP port."""

    def __init__(self, path, text):
        self.path, (self.http,) = path, free_addresses(1)
        self.write(text)

    def write(self, text):
        self.path.write_text(f'http.listen = "{self.http}"\n{text}', "utf-8")

    def await_readiness(self, status=200):
        eventually(lambda: get(self.http, "/-/ready")[0] == status)

    @contextmanager
    def thread(self):
        stop = []
        with Daemon(load_config(self.path)) as daemon, ThreadPoolExecutor(1) as thread:
            running = thread.submit(daemon.run, lambda: stop)
            try:
                yield
            finally:
                stop.append(True)
            running.result()

    @contextmanager
    def process(self, prelude=""):
        """`gridmon run`, after the Python statements in `prelude`."""
        log = self.path.with_suffix(".log")
        words = [sys.executable, "-c", f"{prelude}\nfrom monitor.cli import main\nmain()", "run", self.path]
        with log.open("w") as stream, subprocess.Popen(words, stderr=stream) as process:
            try:
                yield SimpleNamespace(process=process, log=log.read_text)
            finally:
                process.kill()
