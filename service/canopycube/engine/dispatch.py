"""Sending tasks to dask in a bounded window.

The order among tasks is kept here, not in dask, because results pass through the work store. The scheduler so holds
a few tasks for each thread, however large the job.
"""

import heapq
import pickle
import queue
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker
from distributed.client import FutureCancelledError

import canopycube
from canopycube.engine.progress import Progress
from canopycube.errors import CancelledError, CanopyCubeError, InputError, SceneError, UnreachableError
from canopycube.io.retry import persist_on_worker
from canopycube.work.code import code_of_release
from canopycube.work.tasks import HOUSEKEEPING, Task

_SENT_PER_THREAD = 3
# How far past unfinished tasks new ones may start. This is what bounds the staged pixels.
_AHEAD, _AHEAD_PER_THREAD = 96, 8
_RESUBMISSIONS = 2
_POLL_SECONDS = 1.0
_NO_WORKERS_SECONDS = 30
# For the scheduler to answer, and for a finished task's result, which is small, to arrive from its worker.
_ANSWER_SECONDS = 120.0


def dispatch(
    client: Client,
    tasks: Sequence[Task],
    progress: Progress,
    collect: Callable[[Any], None] = lambda result: None,
) -> tuple[int, dict[str, str]]:
    """Run tasks, and return how many finished and the reason for each scene that proved to be damaged.

    After a damaged scene nothing new starts, because the plan must change. Any other failure is raised.
    """
    return _Dispatcher(client, tasks, progress, collect).run()


def on_worker(pickled_call: bytes, expected_code: str) -> Any:
    """The body of every dask task. A worker that joins later can have other code than the client."""
    if code_of_release() != expected_code:
        raise InputError(
            f"A worker has other canopycube code (version {canopycube.__version__}) than the client. "
            "Install the same release everywhere, and restart the workers."
        )
    return persist_on_worker(pickle.loads(pickled_call))


class _Dispatcher:
    def __init__(
        self, client: Client, tasks: Sequence[Task], progress: Progress, collect: Callable[[Any], None]
    ) -> None:
        self._client, self._tasks, self._progress, self._collect = client, tasks, progress, collect
        self._run = uuid.uuid4().hex[:8]
        self._admitted = self._completed = self._counted = 0
        self._is_done = bytearray(len(tasks))
        self._unmet: dict[int, int] = {}
        self._waiting_on: dict[int, list[int]] = defaultdict(list)
        self._ready: list[int] = []
        self._sent: dict[int, Future] = {}
        self._arrivals: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._deaths: Counter[int] = Counter()
        self._damaged: dict[str, str] = {}
        self._threads, self._polled, self._had_workers = 0, 0.0, time.monotonic()

    def run(self) -> tuple[int, dict[str, str]]:
        try:
            while self._completed < len(self._tasks) and (self._sent or not self._damaged):
                self._poll()
                self._send()
                try:
                    self._receive(self._arrivals.get(timeout=_POLL_SECONDS if self._sent else 0))
                    while True:
                        self._receive(self._arrivals.get_nowait())
                except queue.Empty:
                    continue
        except Exception as error:
            # Dask tells of a scheduler that has gone in many ways, depending on the call that meets it.
            if self._client.status != "running" and not isinstance(error, CanopyCubeError):
                raise _lost_scheduler() from error
            raise
        finally:
            for future in self._sent.values():
                future.release()
        return self._counted, self._damaged

    def _poll(self) -> None:
        """Workers come and go, so the window follows their number."""
        if self._progress.is_cancelled():
            raise CancelledError("The run was cancelled. Finished work is kept, and the same job carries on from it.")
        now = time.monotonic()
        if now - self._polled < (_POLL_SECONDS if self._threads else _POLL_SECONDS / 20):
            return
        try:
            self._threads, self._polled = sum(self._client.nthreads(callback_timeout=_ANSWER_SECONDS).values()), now
        except (OSError, RuntimeError, AttributeError, TypeError) as error:
            raise _lost_scheduler() from error
        if self._threads:
            self._had_workers = now
        elif now - self._had_workers > _NO_WORKERS_SECONDS:
            self._progress.note("The cluster has no workers. Waiting for one to join.")
            self._had_workers = now

    def _send(self) -> None:
        threads = max(self._threads, 2)
        while self._admitted < min(len(self._tasks), self._completed + _AHEAD + _AHEAD_PER_THREAD * threads):
            self._admit(self._admitted)
            self._admitted += 1
        batch: list[int] = []
        while self._ready and len(self._sent) + len(batch) < _SENT_PER_THREAD * threads and not self._damaged:
            position = heapq.heappop(self._ready)
            if self._tasks[position].call is None:
                self._complete(position)
            else:
                batch.append(position)
        if batch:
            self._submit(batch)

    def _submit(self, batch: list[int]) -> None:
        """As one graph, and as bytes, which the scheduler passes on without unpacking. Both spare its one thread."""
        names = (self._tasks[position].stage.replace(" ", "_") for position in batch)
        keys = [f"{name}-{self._run}{position:08x}{self._deaths[position]}" for name, position in zip(names, batch)]
        calls = [cloudpickle.dumps(self._tasks[position].call) for position in batch]
        futures = self._client.map(on_worker, calls, [code_of_release()] * len(batch), key=keys, priority=-batch[0])
        for position, future in zip(batch, futures):
            self._sent[position] = future
            future.add_done_callback(lambda _, position=position: self._arrivals.put(position))

    def _admit(self, position: int) -> None:
        unmet = [earlier for earlier in self._tasks[position].after if not self._is_done[earlier]]
        for earlier in unmet:
            self._waiting_on[earlier].append(position)
        if unmet:
            self._unmet[position] = len(unmet)
        else:
            heapq.heappush(self._ready, position)

    def _receive(self, position: int) -> None:
        task, future = self._tasks[position], self._sent.pop(position)
        try:
            # Most tasks return nothing, and fetching that from the worker would cost a round trip.
            is_empty = future.status == "finished" and future.type is type(None)
            result = None if is_empty else future.result(timeout=_ANSWER_SECONDS)
        except SceneError as error:
            if task.scene is None:
                raise
            self._damaged[task.scene] = str(error)
            return
        except KilledWorker:
            self._send_again(
                position,
                f"Workers keep dying on a {task.stage} task, most likely for lack of memory. Give each thread "
                "the memory that `canopycube plan` shows",
            )
            return
        except TimeoutError:
            if future.status == "error":
                raise
            self._send_again(position, f"The result of a {task.stage} task does not arrive. Check on the workers")
            return
        except FutureCancelledError as error:
            raise _lost_scheduler() from error
        finally:
            future.release()
        self._collect(result)
        self._complete(position)

    def _send_again(self, position: int, trouble: str) -> None:
        self._deaths[position] += 1
        if self._deaths[position] > _RESUBMISSIONS:
            raise CanopyCubeError(f"{trouble}, and run the same command again.")
        heapq.heappush(self._ready, position)

    def _complete(self, position: int) -> None:
        self._is_done[position] = True
        self._completed += 1
        if (stage := self._tasks[position].stage) != HOUSEKEEPING:
            self._counted += 1
            self._progress.advance(stage)
        for later in self._waiting_on.pop(position, ()):
            self._unmet[later] -= 1
            if not self._unmet[later]:
                del self._unmet[later]
                heapq.heappush(self._ready, later)


def _lost_scheduler() -> UnreachableError:
    return UnreachableError("Lost contact with the dask scheduler. Finished work is kept; run the same command again.")
