"""What this process has asked of remote inputs so far. Files on a disk are not counted."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Traffic(NamedTuple):
    """`seconds_waiting` is the time for which work stood still. Fetching that was hidden behind work adds none."""

    requests: int = 0
    bytes_read: int = 0
    seconds_waiting: float = 0.0

    def since(self, earlier: "Traffic") -> "Traffic":
        """Return what was added after an earlier reading.

        >>> Traffic(5, 900, 2.0).since(Traffic(3, 400, 0.5))
        Traffic(requests=2, bytes_read=500, seconds_waiting=1.5)
        """
        return Traffic._make(now - then for now, then in zip(self, earlier))

    def plus(self, other: "Traffic") -> "Traffic":
        return Traffic._make(own + more for own, more in zip(self, other))


_total = _taken = Traffic()
_lock = threading.Lock()
_thread = threading.local()


def so_far() -> Traffic:
    """Return the totals of all threads since the process started."""
    return _total


def take() -> Traffic:
    """Return what was added since the last call. Tasks that overlap in one process so report nothing twice."""
    global _taken
    with _lock:
        added, _taken = _total.since(_taken), _total
    return added


def count(*, requests: int = 0, bytes_read: int = 0, seconds_waiting: float = 0.0) -> None:
    global _total
    with _lock:
        _total = _total.plus(Traffic(requests, bytes_read, seconds_waiting))


def work_in_background() -> None:
    """Say that no work stands still when the calling thread waits."""
    _thread.is_background = True


@contextmanager
def waiting() -> Iterator[None]:
    start = time.monotonic()
    try:
        yield
    finally:
        if not getattr(_thread, "is_background", False):
            count(seconds_waiting=time.monotonic() - start)
