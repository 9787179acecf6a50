"""From a Landsat product's files and metadata to a Scene. This is the one place that sets scales and offsets."""

from __future__ import annotations

import math
from collections.abc import Mapping

import shapely

from canopycube.errors import SceneError
from canopycube.io.files import File, fingerprint
from canopycube.sources.landsat.mtl import Metadata
from canopycube.sources.landsat.products import Product, band_numbers
from canopycube.sources.scene import BANDS, Layer, QaLayout, Scene

Rasters = Mapping[str, File]  # by the end of the name, as in SR_B4

_PLANCK = {
    4: (671.62, 1284.30),
    5: (607.76, 1260.56),
    7: (666.09, 1282.71),
    8: (774.8853, 1321.0789),
    9: (799.0284, 1329.2405),
}
# W/(m² µm) for bands 1 to 5 and 7, after Chander, Markham and Helder (2009).
_SOLAR_IRRADIANCE = {
    4: (1983, 1795, 1539, 1028, 219.8, 83.49),
    5: (1983, 1796, 1536, 1031, 220.0, 83.44),
    7: (1997, 1812, 1533, 1039, 230.8, 84.90),
}
_SURFACE_REFLECTANCE = (2.75e-5, -0.2)
_SURFACE_TEMPERATURE = (0.00341802, 149.0)
_OLI_REFLECTANCE = (2e-5, -0.1)
_FETCH_OR_LIST = "fetch that too, or list the bands that you have in a scenes.csv, one row for each file"


def build_scene(
    product: Product, rasters: Rasters, metadata: Metadata, footprint: shapely.Geometry, access: str = ""
) -> Scene:
    """Describe a product. Raises SceneError if it lacks a reflective band, its quality band or its calibration."""
    keys = reflective_keys(product, rasters)
    qa_key, qa_layout = _quality(product, rasters)
    bands = {
        band: _reflectance(product, key, number, rasters[key].href, metadata)
        for band, key, number in zip(BANDS, keys, band_numbers(product))
    }
    thermal_key, thermal, planck = _thermal(product, rasters, metadata)
    stamps = [(key, rasters[key].stamp) for key in (*keys, thermal_key, qa_key) if key]
    numbers = [(layer.scale, layer.offset) for layer in (*bands.values(), thermal) if layer]
    cloud, sun = metadata.number("CLOUD_COVER"), (metadata.number("SUN_AZIMUTH"), metadata.number("SUN_ELEVATION"))
    return Scene(
        id=product.id,
        sensor=product.sensor,
        path=product.path,
        row=product.row,
        date=product.date,
        bands=bands,
        footprint=footprint,
        fingerprint=fingerprint(product.id, stamps, numbers, planck, sun),
        thermal=thermal,
        planck=planck,
        qa=Layer(rasters[qa_key].href, fill=1) if qa_key else None,
        qa_layout=qa_layout,
        cloud_cover=cloud if cloud is not None and cloud >= 0 else None,
        sun_azimuth=sun[0],
        sun_elevation=sun[1],
        access=access,
        instrument=product.instrument,
        edition=product.edition,
    )


def reflective_keys(product: Product, rasters: Rasters) -> list[str]:
    """Return the keys of the six reflective bands: surface reflectance where the product has all of it."""
    prefixes = ("SR_B",) if product.level.startswith("L2") else ("SR_BAND", "B")
    choices = [[f"{prefix}{number}" for number in band_numbers(product)] for prefix in prefixes]
    keys = max(choices, key=lambda keys: sum(key in rasters for key in keys))
    if not any(key in rasters for key in keys):
        raise SceneError("it has no reflectance files; if its bands are stacked in one, list that in a scenes.csv")
    if missing := [f"{key} ({band})" for key, band in zip(keys, BANDS) if key not in rasters]:
        raise SceneError(f"it lacks {', '.join(missing)}; {_FETCH_OR_LIST}")
    return keys


def _quality(product: Product, rasters: Rasters) -> tuple[str | None, QaLayout]:
    if product.collection == 0:
        return None, "c2"
    layouts: dict[str, QaLayout] = {"QA_PIXEL": "c2"}
    if product.collection == 1:
        layouts = {"PIXEL_QA": "c1_pixel_qa", "BQA": "c1_bqa"}
    for key, layout in layouts.items():
        if key in rasters:
            return key, layout
    raise SceneError(f"it lacks its quality band {' or '.join(layouts)}; {_FETCH_OR_LIST}")


