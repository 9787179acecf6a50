"""HLS, from STAC items or a folder. Its files are told by their names, since each catalogue has other keys."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import shapely

from canopycube.errors import SceneError
from canopycube.io import network, transfer
from canopycube.io.files import File, file_name, in_parallel
from canopycube.io.rasters import open_raster, with_retries
from canopycube.io.storage import is_url
from canopycube.sources import headers
from canopycube.sources.catalogue import assets
from canopycube.sources.catalogue.stac import Item, item_footprint
from canopycube.sources.family import Family, Holding
from canopycube.sources.hls.granules import BAND_NAMES, INSTRUMENTS, MASK, THERMAL, Granule, build_scene, parse_name
from canopycube.sources.scene import Conditions, PassedOver
from canopycube.sources.wanted import Broken, Found, Wanted

_AZURE_FILES = "https://hls2euwest.blob.core.windows.net"
_AZURE_ASSETS = tuple(sorted({*BAND_NAMES["L30"], *BAND_NAMES["S30"], THERMAL, "Fmask"}))


def _granule_of(item: Item) -> Granule | None:
    names = (str(item["id"]), *(file_name(asset["href"]) for asset in assets.assets_of(item).values()))
    return next((named[0] for name in names if (named := parse_name(name))), None)


def _read_items(items: Iterable[Item], wanted: Wanted) -> list[Found]:
    return list(assets.each_item(items, lambda item: _from_item(item, wanted)))


def _from_item(item: Item, wanted: Wanted) -> Found | None:
    if not (granule := _granule_of(item)):
        return PassedOver(str(item["id"]), "not an HLS granule")
    if granule.unusable:
        return PassedOver(granule.id, granule.unusable)
    if not wanted.includes(granule.date):
        return None
    footprint = assets.with_margin(item_footprint(item))
    if not wanted.touches(footprint):
        return None
    used = {}
    # NASA lists each file twice, and its s3:// twin can be read only from within one AWS region.
    for key, asset in sorted(assets.assets_of(item).items(), key=lambda pair: not pair[1]["href"].startswith("s3:")):
        named = parse_name(file_name(asset["href"]))
        if (band := named[1] if named else key.upper()) in granule.file_keys:
            used[band] = asset
    hrefs, access = assets.locate(item, used, [_AZURE_FILES], wanted.settings.requester_pays)
    if access == transfer.EARTHDATA and wanted.table:
        network.earthdata_token()
    names = "eo:cloud_cover", "view:sun_azimuth", "view:sun_elevation"
    conditions = Conditions(*(assets.number(item["properties"], name) for name in names))
    try:
        return build_scene(granule, assets.stamped(hrefs, access), footprint, conditions, access)
    except SceneError as error:
        return Broken.of(granule, error, footprint, conditions.cloud_cover)


def _own_files(files: list[File]) -> list[File]:
    return [file for file in files if (named := parse_name(file.name)) and named[1]]


def _product_prefix(file: File) -> str | None:
    named = parse_name(file.name)
    return file.href.removesuffix(file.name) + named[0].id if named else None


def _read_files(files: list[File], wanted: Wanted, access: str) -> list[Found]:
    """A granule's files may lie in several folders, as they do when they are sorted by band."""
    granules: dict[Granule, dict[str, File]] = defaultdict(dict)
    found: list[Found] = []
    for file in files:
        if (named := parse_name(file.name)) and named[1]:
            granules[named[0]].setdefault(named[1], file)
        elif wanted.table and file.name.lower().endswith((".tif", ".tiff")):
            found.append(PassedOver(file.name, "not named as an HLS file; list it in a scenes.csv to use it"))
    timely = [granule for granule in granules if wanted.includes(granule.date)]
    remote = any(is_url(file.href) for file in files[:1])
    return found + in_parallel(lambda granule: _from_files(granule, granules[granule], access), timely, remote)


def _from_files(granule: Granule, files: dict[str, File], access: str) -> Found:
    if granule.unusable:
        return PassedOver(granule.id, granule.unusable)
    footprint, conditions = None, Conditions(None, None, None)
    try:
        footprint, conditions = _inspected(files.get(MASK) or next(iter(files.values())), access)
        return build_scene(granule, files, footprint, conditions, access)
    except SceneError as error:
        return Broken.of(granule, error, footprint, conditions.cloud_cover)


def _inspected(file: File, access: str) -> tuple[shapely.Geometry, Conditions]:
    def read() -> dict[str, str]:
        with open_raster(file.href, access) as dataset:
            return dataset.tags()

    footprint = headers.footprint(headers.read_header(file.href, access))
    tags = with_retries(read, what="a header", href=file.href, access=access)
    # A granule that is made of two products may list a value for each.
    firsts = {name: text.partition(",")[0] for name, text in tags.items()}
    zenith = assets.number(firsts, "MEAN_SUN_ZENITH_ANGLE")
    cloud, azimuth = assets.number(firsts, "cloud_coverage"), assets.number(firsts, "MEAN_SUN_AZIMUTH_ANGLE")
    return footprint, Conditions(cloud, azimuth, None if zenith is None else 90 - zenith)


FAMILY = Family(
    title="HLS",
    holdings={
        "planetary-computer": Holding(("hls2-l30", "hls2-s30"), _AZURE_ASSETS, (_AZURE_FILES,)),
        # NASA's search has answered a query for cloud cover with nothing, so it is asked for whole items.
        "nasa-cmr": Holding(("HLSL30_2.0", "HLSS30_2.0"), (), (assets.NASA_FILES,)),
    },
    instruments={f"(HLS[-_. ]?)?{name}": instrument for name, instrument in INSTRUMENTS.items()},
    owns_item=lambda item: _granule_of(item) is not None,
    own_files=_own_files,
    product_prefix=_product_prefix,
    read_items=_read_items,
    read_files=_read_files,
    credit="Harmonized Landsat and Sentinel-2 imagery from NASA, which contains modified Copernicus Sentinel data.",
)
