"""A product's files after a GIS has saved them again: under longer names, or in another type of number."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from canopycube.errors import SceneError
from canopycube.io.files import file_name, fingerprint
from canopycube.sources import headers
from canopycube.sources.landsat.products import Product, parse_name
from canopycube.sources.scene import Layer, Scene
from canopycube.sources.spectra import sample

USE_A_TABLE = "list the files in a scenes.csv, with their bands and scale"
_PRODUCT_START = re.compile(r"L[COTEM]\d", re.IGNORECASE)
_LAYER = re.compile(
    r"(SR_B\d|SR_BAND\d|BT_BAND\d+|ST_B\d+|ST_TRAD|QA_PIXEL|PIXEL_QA|BQA|B6_VCID_[12]|B\d+|MTL)(?![A-Z0-9])(.*)"
)
# Reflectance stays under this, and a product's counts are hardly ever as low.
_LARGEST_REFLECTANCE = 2
# Reflectance times 10,000, read as Collection 2's counts, comes out at about -0.1.
_DARKEST_NIR = -0.03


def split_name(name: str) -> tuple[Product, str, str] | None:
    """Return the product that a file belongs to, its layer, and what was added to its name.

    Examples
    --------
    >>> split_name("clip_LC08_L2SP_232066_20190727_20200827_02_T1_SR_B4 (1).tif")[1:]
    ('SR_B4', 'CLIP_ (1)')
    """
    for start in (found.start() for found in _PRODUCT_START.finditer(name)):
        if named := parse_name(name[start:]):
            product, ending = named
            stem = ending.rpartition(".")[0]
            if layer := _LAYER.fullmatch(stem):
                return product, layer[1], name[:start].upper() + layer[2]
            return None if start else (product, stem, "")
    return None


def as_saved(scene: Scene, product: Product, header: headers.Header) -> Scene:
    """Return a product's scene with the scale that its files really have. `header` is that of its first band.

    Raises SceneError for copies whose values cannot be told.
    """
    first = next(iter(scene.bands.values()))
    name = file_name(first.href)
    if header.count > 1:
        raise SceneError(f"{name} has {header.count} bands, where a product's file has one; {USE_A_TABLE}")
    if header.dtype == _archived_type(product, first):
        return scene
    if header.dtype == "uint8":
        raise SceneError(f"{name} was reduced to 8 bits; use the files as they were downloaded")
    rescaled = {band: layer for band, layer in scene.bands.items() if _holds_reflectance(scene, band)}
    if not rescaled:
        return scene
    bands = {band: replace(layer, scale=1.0, offset=0.0) for band, layer in rescaled.items()}
    # Nothing says whether the thermal band was left as counts, or became kelvin or Celsius.
    stamp = fingerprint(scene.fingerprint, list(bands))
    return replace(scene, bands={**scene.bands, **bands}, thermal=None, planck=None, fingerprint=stamp)


def _archived_type(product: Product, layer: Layer) -> str:
    # Only Collection 1's surface reflectance has a fill other than 0.
    if layer.fill:
        return "int16"
    return "uint16" if product.is_oli or product.level.startswith("L2") else "uint8"


def _holds_reflectance(scene: Scene, band: str) -> bool:
    layer = scene.bands[band]
    values = sample(scene, {band: layer})[0]
    if not (values := values[values > 0]).size:
        if band == "nir" and headers.read_header(layer.href, scene.access).dtype.startswith("float"):
            raise SceneError(f"{file_name(layer.href)} is a copy whose scale cannot be told; {USE_A_TABLE}")
        return False
    typical = np.median(values)
    if band == "nir" and typical > _LARGEST_REFLECTANCE and typical * layer.scale + layer.offset < _DARKEST_NIR:
        raise SceneError(f"{file_name(layer.href)} holds values near {typical:g}, so it was rescaled; {USE_A_TABLE}")
    return bool(typical < _LARGEST_REFLECTANCE)
