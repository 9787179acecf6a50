"""Sentinel-2 scenes from STAC items, and what each service has done to the offset of baseline 04.00."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import replace

from canopycube.errors import SceneError
from canopycube.io.files import file_name
from canopycube.sources.catalogue.assets import assets_of, each_item, locate, number, stamped, with_margin
from canopycube.sources.catalogue.stac import Item, item_footprint
from canopycube.sources.scene import Conditions, PassedOver
from canopycube.sources.sentinel2 import products
from canopycube.sources.sentinel2.products import BAND_NAMES, CLASSES, COUNTS_PER_UNIT, Product
from canopycube.sources.wanted import Broken, Found, Wanted

AZURE_FILES = "https://sentinel2l2a01.blob.core.windows.net"
COLLECTION_1 = "sentinel-2-c1-l2a"
# Earth Search's keys. Its "nir" is the broad band, and Planetary Computer gives the narrow one no common name.
COMMON_KEYS = dict(zip(("blue", "green", "red", "nir08", "swir16", "swir22", "scl"), (*BAND_NAMES, CLASSES)))
_KEY = re.compile(r"(?P<band>\w+?)(?:_(?P<metres>\d\d)m)?(?:-jp2)?")
_SHIFTED_FLAGS = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
_BASELINES = ("s2:processing_baseline", "sentinel:processing_baseline", "processing:version")


def is_sentinel2(item: Item) -> bool:
    platform = str(item.get("properties", {}).get("platform")).lower()
    name = str(item["id"]).upper()
    return bool(re.match(r"S2[A-Z]_", name)) or (platform.startswith("sentinel-2") and not name.startswith("HLS"))


def read_items(items: Iterable[Item], wanted: Wanted) -> list[Found]:
    return list(each_item(items, lambda item: _described(item, wanted)))


def _described(item: Item, wanted: Wanted) -> Found | None:
    if not is_sentinel2(item):
        return PassedOver(str(item["id"]), "not a Sentinel-2 product")
    product, properties = _product(item), item["properties"]
    if not product.is_level_2a:
        return PassedOver(product.id, products.NOT_LEVEL_2A)
    if not wanted.includes(product.date):
        return None
    footprint = with_margin(item_footprint(item))
    if not wanted.touches(footprint):
        return None
    assets = _band_assets(item, wanted.pixel_metres)
    hrefs, access = locate(item, assets, [AZURE_FILES], wanted.settings.requester_pays)
    piece = products.piece_of(properties.get("s2:datastrip_id") or properties.get("eopf:datastrip_id"), footprint)
    product = replace(product, piece=piece, is_plain=_holds_esa_counts(item, hrefs.values(), access))
    rescaling = {name: _rescaling(item, product, asset) for name, asset in assets.items() if name != CLASSES}
    conditions = _conditions(properties)
    try:
        return products.build_scene(product, stamped(hrefs, access), rescaling, footprint, conditions, access)
    except SceneError as error:
        return Broken.of(product, error, footprint, conditions.cloud_cover)


def _product(item: Item) -> Product:
    """Named as ESA names it wherever the item tells, so that every source gives a product the same id."""
    properties, name = item["properties"], str(item["id"])
    named = products.parse_name(f"{name} {properties.get('s2:product_uri')} {properties.get('sentinel:product_id')}")
    stated = next((str(properties[key]) for key in _BASELINES if key in properties), "")
    baseline = float(stated) if re.fullmatch(r"\d\d?\.\d\d?", stated) else None
    if named:
        return replace(named, baseline=baseline or named.baseline)
    satellite = name[2] if re.match(r"S2[A-Z]_", name.upper()) else str(properties["platform"])[-1]
    tile = re.search(r"\d\d[A-Z]{3}", f"{properties.get('s2:mgrs_tile')} {properties.get('grid:code')} {name}")
    orbit = number(properties, "sat:relative_orbit")
    return Product(
        id=name,
        sensor=f"S2{satellite.upper()}",
        date=dt.date.fromisoformat(properties["datetime"][:10]),
        tile=tile[0] if tile else "",
        orbit=f"{orbit:03.0f}" if orbit else "",
        baseline=baseline,
        generated=str(properties.get("s2:generation_time", "")),
        is_level_2a="L1C" not in f"{name} {item.get('collection')}".upper(),
    )


def _band_assets(item: Item, pixel_metres: float) -> dict[str, Item]:
    """Each band's asset. Copies in JPEG 2000 are slow, and charged for, so they serve only where there is no other."""
    copies: dict[str, dict[int, Item]] = {}
    for key, asset in sorted(assets_of(item).items(), key=lambda pair: not pair[0].endswith("-jp2")):
        if parts := _KEY.fullmatch(key):
            band = COMMON_KEYS.get(parts["band"].lower(), parts["band"].upper())
            copies.setdefault(band, {})[int(parts["metres"] or 10)] = asset
    bands = (band for band in (*BAND_NAMES, CLASSES) if band in copies)
    return {band: products.coarsest_needed(copies[band], pixel_metres) for band in bands}


def _holds_esa_counts(item: Item, hrefs: Iterable[str], access: str) -> bool:
    """Whether the files are known to be as ESA's: Planetary Computer's, those of Collection 1, and JPEG 2000."""
    return access.startswith("signed:") or item.get("collection") == COLLECTION_1 or all(map(_is_jp2, hrefs))


def _rescaling(item: Item, product: Product, asset: Item) -> tuple[float, float]:
    """A band's scale and offset. Unless the product is plain, its pixels may yet show that the offset is gone.

    Earth Search's older collection has mostly subtracted the offset, and states it in `raster:bands` all the same. Its
    flag is right where true, and often wrong where false.
    """
    stated = next(iter(asset.get("raster:bands") or ()), asset)
    scale = number(stated, "scale", "raster:scale") or 1 / COUNTS_PER_UNIT
    offset = number(stated, "offset", "raster:offset")
    flag = next((str(item["properties"][key]).lower() for key in _SHIFTED_FLAGS if key in item["properties"]), None)
    if flag == "true" and not _is_jp2(asset["href"]):
        return scale, 0.0
    if product.baseline is not None and product.baseline < products.OFFSET_BASELINE:
        return scale, 0.0
    if offset is not None and flag is None:
        return scale, offset
    has_offset = product.baseline is not None or product.date >= products.OFFSET_DAY
    return scale, products.OFFSET_COUNTS / COUNTS_PER_UNIT if has_offset else 0.0


def _is_jp2(href: str) -> bool:
    return file_name(href).lower().endswith(".jp2")


def _conditions(properties: Item) -> Conditions:
    zenith = number(properties, "s2:mean_solar_zenith")
    return Conditions(
        cloud_cover=number(properties, "eo:cloud_cover"),
        sun_azimuth=number(properties, "view:sun_azimuth", "s2:mean_solar_azimuth"),
        sun_elevation=number(properties, "view:sun_elevation") if zenith is None else 90 - zenith,
    )
