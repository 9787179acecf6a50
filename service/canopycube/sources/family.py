"""What a family of products, such as Landsat's, tells the rest of `sources` about itself.

Each table of imagery in a job has a folder of the same name here, whose `family.py` defines `FAMILY`.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module

from canopycube.io.files import File
from canopycube.job.settings import IMAGERY_TABLES
from canopycube.sources.catalogue.stac import Item
from canopycube.sources.scene import Instrument
from canopycube.sources.wanted import Found, Wanted


@dataclass(frozen=True)
class Holding:
    """What a named catalogue has of a family: its collections, the keys of the assets that are read, and their hosts.

    Without `assets`, whole items are asked for.
    """

    collections: tuple[str, ...]
    assets: tuple[str, ...]
    hosts: tuple[str, ...]


@dataclass(frozen=True)
class Family:
    """One family of products.

    Attributes
    ----------
    holdings : mapping
        By the catalogue's name. Any other STAC API is searched for the first's collections, unless it links to those
        of another.
    instruments : mapping
        By a pattern for the names of the sensors, in upper case.
    owns_item, own_files
        Tell this family's items and files from those of other families in the same source.
    product_prefix
        The start that all files of a product share, given one of them; None if it is not named as a product's file.
    read_items, read_files
        Describe products without reading a pixel. `read_files` also gets the files that no family owns.
    credit
        What the products' makers ask a publication to say.
    """

    title: str
    holdings: Mapping[str, Holding]
    instruments: Mapping[str, Instrument]
    owns_item: Callable[[Item], bool]
    own_files: Callable[[list[File]], list[File]]
    product_prefix: Callable[[File], str | None]
    read_items: Callable[[Iterable[Item], Wanted], list[Found]]
    read_files: Callable[[list[File], Wanted, str], list[Found]]
    credit: str


@cache
def families() -> dict[str, Family]:
    """Return every family, by the name of its table in a job."""
    return {table: import_module(f"canopycube.sources.{table}.family").FAMILY for table in IMAGERY_TABLES}


def instrument_of(sensor: str) -> Instrument:
    """Return the instrument that a sensor's name stands for, or the default one."""
    return _look_up(sensor)[1]


def count_by_family(sensors: Iterable[str]) -> dict[str, int]:
    """Count scenes by their family's title, or by their sensor's own name where it is of none."""
    titles = (family.title if (family := _look_up(name)[0]) else name for name in sensors)
    return dict(Counter(sorted(titles)))


def credits_for(sensors: Iterable[str]) -> list[str]:
    return sorted({family.credit for name in sensors if (family := _look_up(name)[0])})


@cache
def _look_up(sensor: str) -> tuple[Family | None, Instrument]:
    for family in families().values():
        for pattern, instrument in family.instruments.items():
            if re.fullmatch(pattern, sensor.upper()):
                return family, instrument
    return None, Instrument()


def finest_metres(tables: Iterable[str]) -> float:
    """Return the size of the finest pixels that these tables of a job can give."""
    return min(known.finest_metres for table in tables for known in families()[table].instruments.values())


def catalogue_hosts(name: str) -> list[str]:
    """Return the places in which a named catalogue keeps imagery."""
    return [host for family in families().values() if name in family.holdings for host in family.holdings[name].hosts]
