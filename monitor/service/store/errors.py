"""Faults of the storage: each is counted, and told in the log."""

import logging

from monitor.service.logs import Throttle

log = logging.getLogger(__name__)


class StorageErrors:
    def __init__(self) -> None:
        self.count = 0
        self._throttle = Throttle(log)

    def failed(self, what: str, error: Exception, consequence: str) -> None:
        """A write that will be tried again, and so may fail many times a second."""
        self.count += 1
        cause = getattr(error, "strerror", None) or error
        self._throttle.log(what, f"cannot write {what}: {cause}; {consequence}")

    def damaged(self, text: str) -> None:
        self.count += 1
        log.error("%s", text)
