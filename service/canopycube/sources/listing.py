"""What scenes a source holds, whatever its kind and their sensor."""

from __future__ import annotations

import difflib
import logging
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import shapely

from canopycube.errors import InputError
from canopycube.io import network, transfer
from canopycube.io.files import ARCHIVE_SUFFIXES, File, file_name, walk
from canopycube.io.storage import is_url, resolve, without_secrets
from canopycube.job import Job
from canopycube.job.inputs import IMAGERY_CATALOGUES, catalogue_name
from canopycube.sources.catalogue.stac import Catalogue, Item
from canopycube.sources.catalogue_scenes import search_scenes
from canopycube.sources.family import families
from canopycube.sources.scene import Listing, PassedOver, Scene
from canopycube.sources.selection import in_order, select
from canopycube.sources.table_rows import WORKBOOK_SUFFIXES
from canopycube.sources.tables import read_scene_table
from canopycube.sources.wanted import Found, Wanted

logger = logging.getLogger(__name__)
_ARCHIVES = (*ARCHIVE_SUFFIXES, ".zip")


def scenes(source: str | os.PathLike[str]) -> list[Scene]:
    """List the scenes of a folder, an archive, a scenes.csv or a STAC file, by date. No pixel is read.

    Whatever is passed over is logged as a warning, with the reason.
    """
    listing = list_scenes(source)
    for item in listing.passed_over:
        logger.warning("Passed over %r: %s", item.id, item.reason)
    return listing.scenes


def list_scenes(source: str | os.PathLike[str]) -> Listing:
    """List every usable scene of a source, of any sensor and unfiltered, and what was passed over."""
    location = catalogue_name(os.fspath(source), IMAGERY_CATALOGUES) or resolve(source)
    if location in IMAGERY_CATALOGUES:
        raise InputError(f"{location} holds too much to list; name it in a job, and `canopycube plan` shows its scenes")
    return select(_read_source(location, Wanted())[0], Wanted())


def find_scenes(job: Job, region: shapely.Geometry) -> Listing:
    """List the scenes that a job uses: in its epochs, touching the region, past its filters, one an acquisition."""
    if not job.imagery:
        raise InputError('the job has no imagery; add [landsat] with source = "planetary-computer" or a folder')
    shapely.prepare(region)
    kept: dict[str, Scene] = {}
    passed_over: list[PassedOver] = []
    stand_ins: dict[str, list[Scene]] = {}
    tables: dict[str, str] = {}
    for table, settings in job.imagery.items():
        wanted = Wanted(job.epochs, region, settings, table, job.grid.resolution, job.is_open_ended)
        wanted = replace(wanted, checks_spectra=not job.publish_anyway)
        found, is_catalogue = _read_source(settings.source, wanted)
        listing = select(found, wanted, is_catalogue)
        _warn_of(listing, wanted, is_alone=len(job.imagery) == 1)
        _refuse_shared_ids(listing.scenes, kept, tables, table)
        kept |= {scene.id: scene for scene in listing.scenes}
        passed_over += listing.passed_over
        stand_ins |= listing.stand_ins
        tables = dict.fromkeys([item.id for item in listing.passed_over], table) | tables
        tables |= dict.fromkeys([scene.id for scene in listing.scenes], table)
    return Listing(in_order(kept.values()), passed_over, stand_ins, tables)


def _warn_of(listing: Listing, wanted: Wanted, *, is_alone: bool) -> None:
    loose = [scene.id for scene in listing.scenes if scene.edition and scene.edition.tier == "T2"]
    if loose and not wanted.settings.wanted_tiers:
        advice = f'which may be misplaced and show as change; set {wanted.table}.tiers = ["T1"] to leave them out'
        logger.warning("%d of the scenes, such as %s, are Tier 2, %s", len(loose), loose[0], advice)
    if not listing.scenes and not is_alone:
        logger.warning("%s.source gives no scene for this region and these dates; check it", wanted.table)


def _refuse_shared_ids(scenes: list[Scene], kept: dict[str, Scene], tables: dict[str, str], table: str) -> None:
    if twice := next((scene.id for scene in scenes if scene.id in kept), None):
        raise InputError(f"[{tables[twice]}] and [{table}] both give a scene {twice}; rename it, or exclude it in one")


