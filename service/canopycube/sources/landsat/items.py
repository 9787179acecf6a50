"""Landsat scenes from STAC items, in the dialects of Planetary Computer, Earth Search and USGS."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import shapely

from canopycube.errors import InputError, SceneError
from canopycube.geo.geometry import widened, wrapped
from canopycube.io import network, transfer
from canopycube.io.files import File, file_name, in_parallel, read_small, stat
from canopycube.io.storage import is_url
from canopycube.sources.catalogue.stac import Catalogue, Item, absolute, item_footprint
from canopycube.sources.landsat.calibration import build_scene
from canopycube.sources.landsat.mtl import Metadata, parse_mtl
from canopycube.sources.landsat.products import Product, band_numbers, parse_name
from canopycube.sources.scene import PassedOver
from canopycube.sources.selection import Broken, Found, Wanted

_COMMON_NAMES = ("BLUE", "GREEN", "RED", "NIR08", "SWIR16", "SWIR22")
_USGS_COLLECTIONS = ("landsat-c2l2-sr", "landsat-c2l2-st")
_USGS_WEB, _USGS_BUCKET = "https://landsatlook.usgs.gov/data/", "s3://usgs-landsat/"
_AZURE_LANDSAT = "https://landsateuwest.blob.core.windows.net/"
_PROPERTIES = {"CLOUD_COVER": "cloud_cover", "SUN_AZIMUTH": "sun_azimuth", "SUN_ELEVATION": "sun_elevation"}
# Catalogues simplify footprints, which then cut off valid pixels at the edge.
_MARGIN_DEGREES = 0.03


@dataclass(slots=True)
class _Listed:
    """The little that is kept of a product's items. USGS has one for reflectance and one for temperature."""

    product: Product
    footprint: shapely.Geometry
    values: dict[str, Any]
    hrefs: dict[str, str]
    access: str


def search_landsat(catalogue: Catalogue, wanted: Wanted) -> list[Found]:
    """Describe the Landsat products of a catalogue that are in the wanted dates and touch the region."""
    if not catalogue.is_api:
        return read_items(catalogue.items(), wanted)
    if wanted.region is None:
        raise InputError("a STAC API holds too much to list; name it in a job, and `canopycube plan` shows its scenes")
    is_usgs = catalogue.location == network.service_url("usgs") or _USGS_COLLECTIONS[0] in catalogue.collection_ids()
    collections = wanted.settings.collections or (_USGS_COLLECTIONS if is_usgs else ("landsat-c2-l2",))
    by_epoch = in_parallel(
        lambda epoch: read_items(
            catalogue.items(collections, wanted.region, (epoch.start, epoch.end)),
            Wanted([epoch], shapely.from_wkb(wanted.region.wkb), wanted.settings),  # type: ignore[union-attr]
        ),
        wanted.epochs,
    )
    return [found for epoch in by_epoch for found in epoch]


def read_items(items: Iterable[Item], wanted: Wanted) -> list[Found]:
    shapely.prepare(wanted.region)
    found: list[Found] = []
    products: dict[str, _Listed] = {}
    for item in items:
        try:
            listed = _listed(item, wanted)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as error:
            listed = PassedOver(str(item.get("id")), f"the item is malformed ({error!r})", damaged=True)
        if isinstance(listed, PassedOver):
            found.append(listed)
        elif listed:
            products.setdefault(listed.product.id, listed).hrefs |= listed.hrefs
    needs_network = any(_needs_mtl(listed.product) or _in_own_bucket(listed) for listed in products.values())
    return found + in_parallel(_describe, (products.pop(name) for name in list(products)), needs_network)


