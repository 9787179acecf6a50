"""Letting the pixels say whether a scene's offset has already been taken off, where its catalogue cannot be trusted."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import rasterio

from canopycube.io.rasters import gdal_options, open_raster, with_retries
from canopycube.sources.stored_scene import Layer, StoredScene

# The air adds almost nothing at 2.2 µm, so even water is not corrected to much below zero. Forest reflects about 0.06
# there, and so reads -0.04 when an offset of -0.1 is applied a second time.
_IMPOSSIBLE_REFLECTANCE = -0.01
_IMPOSSIBLE_SHARE = 0.005
# The side of the smallest overview of a Sentinel-2 band, which one request fetches.
_SIDE = 343


def with_true_offset(scene: StoredScene) -> StoredScene:
    """Return the scene without its offset, if that would make a part of `offset_witness` negative."""
    if scene.offset_witness is None:
        return scene
    if not _is_applied_already(scene.offset_witness, scene.access, scene.id, scene.fingerprint):
        return scene
    bands = {name: replace(layer, offset=0.0) for name, layer in scene.bands.items()}
    return replace(scene, bands=bands, offset_witness=None)


@lru_cache(maxsize=4096)
def _is_applied_already(layer: Layer, access: str, name: str, fingerprint: str) -> bool:
    """The whole file is judged, so every task decides alike. `fingerprint` keeps a replaced file out of the cache."""

    def read() -> np.ndarray:
        with rasterio.Env(**gdal_options()), open_raster(layer.href, access) as dataset:
            return dataset.read(layer.index, out_shape=tuple(min(side, _SIDE) for side in dataset.shape))

    counts = with_retries(read, what=f"scene {name}", href=layer.href, access=access)
    reflectance = counts[counts != layer.fill] * layer.scale + layer.offset
    return np.count_nonzero(reflectance < _IMPOSSIBLE_REFLECTANCE) > _IMPOSSIBLE_SHARE * reflectance.size