def _read_source(source: str, wanted: Wanted) -> tuple[list[Found], bool]:
    """Return what a source holds, and whether it is a catalogue rather than the user's own choice of scenes."""
    if source in IMAGERY_CATALOGUES and source not in (family := families()[wanted.table]).holdings:
        raise InputError(f"{source} has no {family.title}; set {wanted.table}.source to {' or '.join(family.holdings)}")
    location = network.service_url(source) if source in IMAGERY_CATALOGUES else source
    name = file_name(location).lower()
    access = transfer.REQUESTER_PAYS if wanted.settings.requester_pays and location.startswith("s3://") else ""
    if name.endswith((".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)) and "_mtl." not in name:
        return read_scene_table(location, wanted, access), False
    is_document = name.endswith((".json", ".geojson")) and "_mtl." not in name
    if not is_document and (not location.startswith("http") or name.endswith(_ARCHIVES)):
        return _read_folder(location, wanted, access), False
    catalogue = Catalogue(location)
    if catalogue.is_api:
        return search_scenes(catalogue, families()[_tables(wanted)[0]], wanted), True
    return _read_items(catalogue.items, wanted), not catalogue.is_single_item


def _tables(wanted: Wanted) -> list[str]:
    """The families to read: a job's table names one."""
    return [wanted.table] if wanted.table else list(families())


def _read_items(items: Callable[[], Iterable[Item]], wanted: Wanted) -> list[Found]:
    """Items are read as a stream, once more for each further family among them."""
    first, *others = _tables(wanted)
    counts: Counter[str] = Counter()

    def of_family(table: str) -> Iterator[Item]:
        for item in items():
            counts[owner := _owner(item) or first] += 1
            if owner == table:
                yield item

    found = families()[first].read_items(of_family(first), wanted)
    for table in (table for table in others if counts[table]):
        found += families()[table].read_items(of_family(table), wanted)
    return found + [_of_another_table(table, wanted) for table in counts if table not in _tables(wanted)]


def _owner(item: Item) -> str | None:
    # The family that gets a malformed item says what is wrong with it.
    with suppress(KeyError, TypeError, AttributeError):
        return next((table for table, family in families().items() if family.owns_item(item)), None)
    return None


def _of_another_table(table: str, wanted: Wanted) -> PassedOver:
    title = families()[table].title
    return PassedOver(f"{title} in {wanted.table}.source", f"to use {title}, name its source in [{table}]")


def _read_folder(location: str, wanted: Wanted, access: str) -> list[Found]:
    if not is_url(location) and not os.path.exists(location):  # noqa: PTH110
        names = list(families()[_tables(wanted)[0]].holdings)
        near = difflib.get_close_matches(file_name(location).lower(), names, n=1, cutoff=0.7)
        remedy = f"did you mean {near[0]!r}?" if near else f"give a path, a URL or {', '.join(names)}"
        title = f"{families()[wanted.table].title} " if wanted.table else ""
        raise InputError(f"the {title}source {location} does not exist; {remedy}")
    files = walk(location, access)
    if [file.href for file in files] == [location] and not files[0].name.lower().endswith(_ARCHIVES):
        files = _whole_product(files[0], access)
    # A table beside the files says how to read them, even where they keep the names of their products.
    if tables := [file for file in files if file.href.lower() == f"{location.rstrip('/')}/scenes.csv".lower()]:
        return read_scene_table(tables[0].href, wanted, access)
    owners = {file.href: table for table, family in families().items() for file in family.own_files(files)}
    documents = [file for file in files if file.name.lower().endswith(".json") and "_mtl." not in file.name.lower()]
    found: list[Found] = []
    if documents and not owners:
        return _read_items(lambda: (item for file in documents for item in _saved_items(file, found)), wanted) + found
    for table in _tables(wanted):
        own = [file for file in files if owners.get(file.href, table) == table]
        found += families()[table].read_files(own, wanted, access)
    return found + [_of_another_table(table, wanted) for table in set(owners.values()) - set(_tables(wanted))]


def _prefix_of(file: File) -> str | None:
    return next((prefix for family in families().values() if (prefix := family.product_prefix(file))), None)


def _whole_product(file: File, access: str) -> list[File]:
    """Return the files of the product that one band or metadata file belongs to."""
    if not (prefix := _prefix_of(file)):
        forms = "give a folder of products, a .tar, .tar.gz or .zip, a STAC file, or a scenes.csv that lists it"
        raise InputError(f"{without_secrets(file.href)} is not named as a product's file; {forms}")
    return [other for other in walk(prefix.rpartition("/")[0], access) if other.href.upper().startswith(prefix.upper())]


def _saved_items(file: File, passed_over: list[Found]) -> Iterator[Item]:
    try:
        catalogue = Catalogue(file.href)
    except InputError as error:
        passed_over.append(PassedOver(file.name, str(error), damaged=_prefix_of(file) is not None))
        return
    # The items of a catalogue in this folder are found as files of their own.
    if catalogue.root.get("type") in ("Feature", "FeatureCollection"):
        yield from catalogue.items()
