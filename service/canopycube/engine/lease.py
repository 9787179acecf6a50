"""A lock in an object store: one object, which its holder keeps rewriting with conditional writes.

No clocks are compared. A contender watches the object, and takes it once it has stood still for a whole lease while the
store was answering. So an outage does not cost a living holder its lock. An empty object is a free lock.
"""

import itertools
import threading
import time
from contextlib import suppress

from canopycube.engine.holder import Holder, busy
from canopycube.engine.progress import Progress
from canopycube.errors import BusyError, CancelledError, InputError
from canopycube.io import buckets
from canopycube.io.retry import persist
from canopycube.io.storage import without_secrets

BEAT_SECONDS = 2.0
BEATS_IN_LEASE = 10
_RELEASE_SECONDS = 3


class Lease:
    """`guarded` is the location that the lock at `file` stands for."""

    def __init__(self, file: str, guarded: str) -> None:
        store = buckets.store_of(file)
        if store is None:
            raise InputError(f"Cannot lock {without_secrets(guarded)}. Give a folder, {buckets.EXAMPLES}.")
        self._store = store
        self._place = buckets.split(file)
        self._guarded, self._me = guarded, Holder.here()
        self._etag: str | None = None
        self._beats = itertools.count()
        self._writing, self._ending, self._lost = threading.Lock(), threading.Event(), threading.Event()
        self._heart = threading.Thread(target=self._beat, name="canopycube-lease", daemon=True)

    def acquire(self, progress: Progress) -> None:
        while True:
            self._etag, holder = persist(self._read)
            if holder and holder != self._me and not holder.is_surely_dead() and not self._has_lapsed(holder, progress):
                continue
            if persist(lambda: self._write(self._me.encode(beat=next(self._beats)))):
                self._heart.start()
                return

    def release(self) -> None:
        """If the store does not answer promptly, the lease is left to lapse."""
        self._ending.set()
        self._heart.join(_RELEASE_SECONDS)

    def check(self) -> None:
        if self._lost.is_set():
            raise BusyError(
                f"This run was silent for so long that another took over {self._guarded}. It published nothing; "
                "run the same command again once the other has ended."
            )

    def confirm(self) -> None:
        self._renew()
        self.check()

    def _has_lapsed(self, holder: Holder, progress: Progress) -> bool:
        """False if the lock was released or changed hands. Raises if its holder shows life."""
        progress.note(f"{self._guarded} is locked by {holder}. Waiting to see whether that run is alive.")
        still = 0
        while still < 2 * BEATS_IN_LEASE:
            time.sleep(BEAT_SECONDS / 2)
            if progress.is_cancelled():
                raise CancelledError("The run was cancelled before it started.")
            asked = time.monotonic()
            etag, now_held_by = persist(self._read)
            if now_held_by != holder:
                return False
            if etag != self._etag:
                raise busy(self._guarded, holder)
            # A slow answer means that the store was away, for the holder too.
            still = still + 1 if time.monotonic() - asked < BEAT_SECONDS * BEATS_IN_LEASE / 4 else 0
        return True

    def _beat(self) -> None:
        # Whatever fails here also fails in the run itself, which reports it.
        while not self._ending.wait(BEAT_SECONDS):
            with suppress(Exception):
                self._renew()
        with suppress(Exception):
            self._renew(is_last=True)

    def _renew(self, *, is_last: bool = False) -> None:
        with self._writing:
            content = b"" if is_last else self._me.encode(beat=next(self._beats))
            while not self._lost.is_set() and not self._write(content):
                # An earlier write of our own can have landed and lost its answer.
                self._etag, holder = self._read()
                if holder != self._me:
                    self._lost.set()

    def _read(self) -> tuple[str | None, Holder | None]:
        tag, content = self._store.read_tagged(*self._place) or (None, b"")
        return tag, Holder.decode(content)

    def _write(self, content: bytes) -> bool:
        tag = self._store.write_if(*self._place, content, self._etag)
        self._etag = tag or self._etag
        return tag is not None
