"""A cube's versions, and what each one records about its making."""

import datetime as dt
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import icechunk
import numpy as np
import zarr

from canopycube.cube.repository import open_repository
from canopycube.cube.schema import FORMAT
from canopycube.errors import InputError
from canopycube.io.files import in_parallel
from canopycube.io.storage import is_url, resolve

VersionChoice = str | int | dt.date | None


@dataclass(frozen=True)
class Version:
    """One finished run. `summary` is the commit's metadata: name, software, epochs, scenes, hectares, warnings."""

    tag: str
    snapshot: str
    written_at: dt.datetime
    summary: dict[str, Any]

    @property
    def number(self) -> int:
        return int(self.tag[1:])


def newest_first(repository: icechunk.Repository, snapshot: str | None = None) -> Iterator[Version]:
    """The versions up to `snapshot`, or all. Each costs a read, so take no more than are needed."""
    commits = repository.ancestry(snapshot_id=snapshot) if snapshot else repository.ancestry(branch="main")
    return _versions_among(commits)


def latest_version(repository: icechunk.Repository) -> Version | None:
    return next(newest_first(repository), None)


def history(repository: icechunk.Repository) -> list[Version]:
    """Every version, oldest first."""
    return list(newest_first(repository))[::-1]


def list_versions(location: str) -> list[Version]:
    """Every version, oldest first."""
    source = resolve(location)
    repository = open_repository(source)
    if not is_url(source):
        return history(repository)
    return list(_versions_among(_commits_by_tag(repository)))[::-1]


def _commits_by_tag(repository: icechunk.Repository) -> Iterator[icechunk.SnapshotInfo]:
    """The commits of main, newest first. Each names only its parent, so tags let a bucket be asked for many at once."""
    tagged = in_parallel(partial(tagged_commit, repository), repository.list_tags())
    known = {commit.id: commit for commit in tagged if commit}
    snapshot: str | None = repository.lookup_branch("main")
    while snapshot:
        commit = known.get(snapshot) or repository.lookup_snapshot(snapshot)
        yield commit
        snapshot = commit.parent_id


def tagged_commit(repository: icechunk.Repository, tag: str) -> icechunk.SnapshotInfo | None:
    try:
        return repository.lookup_snapshot(repository.lookup_tag(tag))
    except icechunk.IcechunkError:
        # Tags are a short cut. Without one, the commits are followed, which also tells of any lasting fault.
        return None


def _versions_among(commits: Iterable[icechunk.SnapshotInfo]) -> Iterator[Version]:
    for commit in commits:
        if "canopycube_format" in commit.metadata:
            yield Version(commit.metadata["version"], commit.id, commit.written_at, dict(commit.metadata))


def as_tag(choice: VersionChoice) -> str | None:
    """The tag that "v2", "V2" or 2 names, or None for anything else, such as a date."""
    found = re.fullmatch(r"v?([0-9]{1,6})", str(choice).strip().lower())
    return f"v{int(found[1])}" if found else None


def written_by(repository: icechunk.Repository, moment: dt.datetime) -> Version | None:
    """The version that was the latest at a moment, which is in UTC unless it says otherwise."""
    moment = moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
    return next((version for version in newest_first(repository) if version.written_at <= moment), None)


def choose_version(repository: icechunk.Repository, choice: VersionChoice) -> Version:
    """Pick by tag ("v2" or 2), or the latest as of a date or time (UTC unless it says otherwise)."""
    if (latest := latest_version(repository)) is None:
        raise InputError("This cube has no finished version yet. Run its job, or wait for the run to end.")
    if choice is None or as_tag(choice) == latest.tag:
        return latest
    if (tag := as_tag(choice)) and (version := _version_named(repository, tag, latest)):
        return version
    text = str(choice).strip()
    is_whole_day = len(text) == len("2020-01-01")
    try:
        moment = dt.datetime.fromisoformat(f"{text}T23:59:59.999999" if is_whole_day else text)
    except ValueError:
        remedy = f"Give a tag from {_span(repository)}, or a date as YYYY-MM-DD."
        raise InputError(f"There is no version {text!r}. {remedy}") from None
    if (version := written_by(repository, moment)) is None:
        raise InputError(f"The cube had no version yet on {text}. It has {_span(repository)}.")
    return version


def _version_named(repository: icechunk.Repository, tag: str, latest: Version) -> Version | None:
    if int(tag[1:]) > latest.number:
        return None
    tagged = tagged_commit(repository, tag)
    candidates = chain(_versions_among([tagged] if tagged else []), newest_first(repository))
    return next((version for version in candidates if version.tag == tag), None)


def _span(repository: icechunk.Repository) -> str:
    versions = history(repository)
    return f"{versions[0].tag} ({versions[0].written_at:%Y-%m-%d}) to {versions[-1].tag}"


def read_version(location: str, choice: VersionChoice = None) -> tuple[Version, icechunk.IcechunkStore]:
    """Return a version and a read-only Zarr store of it."""
    repository = open_repository(resolve(location))
    version = choose_version(repository, choice)
    if version.summary["canopycube_format"] > FORMAT:
        raise InputError(f"{location} was written in a later cube format. Upgrade canopycube to read it.")
    return version, repository.readonly_session(snapshot_id=version.snapshot).store


def read_document(store: icechunk.IcechunkStore, name: str) -> Any:
    """Read one of a version's JSON documents, which are too large to be attributes."""
    array = zarr.open_array(store, path=f"provenance/{name}", mode="r")
    return json.loads(np.asarray(array[:]).tobytes())


def read_record(location: str, choice: VersionChoice = None) -> dict[str, Any]:
    """A version's summary with its `job`, `scenes` (each with diagnostics), `skipped_scenes` and `references`."""
    version, store = read_version(location, choice)
    return version.summary | {"written_at": version.written_at.isoformat()} | read_document(store, "inputs")
