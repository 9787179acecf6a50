"""One writer for each cube."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout

from canopycube.engine.holder import Holder, busy
from canopycube.engine.lease import Lease
from canopycube.engine.progress import Progress
from canopycube.io.retry import persist
from canopycube.io.storage import is_url, real_location


@dataclass(frozen=True)
class Lock:
    """A lock on disk lasts as long as its process. One in a bucket can be lost by a process that stalls."""

    leases: list[Lease]

    def check(self) -> None:
        """Raise BusyError if the lock is known to be lost."""
        for lease in self.leases:
            lease.check()

    def confirm(self) -> None:
        """As `check`, but ask the store."""
        for lease in self.leases:
            lease.confirm()


def lock_file(cube: str) -> str:
    """Beside the cube, so that the repository holds nothing but Icechunk's own files."""
    parent, _, name = real_location(cube).rstrip("/").rpartition("/")
    return f"{parent}/.{name}.lock"


def work_lock_file(work: str) -> str:
    """The store that a cube has by default goes with that cube's lock, whoever else uses it."""
    work = work.rstrip("/")
    return lock_file(work.removesuffix(".work")) if work.endswith(".work") else f"{work}/.lock"


def holder_file(lock: str) -> Path:
    return Path(lock).with_suffix(".holder")


@contextmanager
def hold(output: str, progress: Progress, stores: Sequence[str] = ()) -> Iterator[Lock]:
    """Lock a cube, and its work stores, which other cubes may use too; or raise BusyError, naming the holder."""
    files = {work_lock_file(work): work for work in stores} | {lock_file(output): output}
    lock = Lock([])
    with ExitStack() as stack:
        for file, guarded in reversed(files.items()):
            if is_url(file):
                lease = Lease(file, guarded)
                lease.acquire(progress)
                stack.callback(lease.release)
                lock.leases.append(lease)
            else:
                persist(partial(_lock_on_disk, stack, Path(file), guarded))
        yield lock


def _lock_on_disk(stack: ExitStack, file: Path, guarded: str) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    name_tag = holder_file(str(file))
    try:
        stack.enter_context(FileLock(file).acquire(blocking=False))
    except Timeout:
        holder = None
        with suppress(OSError):
            holder = Holder.decode(name_tag.read_bytes())
        raise busy(guarded, holder) from None
    stack.callback(name_tag.unlink, missing_ok=True)
    # `clean` needs the lock most when the disk is full.
    with suppress(OSError):
        name_tag.write_bytes(Holder.here().encode())
