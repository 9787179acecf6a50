"""Sending tasks to dask, a few at a time.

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
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker
from distributed.client import FutureCancelledError

import canopycube
from canopycube.engine.progress import Progress
from canopycube.errors import CancelledError, CanopyCubeError, InputError, SceneError, UnreachableError
from canopycube.io import traffic
from canopycube.io.retry import persist_on_worker
from canopycube.work.code import code_of_release
from canopycube.work.tasks import HOUSEKEEPING, Task

_SENT_PER_THREAD = 3
# Workers start on the first tasks while the rest are packed, and dask warns of a graph over 10 MB.
_GRAPH_BYTES = 2 * 2**20
_RESUBMISSIONS = 2
_POLL_SECONDS = 1.0
_NO_WORKERS_SECONDS = 30
# For the scheduler to answer, and for a finished task's result, which is small, to arrive from its worker.
_ANSWER_SECONDS = 120.0
_NO_ANSWER = None, traffic.Traffic()


@dataclass
class Effort:
    """What a run's tasks have done so far."""

    tasks_run: int = 0
    inputs: traffic.Traffic = field(default_factory=traffic.Traffic)


def dispatch(
    client: Client,
    tasks: Sequence[Task],
    progress: Progress,
    effort: Effort,
    collect: Callable[[Any], None] = lambda result: None,
    on_damage: Callable[[str, str], None] = lambda scene, reason: None,
) -> None:
    """Run tasks, the earliest first of those that are ready, and add what they did to `effort`.

    A scene that proves to be damaged is given to `on_damage`, once. Its tasks and all that wait for them are left out,
    and the rest carry on. Any other failure is raised.
    """
    _Dispatcher(client, tasks, progress, effort, collect, on_damage).run()


def on_worker(pickled_call: bytes, expected_code: str) -> tuple[Any, traffic.Traffic] | None:
    """The body of every dask task. A worker that joins later can have other code than the client."""
    if code_of_release() != expected_code:
        raise InputError(
            f"A worker has other canopycube code (version {canopycube.__version__}) than the client. "
            "Install the same release everywhere, and restart the workers."
        )
    answer = persist_on_worker(pickle.loads(pickled_call)), traffic.take()
    return None if answer == _NO_ANSWER else answer


class _Dispatcher:
    def __init__(
        self,
        client: Client,
        tasks: Sequence[Task],
        progress: Progress,
        effort: Effort,
        collect: Callable[[Any], None],
        on_damage: Callable[[str, str], None],
    ) -> None:
        self._client = client
        self._tasks = tasks
        self._progress = progress
        self._effort = effort
        self._collect = collect
        self._on_damage = on_damage
        self._run = uuid.uuid4().hex[:8]
        # A task ends by finishing, or by being left out.
        self._admitted = self._ended = 0
        self._has_ended = bytearray(len(tasks))
        self._left_out: set[int] = set()
        self._unmet: dict[int, int] = {}
        self._waiting_on: dict[int, list[int]] = defaultdict(list)
        self._ready: list[int] = []
        self._sent: dict[int, Future] = {}
        self._arrivals: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._deaths: Counter[int] = Counter()
        self._damaged: set[str] = set()
        self._threads, self._polled, self._had_workers = 0, 0.0, time.monotonic()

    def run(self) -> None:
        try:
            while self._ended < len(self._tasks):
                self._poll()
                self._send()
                try:
                    self._receive(self._arrivals.get(timeout=_POLL_SECONDS if self._sent else 0))
                    for _ in range(self._arrivals.qsize()):
                        self._receive(self._arrivals.get())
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

    def _poll(self) -> None:
        """Workers come and go, so the number of tasks that are out follows theirs."""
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
        room = _SENT_PER_THREAD * max(self._threads, 2) - len(self._sent)
        batch: dict[int, bytes] = {}
        size = 0
        while room > 0 and (position := self._next_ready()) is not None:
            if self._is_in_vain(position):
                self._leave_out(position)
            elif self._tasks[position].call is None:
                self._complete(position)
            else:
                batch[position] = cloudpickle.dumps(self._tasks[position].call)
                size += len(batch[position])
                room -= 1
            if size > _GRAPH_BYTES:
                self._submit(batch)
                batch, size = {}, 0
        if batch:
            self._submit(batch)

    def _next_ready(self) -> int | None:
        """Looks as far ahead as it takes, so that no worker idles behind a slow task."""
        while not self._ready and self._admitted < len(self._tasks):
            self._admit(self._admitted)
            self._admitted += 1
        return heapq.heappop(self._ready) if self._ready else None

    def _is_in_vain(self, position: int) -> bool:
        """Whether a task builds on a damaged scene, so that the plan without that scene will have another."""
        related = (position, *self._tasks[position].after) if self._damaged else ()
        return any(other in self._left_out or self._tasks[other].scene in self._damaged for other in related)

    def _submit(self, batch: dict[int, bytes]) -> None:
        """As one graph, and as bytes, which the scheduler passes on without unpacking. Both spare its one thread."""
        names = (self._tasks[position].stage.replace(" ", "_") for position in batch)
        keys = [f"{name}-{self._run}{position:08x}{self._deaths[position]}" for name, position in zip(names, batch)]
        calls = list(batch.values())
        futures = self._client.map(on_worker, calls, [code_of_release()] * len(batch), key=keys, priority=-min(batch))
        for position, future in zip(batch, futures):
            self._sent[position] = future
            future.add_done_callback(lambda _, position=position: self._arrivals.put(position))

    def _admit(self, position: int) -> None:
        unmet = [earlier for earlier in self._tasks[position].after if not self._has_ended[earlier]]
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
            result, read = _NO_ANSWER if is_empty else future.result(timeout=_ANSWER_SECONDS)
        except SceneError as error:
            if task.scene is None:
                raise
            if task.scene not in self._damaged:
                self._damaged.add(task.scene)
                self._on_damage(task.scene, str(error))
            self._leave_out(position)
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
        self._effort.inputs = self._effort.inputs.plus(read)
        self._collect(result)
        self._complete(position)

    def _send_again(self, position: int, trouble: str) -> None:
        self._deaths[position] += 1
        if self._deaths[position] > _RESUBMISSIONS:
            raise CanopyCubeError(f"{trouble}, and run the same command again.")
        heapq.heappush(self._ready, position)

    def _complete(self, position: int) -> None:
        if (stage := self._tasks[position].stage) != HOUSEKEEPING:
            self._effort.tasks_run += 1
            self._progress.advance(stage)
        self._end(position)

    def _leave_out(self, position: int) -> None:
        self._left_out.add(position)
        self._end(position)

    def _end(self, position: int) -> None:
        self._has_ended[position] = True
        self._ended += 1
        for later in self._waiting_on.pop(position, ()):
            self._unmet[later] -= 1
            if not self._unmet[later]:
                del self._unmet[later]
                heapq.heappush(self._ready, later)


def _lost_scheduler() -> UnreachableError:
    return UnreachableError("Lost contact with the dask scheduler. Finished work is kept; run the same command again.")
