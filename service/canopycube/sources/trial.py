"""Trying a scene before a run starts."""

from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from canopycube.errors import InputError
from canopycube.io.rasters import gdal_options, open_raster, with_retries
from canopycube.sources.scene import Scene

_TRIAL_PIXELS = 64
# Saturated cloud under a low sun reaches about 2.
_BRIGHTEST = 2.5


def try_read(scene: Scene) -> None:
    """Read a little of a scene, so that refused access or a wrong scale shows before a run starts.

    Raises as `with_retries` does, and InputError for values that cannot be reflectance.
    """
    layer = scene.bands.get("nir") or next(iter(scene.bands.values()))

    def read() -> Any:
        with rasterio.Env(**gdal_options(scene.access)), open_raster(layer.href, scene.access) as dataset:
            middle = Window(dataset.width // 2, dataset.height // 2, _TRIAL_PIXELS, _TRIAL_PIXELS)
            return dataset.read(layer.index, window=middle, masked=True).compressed()

    counts = with_retries(read, what=f"scene {scene.id}", href=layer.href, access=scene.access)
    counts = counts[np.isfinite(counts) & (counts != layer.fill) & (counts > 0)]
    if not counts.size:
        return
    is_scaled_twice = counts.dtype.kind == "f" and counts.max() * layer.scale < 0.001
    if (darkest := counts.min() * layer.scale + layer.offset) > _BRIGHTEST or is_scaled_twice:
        raise InputError(
            f"scene {scene.id} gives a reflectance of {darkest:.3g} with scale {layer.scale:g}, which is implausible; "
            "value × scale + offset must run from 0 to 1, so correct the scale or use the files as they were downloaded"
        )
