"""How the daemon is told to stop or to reload, and how its children are kept from hearing it first."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether SIGTERM or SIGINT has come. The same signal again kills."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        # A handler runs between any two steps of the main thread, so it must take no lock.
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    before = {number: signal.signal(number, note) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def reload_requests() -> Iterator[Callable[[], bool]]:
    """Gives a function that tells whether SIGHUP has come since it was last asked."""
    received: list[int] = []

    def requested() -> bool:
        count = len(received)
        del received[:count]
        return count > 0

    before = signal.signal(signal.SIGHUP, lambda number, _: received.append(number))
    try:
        yield requested
    finally:
        signal.signal(signal.SIGHUP, before)


@contextmanager
def children_deaf_to_interrupts() -> Iterator[None]:
    """Ctrl-C and a hang-up reach the whole process group. A process started in here ignores them."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
