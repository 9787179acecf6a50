"""Requests that read a whole cube take turns, so that tiles stay quick."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from canopycube.server.errors import FullError

LONG_REQUESTS = 2
_TURN_SECONDS = 20


@contextmanager
def turn(turns: threading.Semaphore) -> Iterator[None]:
    if not turns.acquire(timeout=_TURN_SECONDS):
        raise FullError("The service is busy with other statistics, alerts and downloads. Try again shortly.")
    try:
        yield
    finally:
        turns.release()
