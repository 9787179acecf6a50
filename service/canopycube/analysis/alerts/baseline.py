"""What alerts are told against: an earlier version, a day, or both."""

import datetime as dt
from dataclasses import dataclass
from itertools import islice

import icechunk

from canopycube.cube.versions import (
    Version,
    VersionChoice,
    as_tag,
    choose_version,
    newest_first,
    read_document,
    written_by,
)
from canopycube.errors import InputError
from canopycube.io.text import parse_date


@dataclass(frozen=True)
class Baseline:
    """The `current` version, and what was known before it.

    Anything is news that differs from the version `earlier`, or that a view after `day` showed. With neither, every
    loss is news. Land counts as seen if it has a view after `seen_after`.
    """

    repository: icechunk.Repository
    current: Version
    earlier: Version | None
    day: dt.date | None
    seen_after: dt.date | None

    def describe(self) -> str:
        return str(self.day or (self.earlier.tag if self.earlier else "the start"))


def find_baseline(repository: icechunk.Repository, tag: str, since: VersionChoice) -> Baseline:
    """`since` is a version or a day. None stands for the version before `tag`."""
    current = choose_version(repository, tag)
    if since is not None and as_tag(since) is None:
        return _since_day(repository, current, _as_day(since))
    if since is None:
        earlier = next(islice(newest_first(repository, current.snapshot), 1, None), None)
    else:
        earlier = choose_version(repository, since)
    if earlier and earlier.number > current.number:
        raise InputError(f"{earlier.tag} is later than {current.tag}. Ask for alerts since an earlier version.")
    return Baseline(repository, current, earlier, None, _newest_scene(repository, earlier) if earlier else None)


def _as_day(since: VersionChoice) -> dt.date:
    try:
        return parse_date(str(since))
    except InputError as error:
        raise InputError(f"Alerts are since a version, such as v2, or since a day. {error}.") from None


def _since_day(repository: icechunk.Repository, current: Version, day: dt.date) -> Baseline:
    # Scenes reach the archive days after they were taken, so their dates alone would hide what that day did not know.
    earlier = written_by(repository, dt.datetime.combine(day, dt.time.max))
    if earlier and earlier.number > current.number:
        earlier = current
    return Baseline(repository, current, earlier, day, day)


def _newest_scene(repository: icechunk.Repository, version: Version) -> dt.date | None:
    scenes = read_document(repository.readonly_session(snapshot_id=version.snapshot).store, "inputs")["scenes"]
    return max((dt.date.fromisoformat(scene["date"]) for scene in scenes), default=None)
