"""A daemon's requests in their order, and its latest answers: in the spool, or in memory if there is no `state_dir`."""

import threading
from pathlib import Path

from monitor.service.admin.operations import Answer, Operation
from monitor.service.admin.spool import Spool, Ticket, new_id

KEPT_ANSWERS = 1000
"""For those who poll over HTTP: a request for each grid of a large fleet."""


class RequestQueue:
    """Any thread may `add` and ask for an `answer`. Every method may raise OSError."""

    def __init__(self, state_dir: Path | None) -> None:
        self._spool = Spool(state_dir) if state_dir else None
        self._operations: dict[str, Operation] = {}
        self._answers: dict[str, Answer] = {}
        self._lock = threading.Lock()

    def add(self, operation: Operation) -> str:
        """Gives the request's id."""
        if self._spool:
            with self._spool.drafting() as ticket:
                return ticket.commit(operation)
        with self._lock:
            self._operations[request := new_id()] = operation
        return request

    def waiting(self) -> list[str]:
        """The ids of those that have no answer, oldest first."""
        with self._lock:
            return self._spool.waiting() if self._spool else list(self._operations)

    def ticket(self, request: str) -> Ticket | None:
        return Ticket(self._spool.folder / request) if self._spool else None

    def operation(self, request: str) -> Operation:
        ticket = self.ticket(request)
        return ticket.operation() if ticket else self._operations[request]

    def answer(self, request: str) -> Answer | None:
        """None if there is no such request, or its answer is no longer kept."""
        waits = request in self.waiting()  # First: an answer is kept before its request stops waiting.
        return self._answers.get(request) or (Answer(request, "pending") if waits else None)

    def settle(self, answer: Answer) -> None:
        self._answers[answer.id] = answer
        if len(self._answers) > KEPT_ANSWERS:
            del self._answers[next(iter(self._answers))]
        with self._lock:
            self._operations.pop(answer.id, None)
        if (ticket := self.ticket(answer.id)) and ticket.folder.exists():
            ticket.record(answer)
            self.swept()

    def swept(self) -> list[str]:
        """Delete the folders that are left over, and give the ids that wait."""
        if self._spool:
            self._spool.sweep()
        return self.waiting()
