"""A cube's versions, and what each one records about its making."""

import datetime as dt
import json
from dataclasses import dataclass
from typing import Any

import icechunk
import numpy as np
import zarr

from canopycube.cube.repository import open_repository
from canopycube.cube.schema import FORMAT
from canopycube.errors import InputError
from canopycube.io.storage import resolve

VersionChoice = str | int | dt.date | None


@dataclass(frozen=True)
class Version:
    """One finished run. `summary` is the commit's metadata: name, software, epochs, scenes, hectares, warnings."""

    tag: str
    snapshot: str
    written_at: dt.datetime
    summary: dict[str, Any]


def history(repository: icechunk.Repository) -> list[Version]:
    """Every version, oldest first."""
    return [
        Version(commit.metadata["version"], commit.id, commit.written_at, dict(commit.metadata))
        for commit in reversed(list(repository.ancestry(branch="main")))
        if "canopycube_format" in commit.metadata
    ]


def list_versions(location: str) -> list[Version]:
    return history(open_repository(resolve(location)))


def choose_version(versions: list[Version], choice: VersionChoice) -> Version:
    """Pick by tag ("v2" or 2), or the latest as of a date or time (UTC unless it says otherwise)."""
    if not versions:
        raise InputError("This cube has no finished version yet. Run its job, or wait for the run to end.")
    if choice is None:
        return versions[-1]
    text = str(choice).strip()
    for version in versions:
        if text.lower() in (version.tag, version.tag[1:]):
            return version
    known = f"{versions[0].tag} ({versions[0].written_at:%Y-%m-%d}) to {versions[-1].tag}"
    try:
        moment = dt.datetime.fromisoformat(f"{text}T23:59:59.999999" if len(text) == len("2020-01-01") else text)
    except ValueError:
        raise InputError(f"There is no version {text!r}. Give a tag from {known}, or a date as YYYY-MM-DD.") from None
    earlier = [v for v in versions if v.written_at <= (moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC))]
    if not earlier:
        raise InputError(f"The cube had no version yet on {text}. It has {known}.")
    return earlier[-1]


def read_version(location: str, choice: VersionChoice = None) -> tuple[Version, icechunk.IcechunkStore]:
    """Return a version and a read-only Zarr store of it."""
    repository = open_repository(resolve(location))
    version = choose_version(history(repository), choice)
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
