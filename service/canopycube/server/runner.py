"""Taking jobs from the queue, and seeing each through to its end on a thread of its own."""

import logging
import threading
import time
from dataclasses import asdict
from typing import Any

from canopycube import engine
from canopycube.errors import BusyError, CancelledError, CanopyCubeError, UnreachableError
from canopycube.io.storage import without_secrets
from canopycube.server.cluster import SharedCluster, answers
from canopycube.server.intake import Intake
from canopycube.server.models import JobStatus, State, now
from canopycube.server.store import Store
from canopycube.server.tracking import Tracker

_LOOK_SECONDS = 1.0
# Each attempt plans again, which may search a catalogue.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 2, 60
# The run has already been patient with storage for minutes each time.
_STORAGE_ATTEMPTS = 3
_STOP_SECONDS = 8

logger = logging.getLogger(__name__)


class _NoClusterError(Exception):
    """Whatever went wrong, the scheduler does not answer, so the job is not to blame."""


class Runner:
    def __init__(self, store: Store, intake: Intake, cluster: SharedCluster, max_running: int) -> None:
        self._store, self._intake, self._cluster, self._max_running = store, intake, cluster, max_running
        self._changed, self._stopping = threading.Event(), threading.Event()
        self._threads: dict[str, threading.Thread] = {}
        # Jobs that gave up their turn while another run holds their cube, and those of them that want it back.
        self._aside: set[str] = set()
        self._asking: set[str] = set()
        self._dispatcher = threading.Thread(target=self._dispatch, name="dispatcher", daemon=True)

    def start(self) -> None:
        """Jobs that the last process left unfinished keep their turns, and so resume first."""
        for status in self._store.unfinished():
            if status.cancel_requested:
                self._end(status.id, "cancelled")
            elif status.state != "queued":
                self._store.update(status.id, state="queued", message="Resumes after a restart.", seconds_left=None)
        self._dispatcher.start()

    def stop(self) -> None:
        """Running jobs stay unfinished in the store, exactly as after a crash."""
        self._stopping.set()
        self._changed.set()
        deadline = time.monotonic() + _STOP_SECONDS
        self._dispatcher.join()
        for thread in list(self._threads.values()):
            thread.join(max(deadline - time.monotonic(), 0))
        self._cluster.close()

    def wake(self) -> None:
        self._changed.set()

    def _dispatch(self) -> None:
        while not self._stopping.is_set():
            self._changed.clear()
            try:
                self._start_next()
            except Exception:  # a full disk must not end the queue for good
                logger.exception("cannot start a job")
            self._changed.wait(_LOOK_SECONDS)

    def _start_next(self) -> None:
        """Jobs for one cube run one at a time, in order, so that its versions follow the submissions."""
        taken: set[str] = set()
        for status in self._store.unfinished():
            if len(set(self._threads) - self._aside) >= self._max_running:
                return
            if status.id in self._asking:
                self._rejoin(status.id)
            elif status.cube not in taken and status.id not in self._threads and self._claim(status):
                thread = threading.Thread(target=self._see_through, args=(status.id,), name=status.id, daemon=True)
                self._threads[status.id] = thread
                thread.start()
            taken.add(status.cube)

    def _claim(self, status: JobStatus) -> bool:
        start = {"started_at": status.started_at or now(), "attempts": status.attempts + 1, "message": None}
        claimed = self._store.update(status.id, lambda latest: latest.finished_at is None, state="running", **start)
        return claimed.state == "running"

    def _see_through(self, job: str) -> None:
        logger.info("job started", extra={"job": job})
        try:
            result, logged = self._persevere(job)
            skipped = [f"Skipped scene {scene['id']}: {scene['reason']}" for scene in result.skipped_scenes]
            warnings = [*logged, *skipped, *result.warnings]
            self._end(job, "succeeded", version=result.version, result=asdict(result), warnings=warnings)
        except CancelledError:
            if not self._stopping.is_set():
                self._end(job, "cancelled")
        except Exception as error:
            if self._stopping.is_set():
                return  # The stop itself may be the cause, so the job resumes after the restart.
            known = isinstance(error, CanopyCubeError)
            if not known:
                logger.exception("job broke", extra={"job": job})
            self._end(job, "failed", without_secrets(str(error) if known else f"{type(error).__name__}: {error}"))
        finally:
            self._rejoin(job)
            del self._threads[job]
            self._changed.set()

    def _persevere(self, job: str) -> tuple[engine.Result, list[str]]:
        failures, pause = 0, _FIRST_PAUSE_SECONDS
        while True:
            tracker = Tracker(self._store, job, self._stopping)
            try:
                return self._attempt(job, tracker), tracker.warnings
            except _NoClusterError:
                reason = "There is no contact with the cluster. The job carries on when it is back."
            except BusyError:
                reason = "Another run is writing this cube. The job starts when that has ended."
                self._aside.add(job)
                self._changed.set()
            except UnreachableError as error:
                if (failures := 1 if tracker.tasks_run else failures + 1) >= _STORAGE_ATTEMPTS:
                    raise
                reason = f"Trying again after: {without_secrets(str(error))}"
            logger.info("job waiting", extra={"job": job, "reason": reason})
            self._store.update(job, state="waiting", message=reason, seconds_left=None)
            self._sleep(job, pause)
            self._await_turn(job)
            pause = _FIRST_PAUSE_SECONDS if tracker.tasks_run else min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _await_turn(self, job: str) -> None:
        if job in self._aside:
            self._asking.add(job)
            self._changed.set()
        while job in self._aside:
            self._sleep(job, 1)

    def _rejoin(self, job: str) -> None:
        self._asking.discard(job)
        self._aside.discard(job)

    def _sleep(self, job: str, seconds: int) -> None:
        for _ in range(seconds):
            if self._stopping.wait(1) or self._store.get(job).cancel_requested:
                raise CancelledError

    def _attempt(self, job: str, tracker: Tracker) -> engine.Result:
        with tracker.hearing_warnings():
            settings = self._intake.job(self._store.submission(job))
            if self._cluster.condition != "connected":
                connecting = {"state": "waiting", "message": "Connecting to the cluster."}
                self._store.update(job, lambda status: status.state == "running", **connecting)
            try:
                client = self._cluster.client()
            except UnreachableError as error:
                raise _NoClusterError from error
            if self._store.update(job, state="running", message=None).cancel_requested:
                raise CancelledError
            try:
                return engine.run(settings, client, progress=tracker)
            except CancelledError:
                raise
            except Exception as error:
                if answers(client):
                    raise
                raise _NoClusterError from error
            finally:
                tracker.save()

    def _end(self, job: str, state: State, message: str | None = None, **outcome: Any) -> None:
        self._store.update(job, state=state, message=message, finished_at=now(), seconds_left=None, **outcome)
        logger.info("job ended", extra={"job": job, "state": state, "reason": message})
