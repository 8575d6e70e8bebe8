"""Requests as they lie in a state directory: a folder each, which appears by one rename and outlasts a kill.

Whoever makes a folder holds a lock on it until it has read the answer. One that nobody holds is deleted if it is a
draft or has been answered.
"""

import fcntl
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec

from monitor.core.errors import InputError
from monitor.service.admin.locks import REQUESTS, TRY, locked
from monitor.service.admin.operations import Answer, Operation, Plan
from monitor.service.admin.ownership import hand_over
from monitor.service.store.folder import sync, write_atomically

ID = re.compile(r"[0-9]{20}-[0-9a-f]{8}")
DRAFT = ".draft"
OPERATION_FILE, PLAN_FILE, ANSWER_FILE = "operation.json", "plan.json", "answer.json"


def new_id() -> str:
    """Requests are carried out in the order of these."""
    return f"{time.time_ns():020}-{secrets.token_hex(4)}"


class Ticket:
    """One request's folder. Every method may raise OSError."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @property
    def committed(self) -> bool:
        return self.folder.suffix != DRAFT

    def commit(self, operation: Operation) -> str:
        """From here on it is carried out, whatever becomes of this process. Gives its id."""
        self._write(OPERATION_FILE, operation)
        hand_over(self.folder, self.folder.parent.parent)
        self.folder = self.folder.rename(self.folder.with_name(new_id()))
        sync(self.folder.parent)
        return self.folder.name

    def delete(self) -> None:
        """By way of a draft, so that a folder that has lost only its answer is not taken for a new request."""
        if self.committed:
            self.folder = self.folder.rename(self.folder.with_suffix(DRAFT))
        shutil.rmtree(self.folder)

    def operation(self) -> Operation:
        operation: Operation | None = self._read(OPERATION_FILE, Operation)
        if operation is None:
            raise InputError(f"{self.folder}: has no {OPERATION_FILE}")
        return operation

    def plan(self) -> Plan | None:
        plan: Plan | None = self._read(PLAN_FILE, Plan)
        return plan

    def answer(self) -> Answer | None:
        answer: Answer | None = self._read(ANSWER_FILE, Answer)
        return answer

    def record(self, result: Plan | Answer) -> None:
        self._write(PLAN_FILE if isinstance(result, Plan) else ANSWER_FILE, result)

    def _write(self, name: str, content: msgspec.Struct) -> None:
        write_atomically(self.folder / name, msgspec.json.encode(content))

    def _read(self, name: str, kind: Any) -> Any:
        try:
            return msgspec.json.decode((self.folder / name).read_bytes(), type=kind)
        except FileNotFoundError:
            return None
        except msgspec.DecodeError as error:
            raise InputError(f"{self.folder / name}: is damaged, or from another version: {error}") from error


class Spool:
    """Every method may raise OSError."""

    def __init__(self, state_dir: Path) -> None:
        self.folder = state_dir / REQUESTS

    @contextmanager
    def drafting(self) -> Iterator[Ticket]:
        """A new folder, which is deleted at the end unless it has been committed and still waits for its answer."""
        self.folder.mkdir(parents=True, exist_ok=True)
        hand_over(self.folder, self.folder.parent)
        self.sweep()
        with ExitStack() as held:
            ticket = Ticket(self.folder / f"{new_id()}{DRAFT}")
            while not ticket.folder.exists():  # Until it is locked, a sweep may take it.
                ticket.folder.mkdir()
                with suppress(FileNotFoundError):
                    held.enter_context(locked(ticket.folder, fcntl.LOCK_EX))
            try:
                hand_over(ticket.folder, self.folder.parent)
                yield ticket
            finally:
                with suppress(OSError):  # A later sweep tries again.
                    if _spent(ticket.folder):
                        ticket.delete()

    def waiting(self) -> list[str]:
        """The ids of those that have no answer, oldest first."""
        return sorted(path.name for path in self.folder.glob("*") if ID.fullmatch(path.name) and not _spent(path))

    def sweep(self) -> None:
        """Delete what its maker has left behind."""
        for path in self.folder.glob("*"):
            with suppress(OSError):
                if ID.fullmatch(path.stem) and _spent(path):
                    with locked(path, TRY) as abandoned:
                        if abandoned:
                            Ticket(path).delete()


def _spent(folder: Path) -> bool:
    # In this order, so that one that is being deleted never looks as if it waited.
    return folder.suffix == DRAFT or (folder / ANSWER_FILE).exists() or not folder.exists()
