"""What Landsat a source holds, whatever its kind."""

from __future__ import annotations

import difflib
import logging
import os
from collections.abc import Iterator
from itertools import chain

import shapely

from canopycube.errors import InputError
from canopycube.io import network, transfer
from canopycube.io.files import ARCHIVE_SUFFIXES, File, file_name, walk
from canopycube.io.storage import is_url, resolve, without_secrets
from canopycube.job import Job
from canopycube.job.inputs import LANDSAT_CATALOGUES, catalogue_name
from canopycube.sources.catalogue.stac import Catalogue, Item
from canopycube.sources.landsat.folders import find_products, holds_products
from canopycube.sources.landsat.items import read_items, search_landsat
from canopycube.sources.landsat.products import parse_name
from canopycube.sources.scene import Listing, PassedOver, Scene
from canopycube.sources.selection import Found, Wanted, product_of, select
from canopycube.sources.tables import read_scene_table

logger = logging.getLogger(__name__)


def scenes(source: str | os.PathLike[str]) -> list[Scene]:
    """List the scenes of a folder, an archive, a scenes.csv or a STAC file, by date. No pixel is read.

    Whatever is passed over is logged as a warning, with the reason.
    """
    listing = list_scenes(source)
    for item in listing.passed_over:
        logger.warning("Passed over %r: %s", item.id, item.reason)
    return listing.scenes


def list_scenes(source: str | os.PathLike[str]) -> Listing:
    """List every usable scene of a source, unfiltered, and what was passed over."""
    location = catalogue_name(os.fspath(source), LANDSAT_CATALOGUES) or resolve(source)
    if location in LANDSAT_CATALOGUES:
        raise InputError(f"{location} holds too much to list; name it in a job, and `canopycube plan` shows its scenes")
    return select(_read_source(location, Wanted())[0], Wanted())


def find_scenes(job: Job, region: shapely.Geometry) -> Listing:
    """List the scenes that a job uses: in its epochs, touching the region, past its filters, one an acquisition."""
    if job.landsat is None:
        raise InputError('the job has no Landsat source; add [landsat] with source = "planetary-computer" or a folder')
    shapely.prepare(region)
    wanted = Wanted(job.epochs, region, job.landsat)
    found, is_catalogue = _read_source(job.landsat.source, wanted)
    listing = select(found, wanted, is_catalogue)
    loose = [scene.id for scene in listing.scenes if (product := product_of(scene)) and product.tier == "T2"]
    if loose and not job.landsat.tiers:
        advice = 'which may be misplaced and show as change; set landsat.tiers = ["T1"] to leave them out'
        logger.warning("%d of the scenes, such as %s, are Tier 2, %s", len(loose), loose[0], advice)
    return listing


def _read_source(source: str, wanted: Wanted) -> tuple[list[Found], bool]:
    """Return what a source holds, and whether it is a catalogue rather than the user's own choice of scenes."""
    location = network.service_url(source) if source in LANDSAT_CATALOGUES else source
    name = file_name(location).lower()
    access = transfer.REQUESTER_PAYS if wanted.settings.requester_pays and location.startswith("s3://") else ""
    if name.endswith((".csv", ".tsv", ".txt")) and "_mtl." not in name:
        return read_scene_table(location, wanted, access), False
    is_document = name.endswith((".json", ".geojson")) and "_mtl." not in name
    if is_document or (location.startswith("http") and not name.endswith(ARCHIVE_SUFFIXES)):
        catalogue = Catalogue(location)
        return search_landsat(catalogue, wanted), not catalogue.is_single_item
    return _read_folder(location, wanted, access), False


def _read_folder(location: str, wanted: Wanted, access: str) -> list[Found]:
    if not is_url(location) and not os.path.exists(location):  # noqa: PTH110
        near = difflib.get_close_matches(file_name(location).lower(), LANDSAT_CATALOGUES, n=1, cutoff=0.7)
        remedy = f"did you mean {near[0]!r}?" if near else f"give a path, a URL or {', '.join(LANDSAT_CATALOGUES)}"
        raise InputError(f"the Landsat source {location} does not exist; {remedy}")
    files = walk(location, access)
    if [file.href for file in files] == [location] and not files[0].name.lower().endswith(ARCHIVE_SUFFIXES):
        files = _whole_product(files[0], access)
    # A table beside the files says how to read them, even where they keep the names of their products.
    if tables := [file for file in files if file.href.lower() == f"{location.rstrip('/')}/scenes.csv".lower()]:
        return read_scene_table(tables[0].href, wanted, access)
    documents = [file for file in files if file.name.lower().endswith(".json") and "_mtl." not in file.name.lower()]
    if holds_products(files) or not documents:
        return find_products(files, wanted, access)
    passed_over: list[Found] = []
    found = read_items(chain.from_iterable(_saved_items(file, passed_over) for file in documents), wanted)
    return found + passed_over


def _whole_product(file: File, access: str) -> list[File]:
    """Return the files of the product that one band or MTL file belongs to."""
    if not (named := parse_name(file.name)):
        forms = "give a folder of Landsat products, a .tar or .tar.gz, a STAC file, or a scenes.csv that lists it"
        raise InputError(f"{without_secrets(file.href)} is not named as a Landsat product's file; {forms}")
    folder = file.href.rpartition("/")[0]
    return [other for other in walk(folder, access) if other.href.upper().startswith(f"{folder}/{named[0].id}".upper())]


def _saved_items(file: File, passed_over: list[Found]) -> Iterator[Item]:
    try:
        catalogue = Catalogue(file.href)
    except InputError as error:
        passed_over.append(PassedOver(file.name, str(error), damaged=parse_name(file.name) is not None))
        return
    # The items of a catalogue in this folder are found as files of their own.
    if catalogue.root.get("type") in ("Feature", "FeatureCollection"):
        yield from catalogue.items()
