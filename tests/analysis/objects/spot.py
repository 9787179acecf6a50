"""Simulated images like SPOT 5's: four bands at 10 m and a panchromatic band at 5 m, through haze."""

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

from canopykernels.imagery.observation import GREEN, RED, SWIR1

HEADER = "file,date,sensor,path,row,bands,scale,offset\n"
_GAINS, _HAZE = (1.08, 0.94, 0.92, 1.06), (0.045, 0.028, 0.012, 0.004)


def write_spot(folder, ground, grid, day, seed=0):
    """Write both images and their table from reflectance at 30 m, shape (6, y, x). NaN becomes no data."""
    folder.mkdir(parents=True, exist_ok=True)
    random, hidden = np.random.default_rng(seed), np.isnan(ground).any(axis=0)
    ground = np.where(hidden, np.nanmedian(ground, axis=(1, 2), keepdims=True), ground)

    def finer(layer, factor):
        smooth = ndimage.uniform_filter(layer.repeat(factor, 0).repeat(factor, 1).astype("float32"), factor | 1)
        grain = 1 + 0.04 * random.standard_normal(smooth.shape, "float32")
        return smooth * grain + 0.002 * random.standard_normal(smooth.shape, "float32")

    bands = [finer(band, 3) * gain + haze for band, gain, haze in zip(ground[GREEN : SWIR1 + 1], _GAINS, _HAZE)]
    # SPOT 5's panchromatic band spans green and red.
    pan = finer((ground[GREEN] + ground[RED]) / 2, 6) + 0.035
    for name, layers, factor in (("spot", bands, 3), ("spot-pan", [pan], 6)):
        counts = (np.array(layers) * 10_000).clip(1).astype("uint16") * ~hidden.repeat(factor, 0).repeat(factor, 1)
        place = {"crs": str(grid.crs), "transform": grid.transform * Affine.scale(1 / factor), "nodata": 0}
        size = dict(zip(("count", "height", "width"), counts.shape))
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", dtype="uint16", tiled=True, **size, **place) as raster:
            raster.write(counts)
    rows = f"spot.tif,{day},SPOT5,,,green red nir swir1,0.0001,0\nspot-pan.tif,{day},SPOT5,,,pan,0.0001,0\n"
    (folder / "scenes.csv").write_text(HEADER + rows)
    return folder / "scenes.csv"
