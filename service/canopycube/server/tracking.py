"""A running job's progress and warnings, written to the store as they change."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from canopycube.engine import Progress
from canopycube.io.storage import without_secrets
from canopycube.server.models import Stage
from canopycube.server.store import Store

_SAVE_SECONDS = 0.5
_MAX_WARNINGS = 100


class Tracker(Progress):
    """Follows one attempt at a job."""

    def __init__(self, store: Store, job: str, stopping: threading.Event) -> None:
        self._store, self._job, self._stopping = store, job, stopping
        self._stages: dict[str, Stage] = {}
        self._message: str | None = None
        self._saved, self._first_done, self._cancelled = 0.0, 0.0, False
        self.tasks_run = 0
        self.warnings: list[str] = []

    def expect(self, stage: str, to_run: int, reused: int) -> None:
        self._stages[stage] = Stage(name=stage, done=reused, total=to_run + reused, reused=reused)

    def advance(self, stage: str) -> None:
        self._stages[stage].done += 1
        self._first_done, self._message = self._first_done or monotonic(), None
        self.tasks_run += 1

    def note(self, message: str) -> None:
        self._message = without_secrets(message)

    def is_cancelled(self) -> bool:
        if monotonic() - self._saved > _SAVE_SECONDS:
            self.save()
        return self._cancelled or self._stopping.is_set()

    def save(self) -> None:
        progress = {"stages": list(self._stages.values()), "seconds_left": self._seconds_left()}
        status = self._store.update(self._job, message=self._message, warnings=self.warnings, **progress)
        self._saved, self._cancelled = monotonic(), status.cancel_requested

    @contextmanager
    def hearing_warnings(self) -> Iterator[None]:
        """Keep what the library logs on this thread, which the command line would print."""
        handler, logger = _Listener(self.warnings), logging.getLogger("canopycube")
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)

    def _seconds_left(self) -> float | None:
        """At the pace since the first task ended, which leaves out the start of the workers."""
        if self.tasks_run < 3:
            return None
        remaining = sum(stage.total - stage.done for stage in self._stages.values())
        return round((monotonic() - self._first_done) / (self.tasks_run - 1) * remaining, 1)


class _Listener(logging.Handler):
    def __init__(self, heard: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._heard, self._thread = heard, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        message = without_secrets(record.getMessage())
        if record.thread == self._thread and message not in self._heard and len(self._heard) < _MAX_WARNINGS:
            self._heard.append(message)
