"""Writing while the work goes on, since a small write to an object store costs a round trip and little else."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

# Each write that is waiting holds its content, which for a chunk is a few megabytes.
_WRITES_UNDER_WAY = 8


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
