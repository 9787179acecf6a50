"""Many small reads and writes at once, since each costs a round trip on an object store and little else."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from canopycube.io.hosts import connections

T = TypeVar("T")
R = TypeVar("R")

# Each write that is waiting holds its content, which for a chunk is a few megabytes.
_WRITES_UNDER_WAY = 8


def in_parallel(function: Callable[[T], R], items: Iterable[T], remote: bool = True) -> list[R]:
    """Map over many connections at once. Local work gains nothing from threads, so it runs in line."""
    if not remote:
        return list(map(function, items))
    with ThreadPoolExecutor(connections()) as pool:
        return list(pool.map(function, items))


@contextmanager
def writing_behind(remote: bool = True) -> Iterator[Callable[..., None]]:
    """Yield `write(function, *arguments)`, which starts a write and returns, unless eight are under way.

    The block ends once all are done, and raises the first failure. So mark the work as finished after it.

    Examples
    --------
    >>> stored = {}
    >>> with writing_behind() as write:
    ...     write(stored.__setitem__, "chunk", b"values")
    >>> stored
    {'chunk': b'values'}
    """
    room = threading.Semaphore(_WRITES_UNDER_WAY)
    failures: list[BaseException] = []

    def note_end(future: Future) -> None:
        if failure := future.exception():
            failures.append(failure)
        room.release()

    def write(function: Callable[..., Any], *arguments: Any) -> None:
        if not remote:
            function(*arguments)
            return
        room.acquire()
        if failures:
            raise failures[0]
        pool.submit(function, *arguments).add_done_callback(note_end)

    with ThreadPoolExecutor(_WRITES_UNDER_WAY) as pool:
        yield write
    if failures:
        raise failures[0]
