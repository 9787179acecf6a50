"""A frontier's files, in the forms that USGS and NASA publish."""

from typing import NamedTuple

import numpy as np
import rasterio
from affine import Affine
from rasterio.warp import reproject, transform_bounds
from scipy import ndimage

from tests.benchmarks.cases.frontier.land import noise
from tests.benchmarks.cases.frontier.views import SUN_AZIMUTH, SUN_ELEVATION, UTM

_SINUSOIDAL = "+proj=sinu +lon_0=0 +x_0=0 +y_0=0 +R=6371007.181 +units=m +no_defs"
_MODIS_METRES = 231.65635826395825
_MOD44B_WATER, _MOD44B_FILL = 200, 253
# Collection 2 Level-2: value = count × scale + offset.
_REFLECTANCE_SCALE, _REFLECTANCE_OFFSET = 2.75e-5, -0.2
_KELVIN_SCALE, _KELVIN_OFFSET = 0.00341802, 149.0
_RADIANCE_FILL, _QA_FILL, _QA_CLOUD_BIT, _QA_WITHOUT_CIRRUS = -9999, 1, 8, 0x3FFF


class Sensor(NamedTuple):
    name: str
    reflective_bands: tuple
    thermal_band: int
    k1: float
    k2: float


SENSORS = {
    "LT05": Sensor("TM", (1, 2, 3, 4, 5, 7), 6, 607.76, 1260.56),
    "LE07": Sensor("ETM", (1, 2, 3, 4, 5, 7), 6, 666.09, 1282.71),
    "LC08": Sensor("OLI_TIRS", (2, 3, 4, 5, 6, 7), 10, 774.8853, 1321.0789),
}


def write_raster(file, values, transform, nodata, crs=UTM):
    place = {"height": values.shape[0], "width": values.shape[1], "crs": crs, "transform": transform}
    packing = {"tiled": True, "compress": "deflate", "predictor": 2, "zlevel": 1}
    with rasterio.open(file, "w", "GTiff", count=1, dtype=values.dtype, nodata=nodata, **place, **packing) as raster:
        raster.write(values, 1)


def write_product(scenes, mission, footprint, day, view, valid, transform):
    sensor = SENSORS[mission]
    name = f"{mission}_L2SP_{footprint.path:03}{footprint.row:03}_{day:%Y%m%d}_20200901_02_T1"
    (folder := scenes / name).mkdir(parents=True)

    def write(ending, values, dtype, fill):
        write_raster(folder / f"{name}_{ending}.TIF", np.where(valid, values, fill).astype(dtype), transform, fill)

    for number, band in zip(sensor.reflective_bands, view.reflectance):
        write(f"SR_B{number}", np.clip((band - _REFLECTANCE_OFFSET) / _REFLECTANCE_SCALE, 1, 65455), "uint16", 0)
    # The surface is warmer than it looks from above the air.
    surface = (view.kelvin + 4 - _KELVIN_OFFSET) / _KELVIN_SCALE
    write(f"ST_B{sensor.thermal_band}", np.clip(surface, 1, 65455), "uint16", 0)
    write("ST_TRAD", sensor.k1 / np.expm1(sensor.k2 / view.kelvin) * 1000, "int16", _RADIANCE_FILL)
    write("QA_PIXEL", view.quality if mission == "LC08" else view.quality & _QA_WITHOUT_CIRRUS, "uint16", _QA_FILL)
    cloud_percent = 100 * np.mean(view.quality[valid] & _QA_CLOUD_BIT > 0)
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for group, entries in _metadata(name, footprint, day, cloud_percent).items():
        lines.append(f"  GROUP = {group}")
        lines += [f"    {key} = {value}" for key, value in entries.items()]
        lines.append(f"  END_GROUP = {group}")
    (folder / f"{name}_MTL.txt").write_text("\n".join([*lines, "END_GROUP = LANDSAT_METADATA_FILE", "END\n"]))


