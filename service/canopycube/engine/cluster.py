"""The dask cluster that a run uses: the caller's, one at an address, or a local one of its own."""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask
import psutil
import tornado.web
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Scheduler
from distributed.system import MEMORY_LIMIT

from canopycube.engine.template import WORKER_ENVIRONMENT, WORKER_SETUP, has_template, interrupts_kept_from_workers
from canopycube.errors import InputError, UnreachableError

_CONNECT_SECONDS = 15
_LOCAL_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.http.routes": [],
    # With a worker on every core, each wake-up of dask's own monitors interrupts a task.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "5s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.disk": False,
    "distributed.scheduler.active-memory-manager.start": False,
    **{f"distributed.nanny.pre-spawn-environ.{name}": value for name, value in WORKER_ENVIRONMENT.items()},
}


@contextmanager
def connect(client: Client | None, scheduler: str | None, workers: int | None, memory_bytes: float) -> Iterator[Client]:
    """Yield a client, and close only what was opened here. `memory_bytes` is what one worker will need."""
    if (client is not None) + (scheduler is not None) + (workers is not None) > 1:
        raise InputError("Give only one of a client, --scheduler and --workers: workers are for a local cluster.")
    if client is not None:
        yield client
    elif scheduler is not None:
        with _remote(scheduler) as remote:
            yield remote
    else:
        with local_cluster(workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT * 0.8 / memory_bytes)))) as local:
            yield local


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """Single-threaded worker processes, reachable on loopback alone."""
    # None is the process's default, which the template sets. Given its name, dask would first import pandas.
    method = {"distributed.worker.multiprocessing-method": None if has_template() else "spawn"}
    with dask.config.set(_LOCAL_CONFIG | method), _main_not_imported_again(), ExitStack() as stack:
        with interrupts_kept_from_workers():
            cluster = stack.enter_context(_start_local(workers))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        cluster.scheduler.http_application.add_application(_DashboardOnDemand(cluster.scheduler))
        try:
            yield client
        finally:
            _kill_workers(cluster)


def _start_local(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        preload=[WORKER_SETUP],
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )


def _kill_workers(cluster: LocalCluster) -> None:
    """Closing would wait for running tasks and for Python to tidy up, and a worker holds nothing worth keeping."""
    for nanny in list(cluster.workers.values()):
        nanny.close_gracefully()
        if nanny.pid:
            with suppress(psutil.NoSuchProcess):
                psutil.Process(nanny.pid).kill()


class _DashboardOnDemand(tornado.web.Application):
    """Mounts dask's dashboard at the first visit. Loading it takes a second, which most runs would waste."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self._scheduler = scheduler

    def find_handler(self, request: Any, **options: Any) -> Any:
        from distributed.dashboard.scheduler import connect as mount

        routes = self._scheduler.http_application
        routes.applications.remove(self)
        mount(routes, self._scheduler.http_server, self._scheduler)
        return routes.find_handler(request, **options)


@contextmanager
def _remote(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{address!r} is not a scheduler's address. Write it as tcp://host:8786.") from error
    except OSError as error:
        raise UnreachableError(f"No dask scheduler answers at {address}. Start it, or correct the address.") from error

    def is_news(record: logging.LogRecord) -> bool:
        """Dask logs its attempts to reconnect with tracebacks. The run reports a lost scheduler itself."""
        return client.status == "running" or not record.exc_info

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_news)
    try:
        with client:
            yield client
    finally:
        logger.removeFilter(is_news)


@contextmanager
def _main_not_imported_again() -> Iterator[None]:
    """A spawned process runs the caller's script again, unless that script claims to be a package's __main__."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