def _reflectance(product: Product, key: str, number: int, href: str, metadata: Metadata) -> Layer:
    names = f"REFLECTANCE_MULT_BAND_{number}", f"REFLECTANCE_ADD_BAND_{number}"
    if key.startswith("SR_BAND"):
        return Layer(href, scale=1e-4, fill=-9999)
    if key.startswith("SR_B"):
        return Layer(href, 1, *(metadata.pair(*names, level2=True) or _SURFACE_REFLECTANCE), fill=0)
    elevation = metadata.number("SUN_ELEVATION")
    rescaling = metadata.pair(*names) or (_OLI_REFLECTANCE if product.is_oli else _by_sun(product, number, metadata))
    if elevation is None or rescaling is None:
        raise SceneError("a Level-1 product needs the calibration and sun elevation in its MTL file")
    if elevation <= 0:
        raise SceneError("it was taken at night")
    sine = math.sin(math.radians(elevation))
    return Layer(href, 1, rescaling[0] / sine, rescaling[1] / sine, fill=0)


def _by_sun(product: Product, number: int, metadata: Metadata) -> tuple[float, float] | None:
    """Return reflectance for a sun overhead from radiance, for products older than the reflectance coefficients."""
    radiance = _radiance(product, str(number), metadata)
    if radiance is None or product.satellite not in _SOLAR_IRRADIANCE:
        return None
    day = product.date.timetuple().tm_yday
    distance = metadata.number("EARTH_SUN_DISTANCE") or 1 - 0.01672 * math.cos(math.radians(0.9856 * (day - 4)))
    factor = math.pi * distance**2 / _SOLAR_IRRADIANCE[product.satellite][band_numbers(product).index(number)]
    return radiance[0] * factor, radiance[1] * factor


def _radiance(product: Product, band: str, metadata: Metadata) -> tuple[float, float] | None:
    radiances = metadata.pair(f"RADIANCE_MINIMUM_BAND_{band}", f"RADIANCE_MAXIMUM_BAND_{band}")
    counts = metadata.pair(f"QUANTIZE_CAL_MIN_BAND_{band}", f"QUANTIZE_CAL_MAX_BAND_{band}")
    # Old files round the gain to three decimals, which is half a kelvin in the thermal band.
    if product.collection == 0 and radiances and counts and counts[1] > counts[0]:
        gain = (radiances[1] - radiances[0]) / (counts[1] - counts[0])
        return gain, radiances[0] - gain * counts[0]
    return metadata.pair(f"RADIANCE_MULT_BAND_{band}", f"RADIANCE_ADD_BAND_{band}")


def _thermal(
    product: Product, rasters: Rasters, metadata: Metadata
) -> tuple[str | None, Layer | None, tuple[float, float] | None]:
    number = 10 if product.is_oli else 6
    band = "6_VCID_1" if product.satellite == 7 else str(number)
    planck = metadata.pair(f"K1_CONSTANT_BAND_{band}", f"K2_CONSTANT_BAND_{band}") or _PLANCK.get(product.satellite)
    if "ST_TRAD" in rasters and planck:
        return "ST_TRAD", Layer(rasters["ST_TRAD"].href, scale=0.001, fill=-9999), planck
    if (key := f"ST_B{number}") in rasters:
        rescaling = metadata.pair(f"TEMPERATURE_MULT_BAND_{key}", f"TEMPERATURE_ADD_BAND_{key}", level2=True)
        return key, Layer(rasters[key].href, 1, *(rescaling or _SURFACE_TEMPERATURE), fill=0), None
    if (key := f"BT_BAND{number}") in rasters:
        return key, Layer(rasters[key].href, scale=0.1, fill=-9999), None
    radiance = _radiance(product, band, metadata)
    for key in (f"B{band}", "B61"):
        if key in rasters and radiance and radiance[0] and planck:
            return key, Layer(rasters[key].href, 1, *radiance, fill=0), planck
    return None, None, None
