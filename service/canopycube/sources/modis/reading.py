"""Reading windows of MODIS granules as rated views and temperatures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.windows import Window

from canopycube.errors import SceneError
from canopycube.geo.boxes import Box
from canopycube.io.rasters import gdal_options, open_raster, with_retries
from canopycube.sources.modis import hdf
from canopycube.sources.modis.granules import (
    REFLECTANCE,
    SHARP_REFLECTANCE,
    STEPS,
    TEMPERATURE,
    Granule,
    hdf_path,
    placed,
)
from canopykernels.imagery.observation import N_BANDS
from canopykernels.modis.metrics import BAND_NUMBERS
from canopykernels.modis.views import View, land_temperature, rate

_BANDS = tuple(f"sur_refl_b{number:02}" for number in BAND_NUMBERS)
_ZENITH = "sur_refl_vzen"
# What each method needs of each product. Unmixing leaves out band 5, which is striped.
DATASETS = {
    "unmixing": {REFLECTANCE: (*_BANDS[:N_BANDS], "sur_refl_state_500m")},
    "metrics": {
        REFLECTANCE: (*_BANDS, "sur_refl_state_500m"),
        SHARP_REFLECTANCE: ("sur_refl_b01", "sur_refl_b02", "sur_refl_state_250m"),
        TEMPERATURE: ("LST_Day_1km", "QC_Day"),
    },
}
# As a band it is out of range, as a temperature too, and as a state word it is spoilt.
_ABSENT = -28672


def read_view(granules: Sequence[Granule], datasets: Sequence[str], extent: Box, *, zenith: bool = False) -> View:
    """Read one date of a reflectance product, whose `datasets` are bands and then the state word.

    The zenith is 0 unless it is asked for and the files have it.
    """
    stored = _mosaic(granules, datasets, extent)
    angles = np.zeros(stored.shape[1:], np.int16)
    if zenith and (knowing := [granule for granule in granules if _has(granule, _ZENITH)]):
        angles = _mosaic(knowing, [_ZENITH], extent)[0]
    return View(stored[:-1], rate(stored[:-1], stored[-1].view(np.uint16)), angles)


def read_temperature(granules: Sequence[Granule], datasets: Sequence[str], extent: Box) -> NDArray[np.int16]:
    """Read one date of daytime land surface temperature, in 0.02 K with NO_DATA where there is none."""
    counts, control = _mosaic(granules, datasets, extent)
    return land_temperature(counts.view(np.uint16), control.astype(np.uint8))


def _has(granule: Granule, dataset: str) -> bool:
    return dataset in (hdf.hdf_datasets(hdf_path(granule)) if "hdf" in granule.hrefs else granule.hrefs)


def _mosaic(granules: Sequence[Granule], datasets: Sequence[str], extent: Box) -> NDArray[np.int16]:
    """The stored bits, shape (dataset, y, x), of granules of one product, at its own pixel size."""
    step = STEPS[granules[0].product]
    out = np.full((len(datasets), *extent.coarsened(step).shape), _ABSENT, np.int16)
    for granule in (placed(granule, datasets[0]) for granule in granules):
        shared = granule.extent.overlap(extent)
        if not shared.is_empty:
            rows, cols = shared.within(extent).coarsened(step)
            part = np.stack([_read(granule, name, *shared.within(granule.extent).coarsened(step)) for name in datasets])
            # Subsets can overlap, and one's fill must not hide another's values.
            np.copyto(out[:, rows, cols], part, where=part[0] != _ABSENT)
    return out


def _read(granule: Granule, dataset: str, rows: slice, cols: slice) -> NDArray[np.int16]:
    def from_geotiff() -> NDArray[Any]:
        with rasterio.Env(**gdal_options()), open_raster(href, granule.access) as raster:
            return raster.read(1, window=Window.from_slices(rows, cols))

    if "hdf" in granule.hrefs:
        values = hdf.read_hdf(hdf_path(granule), dataset, rows, cols)
    else:
        href = granule.hrefs[dataset]
        values = with_retries(from_geotiff, what=granule.name, href=href, access=granule.access)
    if values.dtype.kind not in "iu" or values.shape != (rows.stop - rows.start, cols.stop - cols.start):
        raise SceneError(f"{dataset} of {granule.name} has been rescaled or cut, and is not as the product stores it")
    return values.astype(np.int16)