def _listed(item: Item, wanted: Wanted) -> _Listed | PassedOver | None:
    assets = {key: asset for key, asset in (item.get("assets") or {}).items() if asset.get("href")}
    # Item ids often leave out the processing date; file names have it.
    names = (*(file_name(asset["href"]) for asset in assets.values()), str(item["id"]))
    if not (product := next((named[0] for name in names if (named := parse_name(name))), None)):
        return PassedOver(str(item["id"]), "not a Landsat TM, ETM+ or OLI product")
    if product.unusable:
        return PassedOver(product.id, product.unusable)
    if not wanted.includes(product.date):
        return None
    footprint = _footprint(item)
    if not wanted.touches(footprint):
        return None
    keys = _file_keys(product)
    used = {keys[name]: asset for key, asset in assets.items() if (name := key.upper().removesuffix(".TIF")) in keys}
    hrefs = {key: _href(asset, item["location"]) for key, asset in used.items()}
    access = _access(item, next(iter(hrefs.values()), ""), used.values(), wanted.settings.requester_pays)
    if access.startswith("signed:"):
        hrefs = {key: href.partition("?")[0] for key, href in hrefs.items()}
    properties = item["properties"]
    values = {key: properties.get(f"view:{name}", properties.get(f"eo:{name}")) for key, name in _PROPERTIES.items()}
    return _Listed(product, footprint, values, hrefs, sys.intern(access))


def _footprint(item: Item) -> shapely.Geometry:
    footprint = item_footprint(item)
    west, _, east, _ = footprint.bounds
    if east - west > 180:
        # Old USGS items that cross the antimeridian have two wrong corners, and lose most of the scene.
        return widened(footprint, 1)
    return wrapped(footprint.buffer(_MARGIN_DEGREES, join_style="mitre"))


def _file_keys(product: Product) -> dict[str, str]:
    """Map the keys of the assets that are used to the endings of the product's file names."""
    is_level2 = product.level.startswith("L2")
    bands = [f"{'SR_' if is_level2 else ''}B{number}" for number in band_numbers(product)]
    thermal = "B10" if product.is_oli else "B6_VCID_1" if product.satellite == 7 and not is_level2 else "B6"
    thermal = f"ST_{thermal}" if is_level2 else thermal
    own = (*bands, thermal, "ST_TRAD", "QA_PIXEL", "BQA", *(("MTL.TXT", "MTL.JSON") if not is_level2 else ()))
    common = dict(zip(_COMMON_NAMES, bands)) | {"TRAD": "ST_TRAD", "LWIR": thermal, "LWIR11": thermal}
    return {key: key for key in own} | common


def _href(asset: Item, location: str) -> str:
    # USGS's own addresses need a login, so its bucket is the only way in.
    if asset["href"].startswith(_USGS_WEB):
        return _USGS_BUCKET + asset["href"].removeprefix(_USGS_WEB)
    in_bucket = (asset.get("alternate") or {}).get("s3") or {}
    return in_bucket["href"] if in_bucket.get("storage:requester_pays") else absolute(asset["href"], location)


def _access(item: Item, href: str, assets: Iterable[Item], pays: bool) -> str:
    if href.startswith("s3://"):
        described = [item["properties"], *assets, *((asset.get("alternate") or {}).get("s3", {}) for asset in assets)]
        charges = href.startswith(_USGS_BUCKET) or any(part.get("storage:requester_pays") for part in described)
        return transfer.REQUESTER_PAYS if pays else transfer.UNPAID if charges else ""
    is_planetary = item["location"].startswith(network.service_url("planetary-computer")) and is_url(href)
    if is_planetary or href.startswith(_AZURE_LANDSAT):
        return network.signing_access(href, item.get("collection", ""))
    return ""


def _needs_mtl(product: Product) -> bool:
    return product.level.startswith("L1")


def _in_own_bucket(listed: _Listed) -> bool:
    return not listed.access and all(href.startswith("s3://") for href in listed.hrefs.values())


def _stamped(href: str, listed: _Listed) -> File:
    """In a provider's archive a product's name fixes its content, and asking after each file would take hours."""
    return File(href) if is_url(href) and not _in_own_bucket(listed) else stat(href) or File(href)


def _describe(listed: _Listed) -> Found:
    files = {key: _stamped(href, listed) for key, href in listed.hrefs.items()}
    metadata = Metadata(listed.values)
    try:
        mtl = files.get("MTL.TXT") or files.get("MTL.JSON")
        if mtl and listed.access != transfer.UNPAID:
            metadata = parse_mtl(read_small(mtl, listed.access), mtl.name)
        return build_scene(listed.product, files, metadata, listed.footprint, listed.access)
    except SceneError as error:
        cloud = listed.values["CLOUD_COVER"]
        return Broken.of(listed.product, error, listed.footprint, cloud if isinstance(cloud, int | float) else None)
