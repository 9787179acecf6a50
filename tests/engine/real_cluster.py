"""`dask scheduler` and `dask worker` as processes of their own, and the command line run against them."""

import json
import os
import sys
from pathlib import Path

from distributed import Client

from tests.processes import free_ports, is_listening, kill, start, wait_until

TRIPWIRE = Path(__file__).with_name("tripwire.py")
_DASK = (sys.executable, "-m", "dask")


class RealCluster:
    """Workers start in a folder of their own, and get `environment` on top of the test's."""

    def __init__(self, folder, environment=None):
        self.folder, (self._port,) = folder, free_ports(1)
        self.address, self.traps = f"tcp://127.0.0.1:{self._port}", folder / "traps"
        self.environment = os.environ | (environment or {}) | {"TRAPS": str(self.traps)}
        self.workers, self._started = [], []
        self.traps.mkdir(parents=True)

    def __enter__(self):
        self.start_scheduler()
        return self

    def __exit__(self, *_):
        for process in self._started:
            kill(process)

    def start_scheduler(self):
        place = "--host", "127.0.0.1", "--port", self._port, "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        self.scheduler = self._start("scheduler", *_DASK, "scheduler", *place)
        wait_until(lambda: is_listening(self._port), "the scheduler")

    def add_worker(self, *options, **environment):
        place = self.address, "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        arguments = *_DASK, "worker", *place, "--nthreads", 1, "--preload", TRIPWIRE, *options
        self.workers.append(self._start("workers", *arguments, **environment))

    def remove_workers(self):
        while self.workers:
            kill(self.workers.pop())

    def mend(self, workers):
        """Put back what an earlier test killed and, by failing, left dead."""
        if self.scheduler.poll() is not None:
            self.remove_workers()
            self.start_scheduler()
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < workers:
            self.add_worker()

    def connect(self, workers):
        """A client, once the scheduler has just that many workers."""
        client = Client(self.address, set_as_default=False)
        wait_until(lambda: len(client.nthreads()) == workers, f"{workers} workers")
        return client

    def arm(self, stage, **trap):
        """The trap fires once, in the next task of `stage`."""
        (self.traps / f"{stage}.fired").unlink(missing_ok=True)
        (self.traps / "arming").write_text(json.dumps(trap))
        (self.traps / "arming").replace(self.traps / stage)

    def arm_to_kill(self, stage, delay, victim=None):
        """Without a `victim`, the worker kills itself."""
        self.arm(stage, delay=delay, victim=victim)

    def has_fired(self, stage):
        return (self.traps / f"{stage}.fired").exists()

    def disarm(self):
        for trap in self.traps.iterdir():
            trap.unlink()

    def start_run(self, *arguments, program=("-m", "canopycube")):
        """Start `canopycube run --json` against this cluster; `outcome` waits for it."""
        self._log = self.folder / "client.log"
        self._log.unlink(missing_ok=True)
        return self._start("client", sys.executable, *program, "run", *arguments, "--scheduler", self.address, "--json")

    def outcome(self, process):
        """The exit code, and all that was printed."""
        return process.wait(600), self._log.read_text()

    def _start(self, log, *arguments, **environment):
        (home := self.folder / log).mkdir(exist_ok=True)
        process = start(arguments, self.folder / f"{log}.log", env=self.environment | environment, cwd=home)
        self._started.append(process)
        return process
