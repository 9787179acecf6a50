"""Landsat scenes from STAC items, in the dialects of Planetary Computer, Earth Search and USGS."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import shapely

from canopycube.errors import SceneError
from canopycube.geo.geometry import widened
from canopycube.io import transfer
from canopycube.io.files import file_name, in_parallel, read_small
from canopycube.sources.catalogue.assets import assets_of, each_item, in_own_bucket, locate, stamped, with_margin
from canopycube.sources.catalogue.stac import Item, item_footprint
from canopycube.sources.landsat.calibration import build_scene
from canopycube.sources.landsat.mtl import Metadata, parse_mtl
from canopycube.sources.landsat.products import Product, band_numbers, parse_name
from canopycube.sources.scene import PassedOver
from canopycube.sources.wanted import Broken, Found, Wanted

_COMMON_NAMES = ("BLUE", "GREEN", "RED", "NIR08", "SWIR16", "SWIR22")
AZURE_FILES, USGS_BUCKET = "https://landsateuwest.blob.core.windows.net", "s3://usgs-landsat"
_USGS_WEB = "https://landsatlook.usgs.gov/data/"
_PROPERTIES = {"CLOUD_COVER": "cloud_cover", "SUN_AZIMUTH": "sun_azimuth", "SUN_ELEVATION": "sun_elevation"}


@dataclass(slots=True)
class _Listed:
    """The little that is kept of a product's items. USGS has one for reflectance and one for temperature."""

    product: Product
    footprint: shapely.Geometry
    values: dict[str, Any]
    hrefs: dict[str, str]
    access: str


def read_items(items: Iterable[Item], wanted: Wanted) -> list[Found]:
    found: list[Found] = []
    products: dict[str, _Listed] = {}
    for listed in each_item(items, lambda item: _listed(item, wanted)):
        if isinstance(listed, PassedOver):
            found.append(listed)
        else:
            products.setdefault(listed.product.id, listed).hrefs |= listed.hrefs
    needs_network = any(map(_needs_network, products.values()))
    return found + in_parallel(_describe, (products.pop(name) for name in list(products)), needs_network)


def product_in(item: Item) -> Product | None:
    # Item ids often leave out the processing date; file names have it.
    names = chain((file_name(asset["href"]) for asset in assets_of(item).values()), [str(item["id"])])
    return next((named[0] for name in names if (named := parse_name(name))), None)


def _listed(item: Item, wanted: Wanted) -> _Listed | PassedOver | None:
    if not (product := product_in(item)):
        return PassedOver(str(item["id"]), "not a Landsat TM, ETM+ or OLI product")
    if product.unusable:
        return PassedOver(product.id, product.unusable)
    if not wanted.includes(product.date):
        return None
    footprint = _footprint(item)
    if not wanted.touches(footprint):
        return None
    keys = _file_keys(product)
    named = {key.upper().removesuffix(".TIF"): asset for key, asset in assets_of(item).items()}
    used = {keys[name]: _reachable(asset) for name, asset in named.items() if name in keys}
    hrefs, access = locate(item, used, [AZURE_FILES], wanted.settings.requester_pays)
    properties = item["properties"]
    values = {key: properties.get(f"view:{name}", properties.get(f"eo:{name}")) for key, name in _PROPERTIES.items()}
    return _Listed(product, footprint, values, hrefs, access)


def _footprint(item: Item) -> shapely.Geometry:
    footprint = item_footprint(item)
    west, _, east, _ = footprint.bounds
    # Old USGS items that cross the antimeridian have two wrong corners, and lose most of the scene.
    return widened(footprint, 1) if east - west > 180 else with_margin(footprint)


def _file_keys(product: Product) -> dict[str, str]:
    """Map the keys of the assets that are used to the endings of the product's file names."""
    is_level2 = product.level.startswith("L2")
    bands = [f"{'SR_' if is_level2 else ''}B{number}" for number in band_numbers(product)]
    thermal = "B10" if product.is_oli else "B6_VCID_1" if product.satellite == 7 and not is_level2 else "B6"
    thermal = f"ST_{thermal}" if is_level2 else thermal
    own = (*bands, thermal, "ST_TRAD", "QA_PIXEL", "BQA", *(("MTL.TXT", "MTL.JSON") if not is_level2 else ()))
    common = dict(zip(_COMMON_NAMES, bands)) | {"TRAD": "ST_TRAD", "LWIR": thermal, "LWIR11": thermal}
    return {key: key for key in own} | common


def _reachable(asset: Item) -> Item:
    """USGS's own addresses need a login, so its bucket is the only way in."""
    if asset["href"].startswith(_USGS_WEB):
        return {"href": f"{USGS_BUCKET}/{asset['href'].removeprefix(_USGS_WEB)}"}
    return asset


def _needs_network(listed: _Listed) -> bool:
    """A Level-1 product's calibration is in its MTL file."""
    return listed.product.level.startswith("L1") or in_own_bucket(listed.hrefs.values(), listed.access)


def _describe(listed: _Listed) -> Found:
    files = stamped(listed.hrefs, listed.access)
    metadata = Metadata(listed.values)
    try:
        mtl = files.get("MTL.TXT") or files.get("MTL.JSON")
        if mtl and listed.access != transfer.UNPAID:
            metadata = parse_mtl(read_small(mtl, listed.access), mtl.name)
        return build_scene(listed.product, files, metadata, listed.footprint, listed.access)
    except SceneError as error:
        cloud = listed.values["CLOUD_COVER"]
        return Broken.of(listed.product, error, listed.footprint, cloud if isinstance(cloud, int | float) else None)
