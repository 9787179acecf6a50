"""Sharing a server fairly: one process has only so many requests open to it, and all of them back off together."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, TypeVar
from urllib.parse import urlsplit

from canopycube.errors import InputError
from canopycube.io import traffic

T = TypeVar("T")

# At a tenth of a second for each request of a megabyte, this many fill a link of 2 Gbit/s.
_CONNECTIONS = 32
# After a host has complained, it takes four good answers to open one more connection.
_RECOVERY = 0.25
_IDLE_SECONDS = 30


def connections() -> int:
    """Return how many requests one process may have open to one host."""
    text = os.environ.get("CANOPYCUBE_CONNECTIONS", str(_CONNECTIONS)).strip()
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"CANOPYCUBE_CONNECTIONS is {text!r}. Set it to a whole number from 1, or unset it.")
    return int(text)


class Host:
    """The requests of this process to one server or bucket."""

    def __init__(self) -> None:
        self._most = connections()
        self._allowed = float(self._most)
        self._open = 0
        self._resume_at = 0.0
        self._turns = threading.Condition()
        self._queue: deque[tuple[Future, Callable[[], Any]]] = deque()
        self._queued = threading.Condition()
        self._threads = 0
        self._idle_threads = 0

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until a request may be made, and count it as open meanwhile."""
        with self._turns:
            while (pause := self._resume_at - time.monotonic()) > 0 or self._open >= int(self._allowed):
                self._turns.wait(pause if pause > 0 else None)
            self._open += 1
        traffic.count(requests=1)
        try:
            yield
        finally:
            with self._turns:
                self._open -= 1
                if time.monotonic() >= self._resume_at:
                    self._allowed = min(self._allowed + _RECOVERY, self._most)
                self._turns.notify_all()

    def back_off(self, seconds: float) -> None:
        """Start no request for this long, and then half as many at once."""
        with self._turns:
            now = time.monotonic()
            # Requests that were open together are refused together, which is one complaint.
            if now >= self._resume_at:
                self._allowed = max(self._allowed / 2, 1)
            self._resume_at = max(self._resume_at, now + seconds)

    def submit(self, call: Callable[[], T], *, is_urgent: bool = False) -> Future[T]:
        """Run a call that makes a request in the background; an urgent one before those that are waiting."""
        future: Future[T] = Future()
        with self._queued:
            (self._queue.appendleft if is_urgent else self._queue.append)((future, call))
            if len(self._queue) > self._idle_threads and self._threads < self._most:
                self._threads += 1
                # Unlike an executor's, such threads do not keep an interrupted program waiting for a silent server.
                threading.Thread(target=self._serve, name="canopycube-fetch", daemon=True).start()
            self._queued.notify()
        return future

    def _serve(self) -> None:
        traffic.work_in_background()
        while self._serve_next():
            pass

    def _serve_next(self) -> bool:
        with self._queued:
            self._idle_threads += 1
            has_work = self._queued.wait_for(lambda: self._queue, _IDLE_SECONDS)
            self._idle_threads -= 1
            if not has_work:
                self._threads -= 1
                return False
            future, call = self._queue.popleft()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)
        return True


_hosts: dict[str, Host] = {}


def host_of(location: str) -> Host:
    name = urlsplit(location).netloc
    return _hosts.get(name) or _hosts.setdefault(name, Host())
