"""A process that loads what workers need while the client plans, and from which local workers are then forked.

It never runs a task or starts a thread, so forking it is safe, where forking the client is not.
This module is imported before anything heavy.
"""

import ctypes
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import forkserver, resource_tracker
from typing import Any

WORKER_SETUP = "canopycube.engine.worker_setup"
# Libraries read these as they load.
WORKER_ENVIRONMENT = {
    # Tasks allocate and free the same few buffers, and handing them back to the system each time is slow.
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_ARENA_MAX": "1",
    # There is a worker for each core.
    "BLOSC_NTHREADS": "1",
    "GDAL_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
# Python has no public way to ask for its fork server, or to stop it.
_SERVER: Any = forkserver._forkserver  # type: ignore[attr-defined]


@contextmanager
def worker_template() -> Iterator[None]:
    """Local clusters that start inside this block fork their workers. It claims the process's one fork server.

    Windows cannot fork, and the system libraries of macOS do not survive it. There each worker loads for itself.
    """
    for name, value in WORKER_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    with ExitStack() as stack:
        if sys.platform == "linux":
            # The server's socket may not fit in the temporary folder.
            with suppress(OSError):
                _start(stack)
        yield


def has_template() -> bool:
    return _SERVER._preload_modules == [WORKER_SETUP] and _SERVER._forkserver_pid is not None


@contextmanager
def loading_libraries() -> Iterator[None]:
    """What imports make lives for good, so the garbage collector need not walk it, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()


@contextmanager
def interrupts_kept_from_workers() -> Iterator[None]:
    """Ctrl-C reaches every process of a terminal.

    Those started here inherit a mask against it. This one gets it afterwards, when it can close them.
    """
    if sys.platform == "win32":
        # Windows keeps no Ctrl-C for later, so one that is pressed during this block is lost.
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
        try:
            yield
        finally:
            ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
        return
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Starting the tracker lifts the mask, so it goes first. It removes the lock that Blosc leaves behind in a
    # killed worker, and need not warn the user.
    filters = ",".join(filter(None, [os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker"]))
    with _environment(PYTHONWARNINGS=filters):
        resource_tracker.ensure_running()
    caught: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if caught:
        signal.raise_signal(signal.SIGINT)


def _start(stack: ExitStack) -> None:
    forkserver.set_forkserver_preload([WORKER_SETUP])
    # The server would otherwise look for modules in the working folder first.
    search_path = os.pathsep.join(sys.path)
    with interrupts_kept_from_workers(), _environment(PYTHONSAFEPATH="1", PYTHONPATH=search_path):
        forkserver.ensure_running()
        stack.callback(_stop, multiprocessing.get_start_method(allow_none=True))
    multiprocessing.set_start_method("forkserver", force=True)


def _stop(earlier_method: str | None) -> None:
    """A job that was refused, or had nothing to do, does not wait for the loading to end."""
    os.kill(_SERVER._forkserver_pid, signal.SIGKILL)
    _SERVER._stop()
    multiprocessing.set_start_method(earlier_method, force=True)


@contextmanager
def _environment(**values: str) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            del os.environ[name]
        os.environ.update(before)
