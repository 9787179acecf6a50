"""Claiming a work store, and freeing what runs leave in it and in the cube's repository.

Nothing is deleted unless the store bears the marker and the file is named as a key. Several cubes may share a store,
so each has a claim there: a list of the results that its newest version is made from.
"""

import datetime as dt
import re
from collections.abc import Iterable, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from canopycube.cube.repository import find_repository, refuse_foreign_output
from canopycube.cube.versions import history, read_document
from canopycube.engine.lock import hold
from canopycube.engine.progress import Progress
from canopycube.errors import InputError
from canopycube.io.files import in_parallel
from canopycube.io.retry import FIRST_CONTACT_SECONDS, persist
from canopycube.io.storage import (
    filesystem,
    is_url,
    real_location,
    refuse_unwritable,
    resolve,
    visible_files,
    write_whole,
)
from canopycube.work.keys import digest
from canopycube.work.store import WorkMissingError, WorkStore

# Kinds of result that no later run needs. The first two are the raw pixels that release 0.1 staged.
SCRATCH = ("staged", "sample", "thumbnails", "probe")
_CLAIM = "claim/"
_MARKER = "canopycube-work.txt"
_NOTICE = b"Intermediate results of canopycube runs. They make the next version quick, and no cube needs them.\n"
_OURS = re.compile(r"(done/)?[a-z_-]+/(\w*_)?[0-9a-f]{24}([/.].*)?|([a-z_-]+/)?zarr\.(json|[0-9a-f]{32}\.partial)")


@dataclass(frozen=True)
class Freed:
    """What `clean` removed from the `work` stores, and from the cube: chunks of runs that never committed."""

    work: list[str]
    work_bytes: int
    abandoned_bytes: int


def refuse_foreign_work(work: str, output: str) -> None:
    """Raise unless `work` is absent, empty or a work store, and lies apart from the cube."""
    outer, inner = sorted(f"{real_location(place).rstrip('/')}/" for place in (work, output))
    if inner.startswith(outer):
        raise InputError(f"`work` ({work}) and `output` ({output}) must not hold one another. Leave `work` out.")
    refuse_unwritable(work, "work")
    if _is_marked(work):
        return
    strangers = (name for name in visible_files(work) if not _OURS.fullmatch(name) and not name.startswith(_MARKER))
    if stranger := next(strangers, None):
        raise InputError(
            f"The work store {work} holds something else ({stranger}), and was left untouched. "
            "Set `work` to a new or empty folder."
        )


def claim_all(work: WorkStore, output: str) -> None:
    """Mark a store as a run starts. Until the run publishes, any result there may be one that it resumes from."""
    write_whole(f"{work.location}/{_MARKER}", _NOTICE)
    work.finish(_claim_of(work, output), None)


def keep_only(work: WorkStore, output: str, reusable: Set[str], finished: Set[str]) -> None:
    """Narrow a cube's claim to the `reusable` results, and remove those of `finished` that no cube claims."""
    own = _claim_of(work, output)
    work.finish(own, sorted(reusable))
    if (others := _claimed(work, finished - {own})) is not None:
        superseded = (key for key in finished - reusable - others - {own} if _OURS.fullmatch(key))
        in_parallel(work.discard, superseded, work.is_remote)


def _claim_of(work: WorkStore, output: str) -> str:
    """A cube that is moved together with the store beside it keeps its claim."""
    cube = real_location(output).rstrip("/")
    return _CLAIM + digest(None if real_location(work.location) == f"{cube}.work" else cube)


def _claimed(work: WorkStore, finished: Set[str]) -> set[str] | None:
    """The claims among `finished`, and the keys that they list. None if one of them claims all."""
    try:
        claims = work.notes(key for key in finished if key.startswith(_CLAIM))
    except WorkMissingError:
        return None
    return None if None in claims.values() else set(claims).union(*claims.values())


def sweep(work: str, kinds: Sequence[str] | None, *, dry_run: bool = False) -> int:
    """Remove these kinds of result, or all, and return their bytes. The caller holds the lock."""
    if not _is_marked(work):
        return 0
    fs, root = filesystem(work.rstrip("/"))
    # Done-marks go first, so that a sweep that is cut short leaves none without its result.
    folders = [""] if kinds is None else [f"/{parent}{kind}" for parent in ("done/", "") for kind in kinds]
    listings = in_parallel(lambda folder: fs.find(root + folder, detail=True), folders, is_url(work))
    sizes = {
        path: entry["size"]
        for listing in listings
        for path, entry in listing.items()
        if _OURS.fullmatch(path.removeprefix(f"{root}/"))
    }
    marks = {path for path in sizes if path.startswith(f"{root}/done/")}
    for paths in () if dry_run else filter(None, (marks, sizes.keys() - marks)):
        if is_url(work):
            fs.rm(list(paths))
        else:
            _remove_on_disk(map(Path, paths), Path(root))
    return sum(sizes.values())


def clean(
    cube: str,
    work: str | None = None,
    *,
    keep_results: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> Freed:
    """Free a cube's work data and what abandoned runs wrote. Every version stays; a run in progress raises BusyError.

    Parameters
    ----------
    work : str, optional
        A work store besides the one beside the cube and those that its versions name.
    keep_results : bool
        Keep views, models and composites. Without them the next version reads its old scenes again.
    """
    cube = resolve(cube).rstrip("/")
    persist(partial(refuse_foreign_output, cube), FIRST_CONTACT_SECONDS)
    beside, repository = f"{cube}.work", persist(partial(find_repository, cube))
    if work is not None and not persist(partial(_is_marked, work := resolve(work))):
        raise InputError(f"{work} is not a work store, and was left untouched. Give the `work` of a job that has run.")
    candidates = {place.rstrip("/") for place in (beside, work, *persist(partial(_recorded_work, cube))) if place}
    stores = [place for place in sorted(candidates) if persist(partial(_is_marked, place))]
    if repository is None and not stores:
        raise InputError(f"There is no cube at {cube}. Give the `output` of a job that has run.")
    with hold(cube, progress or Progress(), stores):
        locked_at, abandoned = dt.datetime.now(dt.UTC), 0
        kinds = SCRATCH if keep_results else None
        freed = sum(persist(partial(sweep, place, kinds, dry_run=dry_run)) for place in stores)
        if repository is not None:
            abandoned = persist(partial(repository.garbage_collect, locked_at, dry_run=dry_run)).bytes_deleted
    return Freed(stores, freed, abandoned)


def _recorded_work(cube: str) -> set[str | None]:
    """Only stores of the cube's own kind: a downloaded copy must not reach back into the bucket that it came from."""
    if (repository := find_repository(cube)) is None:
        return set()
    stores = (repository.readonly_session(snapshot_id=version.snapshot).store for version in history(repository))
    named = {read_document(store, "inputs")["job"].get("work") for store in stores}
    return {work for work in named if work and is_url(work) == is_url(cube)}


def _is_marked(work: str) -> bool:
    fs, path = filesystem(f"{work.rstrip('/')}/{_MARKER}")
    return fs.exists(path)


def _remove_on_disk(files: Iterable[Path], root: Path) -> None:
    folders: set[Path] = set()
    for file in files:
        file.unlink(missing_ok=True)
        folders.update(file.relative_to(root).parents[:-1])
    for folder in sorted(folders, reverse=True):
        with suppress(OSError):
            (root / folder).rmdir()
