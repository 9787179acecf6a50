"""Writing a simulated landscape as Landsat products, a tree-cover map and a job."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from scipy import ndimage

from canopycube.cube.schema import Change
from canopycube.demo.landscape import Landscape, smooth_noise
from canopycube.errors import InputError
from canopycube.geo.geometry import LONLAT, transformer
from canopykernels.imagery import spectra

_NOTICE = "These files are simulated by `canopycube demo`. They are not Landsat data, and show no real place.\n"
NOTICE_FILE = "SIMULATED.txt"
_CLEAR, _WATER, _CLOUD, _SHADOW = 21824, 21952, 22280, 23888
_COVER_PIXELS = 8
_SHADOW_SHIFT = (14, -20)


@dataclass(frozen=True)
class Acquisition:
    """`columns` is the part of the landscape's width that the scene covers."""

    date: dt.date
    cloud: float = 0.12
    path: int = 232
    columns: tuple[float, float] = (0, 1)


def write_demo(folder: Path) -> Path:
    """Write the demo into a new or empty folder, or find it there already. Return its job file."""
    if (folder / NOTICE_FILE).exists():
        if (folder / "job.toml").exists():
            return folder / "job.toml"
    elif folder.is_file() or (folder.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir())):
        raise InputError(f"{folder} holds something else, and was left untouched. Name a new or empty folder.")
    landscape = Landscape()
    job_file = write_case(folder, landscape, years=(2016, 2019, 2022))
    _write_true_change(folder / "true-change.tif", landscape, 2019, 2022)
    return job_file


def _write_true_change(file: Path, landscape: Landscape, first_year: int, last_year: int) -> None:
    """What really happened between two years, in the codes of a cube's `change`. The tutorial labels from it."""
    classes = np.select(
        [landscape.water, landscape.forest(last_year), landscape.forest(first_year)],
        [Change.WATER, Change.STABLE_FOREST, Change.LOSS],
        Change.STABLE_NON_FOREST,
    )
    write_raster(file, classes.astype(np.uint8), landscape.grid, Change.UNOBSERVED.value)


def write_case(folder: Path, landscape: Landscape, years: Sequence[int] = (2016, 2022), dates: int = 3) -> Path:
    """Write `dates` scenes a year, the tree cover of the middle year, and a job. Return the job file."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / NOTICE_FILE).write_text(_NOTICE)
    for year in years:
        for visit in range(dates):
            write_scene(folder / "scenes", landscape, Acquisition(dt.date(year, 7, 5) + dt.timedelta(16 * visit)))
    write_tree_cover(folder / "tree-cover.tif", landscape, (years[0] + years[-1]) // 2)
    grid = landscape.grid
    corners = grid.transform * (np.array([4, grid.width - 4] * 2), np.repeat([4, grid.height - 4], 2))
    lon, lat = np.sort(transformer("EPSG:32620", LONLAT).transform(*corners))
    text = f'name = "simulated frontier"\nregion = [{lon[1]:.5f}, {lat[1]:.5f}, {lon[2]:.5f}, {lat[2]:.5f}]\n'
    text += 'output = "cube"\n\n[landsat]\nsource = "scenes"\n\n[reference]\nsource = "tree-cover.tif"\n'
    for year in years:
        text += f'\n[[epochs]]\nname = "{year}"\nstart = {year}-06-01\nend = {year}-10-31\n'
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


def write_scene(folder: Path, landscape: Landscape, acquisition: Acquisition) -> Path:
    """Write one Landsat 8 Collection 2 Level-2 product, without a thermal band. Return its folder."""
    name = f"LC08_L2SR_{acquisition.path:03}066_{acquisition.date:%Y%m%d}_{acquisition.date:%Y%m%d}_02_T1"
    (folder / name).mkdir(parents=True, exist_ok=True)
    bands, quality = _observe(landscape, acquisition)
    columns = slice(*(round(share * landscape.shape_yx[1]) for share in acquisition.columns))
    grid = landscape.grid[:, columns]
    for number, band in enumerate(bands, start=2):
        counts = np.clip((band[:, columns] + 0.2) / 2.75e-5, 1, 65455).astype(np.uint16)
        write_raster(folder / name / f"{name}_SR_B{number}.TIF", counts, grid, 0)
    write_raster(folder / name / f"{name}_QA_PIXEL.TIF", quality[:, columns], grid, 1)
    return folder / name


def write_tree_cover(file: Path, landscape: Landscape, year: int) -> None:
    """Percent tree cover at 240 m, with 200 for water, as noisy as the MODIS product."""
    forest, water = (
        ndimage.uniform_filter(mask.astype(np.float32), _COVER_PIXELS)[4::_COVER_PIXELS, 4::_COVER_PIXELS]
        for mask in (landscape.forest(year), landscape.water)
    )
    cover = np.clip(15 + 63 * forest + np.random.default_rng(landscape.seed).normal(0, 4, forest.shape), 0, 100)
    grid = GeoBox(forest.shape, landscape.grid.transform * Affine.scale(_COVER_PIXELS), landscape.grid.crs)
    write_raster(file, np.where(water > 0.5, 200, cover).astype(np.uint8), grid, 253)


def write_raster(file: Path, values: NDArray, grid: GeoBox, nodata: int) -> None:
    profile = {"driver": "GTiff", "count": 1, "tiled": True, "compress": "deflate", "zlevel": 1, "predictor": 2}
    place = {"height": grid.height, "width": grid.width, "crs": str(grid.crs), "transform": grid.transform}
    with rasterio.open(file, "w", dtype=values.dtype, nodata=nodata, **profile, **place) as raster:
        raster.write(values, 1)
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION=_NOTICE.strip())


def _observe(landscape: Landscape, acquisition: Acquisition) -> tuple[NDArray[np.float32], NDArray[np.uint16]]:
    """Reflectance through haze, cloud and shadow, and a quality band that misses their thin edges."""
    rng, shape = np.random.default_rng([landscape.seed, acquisition.date.toordinal()]), landscape.shape_yx
    field = smooth_noise(rng, shape, 48) + 0.35 * smooth_noise(rng, shape, 10)
    opacity = np.clip((field - np.quantile(field, 1 - acquisition.cloud)) / 0.5, 0, 1) + (acquisition.cloud >= 1)
    opacity, shade = np.minimum(opacity, 1), np.roll(np.minimum(opacity, 1), _SHADOW_SHIFT, (0, 1))
    tilt = 1 + rng.uniform(0.01, 0.05) * np.linspace(-1, 1, shape[1], dtype=np.float32)
    bands = landscape.reflectance(acquisition.date.year, acquisition.date)
    for band, shaded, white in zip(bands, 0.72 * spectra.SHADE / spectra.FOREST, spectra.THICK_CLOUD / 10_000):
        band *= rng.uniform(0.93, 1.07) * tilt * (1 + shaded * shade)
        band += rng.uniform(0, 0.008) + 0.002 * rng.standard_normal(shape, np.float32)
        band += opacity * (white - band)
    quality = np.select([opacity > 0.3, shade > 0.5, landscape.water], [_CLOUD, _SHADOW, _WATER], _CLEAR)
    return bands, quality.astype(np.uint16)
