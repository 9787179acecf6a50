"""Sentinel-2 products as they are downloaded: SAFE folders, or zip files that are read in place."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree

import shapely

from canopycube.errors import SceneError
from canopycube.geo.geometry import split_at_antimeridian
from canopycube.io.files import File, archive_files, in_parallel, read_small
from canopycube.io.storage import is_url
from canopycube.sources import headers
from canopycube.sources.catalogue.assets import with_margin
from canopycube.sources.scene import Conditions, PassedOver
from canopycube.sources.sentinel2 import products
from canopycube.sources.sentinel2.products import BAND_NAMES, COUNTS_PER_UNIT, Product, parse_name
from canopycube.sources.wanted import Broken, Found, Wanted

_PRODUCT_FILES, _TILE_FILE = ("MTD_MSIL2A.XML", "MTD_MSIL1C.XML"), "MTD_TL.XML"
_RASTER = re.compile(r".*_(B\d[\dA]|SCL)_(\d\d)M\.(?:JP2|TIFF?)")
# The numbers by which the metadata lists the offsets of BAND_NAMES.
_BAND_IDS = dict(zip(BAND_NAMES, ("1", "2", "3", "8", "11", "12")))
_DOWNLOADS = (".zip", ".part", ".crdownload")


def own_files(files: list[File]) -> list[File]:
    return [file for group in _by_product(files).values() for file in group]


def product_prefix(file: File) -> str | None:
    if file.name.upper() in _PRODUCT_FILES:
        return file.href.removesuffix(file.name)
    folder = re.match(r".*\.SAFE/", file.href, re.IGNORECASE)
    return folder[0] if folder else None


def find_products(files: list[File], wanted: Wanted, access: str = "") -> list[Found]:
    """Describe the products among `files`. Those whose names put them outside the wanted dates are not opened."""
    groups = _by_product(files)
    timely = [root for root in groups if not (named := _named(root)) or wanted.includes(named.date)]
    remote = any(map(is_url, groups))
    found = in_parallel(lambda root: _describe(root, groups[root], wanted, access), timely, remote)
    grouped = {file.href for group in groups.values() for file in group}
    loose = (file for file in files if file.href not in grouped and _looks_like_part(file, wanted))
    reason = "it is outside a Sentinel-2 product, whose MTD_MSIL2A.xml gives the offset; keep the .SAFE folder whole"
    return found + [PassedOver(file.name, reason) for file in loose]


def _looks_like_part(file: File, wanted: Wanted) -> bool:
    name = file.name.upper()
    return name.endswith(".JP2") or name == _TILE_FILE or (bool(wanted.table) and name.endswith((".TIF", ".TIFF")))


def _by_product(files: list[File]) -> dict[str, list[File]]:
    """The files under each folder that has a product's metadata or is named .SAFE; and each product's zip file."""
    roots = {file.href.rpartition("/")[0] for file in files if file.name.upper() in _PRODUCT_FILES}
    groups: dict[str, list[File]] = defaultdict(list)
    for file in files:
        if file.name.lower().endswith(_DOWNLOADS) and parse_name(file.name):
            groups[file.href].append(file)
            continue
        folder = file.href.rpartition("/")[0]
        while folder and folder not in roots and not (folder.upper().endswith(".SAFE") and _named(folder)):
            folder = folder.rpartition("/")[0]
        if folder:
            groups[folder].append(file)
    return groups


def _named(root: str) -> Product | None:
    return parse_name(root.rpartition("/")[2])


def _describe(root: str, files: list[File], wanted: Wanted, access: str) -> Found:
    product, footprint, cloud = _named(root), None, None
    try:
        if product and not product.is_level_2a:
            return PassedOver(product.id, products.NOT_LEVEL_2A)
        files = _unpacked(files[0], access) if files[0].href == root else files
        metadata = _read_xml(files, _PRODUCT_FILES, access)
        if not (product := parse_name(metadata.findtext(".//PRODUCT_URI") or "") or product):
            raise SceneError("its metadata does not name the product")
        if not product.is_level_2a:
            return PassedOver(product.id, products.NOT_LEVEL_2A)
        rasters = _rasters(files, wanted.pixel_metres)
        cloud = _number(metadata, ".//Cloud_Coverage_Assessment")
        footprint = _footprint(metadata, rasters, access)
        datastrip = next((part.get("datastripIdentifier") for part in metadata.iter("Granule")), None)
        baseline = _number(metadata, ".//PROCESSING_BASELINE") or product.baseline
        product = replace(product, baseline=baseline, piece=products.piece_of(datastrip, footprint))
        if empty := [file.name for file in rasters.values() if file.size == 0]:
            raise SceneError(f"{empty[0]} is empty")
        conditions = Conditions(cloud, *_sun(files, access))
        return products.build_scene(product, rasters, _rescaling(metadata, product), footprint, conditions, access)
    except SceneError as error:
        if product is None:
            return PassedOver(root.rpartition("/")[2], str(error), damaged=True)
        return Broken.of(product, error, footprint, cloud)


def _unpacked(download: File, access: str) -> list[File]:
    if not download.name.lower().endswith(".zip"):
        raise SceneError(f"{download.name} is an unfinished download")
    return archive_files(download, access)


def _read_xml(files: list[File], names: tuple[str, ...], access: str) -> ElementTree.Element:
    if not (file := next((file for file in files if file.name.upper() in names), None)):
        raise SceneError(f"it lacks {names[0].removesuffix('.XML')}.xml")
    content = read_small(file, access)
    # A product has no document type, and one that defines entities could expand without bound.
    if b"<!DOCTYPE" in content.replace(b"\0", b""):
        raise SceneError(f"{file.name} is not a product's metadata")
    try:
        return ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise SceneError(f"{file.name} is corrupt or cut short ({error}); download it again") from None


def _number(element: ElementTree.Element, path: str) -> float | None:
    """None if the element is absent."""
    if (text := element.findtext(path)) is None:
        return None
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise SceneError(f"its metadata has {text[:40]!r} where a number belongs")


def _rasters(files: list[File], pixel_metres: float) -> dict[str, File]:
    copies: dict[str, dict[int, File]] = defaultdict(dict)
    for file in files:
        if (found := _RASTER.fullmatch(file.name.upper())) and found[1] in (*BAND_NAMES, products.CLASSES):
            copies[found[1]][int(found[2])] = file
    return {name: products.coarsest_needed(by_metres, pixel_metres) for name, by_metres in copies.items()}


def _footprint(metadata: ElementTree.Element, rasters: dict[str, File], access: str) -> shapely.Geometry:
    """The outline of the part of the tile that holds pixels; or of the whole tile, where that is not told."""
    with suppress(ValueError, shapely.errors.ShapelyError):
        degrees = [float(text) for text in (metadata.findtext(".//EXT_POS_LIST") or "").split()]
        if (outline := shapely.Polygon(zip(degrees[1::2], degrees[::2]))).area > 0:
            return with_margin(split_at_antimeridian(outline))
    if not rasters:
        raise SceneError("it has no reflectance files")
    return headers.footprint(headers.read_header(next(iter(rasters.values())).href, access))


def _rescaling(metadata: ElementTree.Element, product: Product) -> dict[str, tuple[float, float]]:
    counts = _number(metadata, ".//BOA_QUANTIFICATION_VALUE") or COUNTS_PER_UNIT
    usual = products.OFFSET_COUNTS if (product.baseline or 0) >= products.OFFSET_BASELINE else 0
    rescaling = {}
    for name, band_id in _BAND_IDS.items():
        offset = _number(metadata, f".//BOA_ADD_OFFSET[@band_id='{band_id}']")
        rescaling[name] = 1 / counts, (usual if offset is None else offset) / counts
    return rescaling


def _sun(files: list[File], access: str) -> tuple[float | None, float | None]:
    """Azimuth and elevation. A scene does without them."""
    with suppress(SceneError):
        tile = _read_xml(files, (_TILE_FILE,), access)
        if (zenith := _number(tile, ".//Mean_Sun_Angle/ZENITH_ANGLE")) is not None:
            return _number(tile, ".//Mean_Sun_Angle/AZIMUTH_ANGLE"), 90 - zenith
    return None, None
