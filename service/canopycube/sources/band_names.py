"""What a band's name means: a plain name such as nir, or a product's own such as SR_B5."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress

from canopycube.sources.hls.granules import MASK_FLAGS
from canopycube.sources.scene import BANDS, QaLayout
from canopycube.sources.sentinel2.products import CLASS_FLAGS

REFLECTIVE = (*BANDS, "pan")
QUALITY: dict[str, QaLayout] = {"qa_pixel": "c2", "pixel_qa": "c1_pixel_qa", "bqa": "c1_bqa"}
QUALITY |= {"scl": CLASS_FLAGS, "fmask": MASK_FLAGS}
USED = (*REFLECTIVE, *QUALITY)
IGNORED = "-"

_SPELLINGS = {"nir08": "nir", "nearinfrared": "nir", "swir16": "swir1", "swir22": "swir2", "qa": "qa_pixel"}
_SPELLINGS |= {"quality": "qa_pixel", "panchromatic": "pan", "coastalaerosol": "coastal", "lwir11": "thermal"}
_SPELLINGS |= {name.replace("_", ""): name for name in (*USED, "coastal", "cirrus", "thermal", "ndvi", "alpha")}
# Earth Engine puts an image's id before the name, and a reducer's name after it.
_DECORATION = re.compile(r"^(?:.*\d{8}[^_]*|\d+)_(?=[a-z])|_(?:median|mean|min|max|mode|first|p\d+)$")
# The day in the id of a Landsat or Sentinel-2 image.
_DAY_IN_ID = re.compile(r"L[COTE]0\d_(?:L\w{3}_)?\d{6}_(\d{8})|(\d{8})T\d{6}_\d{8}T\d{6}_T\d\d", re.IGNORECASE)
_NUMBERED = re.compile(r"(?:sr_?|toa_)?b(?:and)?_?0?(\d\d?a?)")
_NEVER_REFLECTANCE = re.compile(r"st_\w+|qa_\w+|sr_(?:qa|cloud|atmos)\w+|qa\d0|b6_vcid_\d")

_TM = {"1": "blue", "2": "green", "3": "red", "4": "nir", "5": "swir1", "6": "thermal", "7": "swir2", "8": "pan"}
_OLI = {"1": "coastal", "2": "blue", "3": "green", "4": "red", "5": "nir", "6": "swir1", "7": "swir2", "8": "pan"}
_OLI |= {"9": "cirrus", "10": "thermal", "11": "thermal"}
_MSI = {"1": "coastal", "2": "blue", "3": "green", "4": "red", "8": "nir", "8a": "nir", "11": "swir1", "12": "swir2"}
_MSI |= {"5": "red edge", "6": "red edge", "7": "red edge", "9": "water vapour", "10": "cirrus"}
# By the sensor's name in upper case, without spaces and punctuation.
_NUMBERING = {
    r"(L[TE]?|LANDSAT)0?[457](TM|ETM)?|E?TM": _TM,
    r"(L[CO]?|LANDSAT)0?[89](OLI.*)?|OLI.*|(HLS)?L30": _OLI,
    r"(S|SENTINEL)2.*|MSI|(HLS)?S30": _MSI,
}


def meaning(name: str, sensor: str) -> str | None:
    """Return what a band holds, such as nir, qa_pixel or thermal; None if its name does not say.

    Examples
    --------
    >>> meaning("SR_B4", "LC08"), meaning("SR_B4_median", "Landsat 5"), meaning("SWIR-1", "SPOT5"), meaning("B4", "?")
    ('red', 'nir', 'swir1', None)
    """
    plain = _DECORATION.sub("", name.strip().lower())
    if spelt := _SPELLINGS.get(re.sub(r"[\s_-]", "", plain)):
        return spelt
    if numbered := _NUMBERED.fullmatch(plain):
        key = re.sub(r"[^A-Z0-9]", "", sensor.upper())
        numbering = next((bands for pattern, bands in _NUMBERING.items() if re.fullmatch(pattern, key)), {})
        return numbering.get(numbered[1])
    return "another layer" if _NEVER_REFLECTANCE.fullmatch(plain) else None


def day_in(name: str) -> dt.date | None:
    """Return the day of the one image whose id is in the name of a file or band.

    Examples
    --------
    >>> day_in("LC08_232066_20190727_SR_B4"), day_in("export_20240101.tif")
    (datetime.date(2019, 7, 27), None)
    """
    with suppress(ValueError):
        (day,) = {landsat or sentinel for landsat, sentinel in _DAY_IN_ID.findall(name)}
        return dt.date.fromisoformat(day)
    return None


def meanings(names: Sequence[str], sensor: str, day: dt.date) -> list[str | None]:
    """Return the meaning of each of a file's own band names. Those that only count its bands say nothing.

    Of a stack of several images, only the bands of `day` are the scene's.
    """
    days = [day_in(name) for name in names]
    if len(set(days) - {None}) > 1:
        return [meaning(name, sensor) if own == day else f"not of {day}" for name, own in zip(names, days)]
    counted = [re.fullmatch(r"b(?:and)?[ _]?(\d+)", name.lower()) for name in names]
    is_counting = all(found and int(found[1]) == number for number, found in enumerate(counted, 1))
    # From seven bands on, capitals are taken for a product's own numbers, as in an export of B1 to B7.
    if is_counting and (len(names) < 7 or names[0] != "B1"):
        return [None] * len(names)
    return [meaning(name, sensor) for name in names]


def used_bands(names: Sequence[str], meant: Sequence[str | None]) -> list[str]:
    """Return the bands to read, in order and with IGNORED for the rest. Of B8 and B8A, the second is Landsat's nir."""
    has_narrow_nir = any("b8a" in name.lower() for name in names)
    return [
        band if band in USED and not (band == "nir" and has_narrow_nir and "b8a" not in name.lower()) else IGNORED
        for name, band in zip(names, meant)
    ]
