"""Keeping a process that plans other people's jobs within the places that it may read.

A job's files name further files, so whatever reads an input, or records one for a worker to read, asks `permit` first.
The limit holds for the whole process, so that no thread can miss it. Without `confine`, everything is permitted.
"""

import re
from collections.abc import Callable

from canopycube.errors import InputError

_CRS_CODE = re.compile(r"[\w:.]+|https?://www\.opengis\.net/def/crs/[\w./]+")
_checks: list[Callable[[str], None]] = []


def confine(check: Callable[[str], None]) -> None:
    """From now on, pass each location to `check`, which raises InputError to refuse it."""
    _checks.append(check)


def permit(location: str) -> None:
    for check in _checks:
        check(location)


def permit_crs(crs: object) -> None:
    """PROJ's other spellings of a coordinate system can name files to load."""
    if _checks and not _CRS_CODE.fullmatch(str(crs)):
        raise InputError('on this service a coordinate system must be a code, such as "EPSG:6933"; give one')
