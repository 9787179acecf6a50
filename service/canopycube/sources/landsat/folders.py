"""Landsat products as they are downloaded: loose files or archives, in flat or nested folders, on disk or S3."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

import shapely

from canopycube.errors import SceneError
from canopycube.io.files import ARCHIVE_SUFFIXES, File, archive_files, in_parallel, read_small
from canopycube.io.storage import is_url
from canopycube.sources import headers
from canopycube.sources.landsat.calibration import build_scene, reflective_keys
from canopycube.sources.landsat.copies import as_saved, split_name
from canopycube.sources.landsat.mtl import Metadata, parse_mtl
from canopycube.sources.landsat.products import Product, parse_name
from canopycube.sources.scene import PassedOver
from canopycube.sources.wanted import Broken, Found, Wanted

_METADATA = ("MTL.TXT", "MTL.JSON", "MTL.XML")
_RASTERS = (".tif", ".tiff")


@dataclass
class _Download:
    """The files of one product in one folder or archive, with the same addition to their names."""

    product: Product
    rasters: dict[str, File] = field(default_factory=dict)
    metadata: dict[str, File] = field(default_factory=dict)


def holds_products(files: list[File]) -> bool:
    names = (file.name.lower() for file in files)
    return any(name.endswith(ARCHIVE_SUFFIXES) or (name.endswith(_RASTERS) and split_name(name)) for name in names)


def find_products(files: list[File], wanted: Wanted, access: str = "") -> list[Found]:
    """Describe the products among `files`. Those whose names put them outside the wanted dates are not opened."""
    found: list[Found] = []
    downloads: dict[tuple[str, ...], _Download] = {}
    timely = [file for file in files if not (named := split_name(file.name)) or wanted.includes(named[0].date)]
    for file in timely:
        for member in _contents(file, access, found):
            _sort_in(member, downloads, found)
    remote = any(is_url(file.href) for file in files[:1])
    # Of two copies the first is used, so the one whose names are unchanged goes before the others.
    joined = _joined([downloads[key] for key in sorted(downloads, key=lambda key: key[1])])
    current = [download for download in joined if wanted.includes(download.product.date)]
    return found + in_parallel(lambda download: _describe(download, access), current, remote)


def _contents(file: File, access: str, found: list[Found]) -> list[File]:
    if not file.name.lower().endswith(ARCHIVE_SUFFIXES):
        return [file]
    try:
        members = archive_files(file, access)
    except SceneError as error:
        found.append(_unreadable(file, error))
        return []
    if not any(split_name(member.name) for member in members):
        found.append(PassedOver(file.name, "the archive holds no file that is named as a Landsat product's"))
    return members


def _unreadable(file: File, error: SceneError) -> Found:
    if named := parse_name(file.name):
        return Broken.of(named[0], error)
    return PassedOver(file.name, str(error), damaged=file.name.lower().endswith(ARCHIVE_SUFFIXES))


def _sort_in(file: File, downloads: dict[tuple[str, ...], _Download], found: list[Found]) -> None:
    name = file.name.lower()
    if name.endswith((".zip", ".part", ".crdownload")):
        trouble = "is a zip file; unpack it first" if name.endswith(".zip") else "is an unfinished download"
        found.append(_unreadable(file, SceneError(f"{file.name} {trouble}")))
    elif named := split_name(name):
        product, layer, added = named
        download = downloads.setdefault((product.id, added, file.href.rpartition("/")[0]), _Download(product))
        if name.endswith(_RASTERS):
            download.rasters[layer] = file
        elif (ending := f"{layer}.{name.rpartition('.')[2].upper()}") in _METADATA:
            download.metadata[ending] = file
    elif name.endswith(_RASTERS):
        found.append(PassedOver(file.name, "not named as a Landsat product's file; list it in a scenes.csv to use it"))


def _joined(downloads: list[_Download]) -> list[_Download]:
    """Join the parts of a product that is spread over folders or archives. Copies of it stay apart."""
    by_id: dict[str, list[_Download]] = defaultdict(list)
    for download in downloads:
        parts = by_id[download.product.id]
        bands = download.rasters.keys() - {"QA_PIXEL", "QA_RADSAT"}
        if (whole := next((part for part in parts if not bands & part.rasters.keys()), None)) is None:
            parts.append(download)
        else:
            whole.rasters, whole.metadata = download.rasters | whole.rasters, download.metadata | whole.metadata
        # Clipped copies of the bands often lie beside the one MTL file.
        for part in parts:
            part.metadata = part.metadata or next((other.metadata for other in parts if other.metadata), {})
    return [download for parts in by_id.values() for download in parts]


def _describe(download: _Download, access: str) -> Found:
    product, rasters = download.product, download.rasters
    if product.unusable:
        return PassedOver(product.id, product.unusable)
    cloud_cover = None
    try:
        metadata = _metadata(download, access)
        cloud_cover = metadata.number("CLOUD_COVER")
        header = headers.read_header(rasters[reflective_keys(product, rasters)[0]].href, access)
        scene = build_scene(product, rasters, metadata, headers.footprint(header), access)
        used = {layer.href for layer in (*scene.bands.values(), scene.thermal, scene.qa) if layer}
        if empty := [file.name for file in rasters.values() if file.size == 0 and file.href in used]:
            raise SceneError(f"{empty[0]} is empty")
        return as_saved(scene, product, header)
    except SceneError as error:
        return Broken.of(product, error, _any_footprint(download, access), cloud_cover)


def _any_footprint(download: _Download, access: str) -> shapely.Geometry | None:
    """Place a damaged product by whichever file still can, to tell whether the job would have used it."""
    for file in download.rasters.values():
        with suppress(SceneError):
            return headers.footprint(headers.read_header(file.href, access))
    return None


def _metadata(download: _Download, access: str) -> Metadata:
    file = next((download.metadata[ending] for ending in _METADATA if ending in download.metadata), None)
    return parse_mtl(read_small(file, access), file.name) if file else Metadata()