def _metadata(name, footprint, day, cloud_percent):
    sensor = SENSORS[name[:4]]
    numbers, thermal = sensor.reflective_bands, sensor.thermal_band
    gain = "_VCID_1" if sensor.name == "ETM" else ""
    return {
        "PRODUCT_CONTENTS": {
            "LANDSAT_PRODUCT_ID": f'"{name}"',
            "PROCESSING_LEVEL": '"L2SP"',
            "COLLECTION_NUMBER": "02",
            "COLLECTION_CATEGORY": '"T1"',
            **{f"FILE_NAME_BAND_{number}": f'"{name}_SR_B{number}.TIF"' for number in numbers},
            f"FILE_NAME_BAND_ST_B{thermal}": f'"{name}_ST_B{thermal}.TIF"',
            "FILE_NAME_THERMAL_RADIANCE": f'"{name}_ST_TRAD.TIF"',
            "FILE_NAME_QUALITY_L1_PIXEL": f'"{name}_QA_PIXEL.TIF"',
        },
        "IMAGE_ATTRIBUTES": {
            "SPACECRAFT_ID": f'"LANDSAT_{name[3]}"',
            "SENSOR_ID": f'"{sensor.name}"',
            "WRS_TYPE": 2,
            "WRS_PATH": footprint.path,
            "WRS_ROW": footprint.row,
            "DATE_ACQUIRED": day,
            "SCENE_CENTER_TIME": '"14:15:00.0000000Z"',
            "CLOUD_COVER": f"{cloud_percent:.2f}",
            "SUN_AZIMUTH": SUN_AZIMUTH,
            "SUN_ELEVATION": SUN_ELEVATION,
        },
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": {
            **{f"REFLECTANCE_MULT_BAND_{number}": _REFLECTANCE_SCALE for number in numbers},
            **{f"REFLECTANCE_ADD_BAND_{number}": _REFLECTANCE_OFFSET for number in numbers},
        },
        "LEVEL2_SURFACE_TEMPERATURE_PARAMETERS": {
            f"TEMPERATURE_MULT_BAND_ST_B{thermal}": _KELVIN_SCALE,
            f"TEMPERATURE_ADD_BAND_ST_B{thermal}": _KELVIN_OFFSET,
        },
        "LEVEL1_THERMAL_CONSTANTS": {
            f"K1_CONSTANT_BAND_{thermal}{gain}": sensor.k1,
            f"K2_CONSTANT_BAND_{thermal}{gain}": sensor.k2,
        },
    }


def write_tree_cover(file, rng, forest, water, transform):
    """Percent tree cover on the MODIS grid, 60 m off and noisy, with MOD44B's codes for water and fill."""
    bounds = rasterio.transform.array_bounds(*forest.shape, transform)
    west, south, east, north = transform_bounds(UTM, _SINUSOIDAL, *bounds)
    left, top = west // _MODIS_METRES * _MODIS_METRES, -(-north // _MODIS_METRES) * _MODIS_METRES
    grid = Affine(_MODIS_METRES, 0, left, 0, -_MODIS_METRES, top)
    shape = (int((north - south) / _MODIS_METRES) + 2, int((east - west) / _MODIS_METRES) + 2)
    blurred = ndimage.gaussian_filter(np.stack([forest, water]).astype("float32"), (0, 3.5, 3.5))
    forest_share, water_share = shares = np.full((2, *shape), np.nan, "float32")
    source = {"src_crs": UTM, "src_transform": transform * Affine.translation(2, 0)}
    reproject(blurred, shares, **source, dst_crs=_SINUSOIDAL, dst_transform=grid, dst_nodata=np.nan)
    cover = np.clip(16 + 62 * forest_share + 4 * noise(rng, shape, 16, 3) + rng.normal(0, 3, shape), 0, 100)
    cover[water_share > 0.5] = _MOD44B_WATER
    cover[np.isnan(forest_share)] = _MOD44B_FILL
    write_raster(file, cover.round().astype("uint8"), grid, _MOD44B_FILL, _SINUSOIDAL)
