"""Trying a scene before a run starts."""

from contextlib import closing

import numpy as np
import rasterio

from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.io.rasters import gdal_options
from canopycube.sources.reading import BRIGHTEST
from canopycube.sources.scene import Scene
from canopycube.sources.scene_files import SceneFiles

_TRIAL_PIXELS = 64
# What programs write into masked pixels, often with no tag to say so.
_USUAL_FILLS = (9999, 2**15 - 1, 2**16 - 1, 2**31 - 1, float(np.finfo(np.float32).max))


def try_read(scene: Scene) -> None:
    """Read a little of a scene, so that refused access or a wrong scale shows before a run starts.

    Raises as `with_retries` does, and InputError for values that cannot be reflectance.
    """
    layer = scene.bands.get("nir") or next(iter(scene.bands.values()))
    # Only a second file tells a web page that is stored in place of the first from a server that is down.
    layers = [layer, *(other for other in scene.bands.values() if other != layer)][:2]
    with rasterio.Env(**gdal_options()), closing(SceneFiles(scene, layers)) as files:
        height, width = files.grid(layer).shape.yx
        middle = Box.whole((_TRIAL_PIXELS, _TRIAL_PIXELS)).shifted(height // 2, width // 2)
        values, no_data, is_masked = files.read(layer, middle.overlap(Box.whole((height, width))))
    counts = values if is_masked is None else values[~is_masked]
    fills = [fill for fill in (layer.fill, no_data, *_USUAL_FILLS) if fill is not None]
    counts = counts[np.isfinite(counts) & ~np.isin(counts, fills) & (counts > 0)]
    if not counts.size:
        return
    is_scaled_twice = counts.dtype.kind == "f" and counts.max() * layer.scale < 0.001
    if (darkest := counts.min() * layer.scale + layer.offset) > BRIGHTEST or is_scaled_twice:
        raise InputError(
            f"scene {scene.id} gives a reflectance of {darkest:.3g} with scale {layer.scale:g}, which is implausible; "
            "value × scale + offset must run from 0 to 1, so correct the scale or use the files as they were downloaded"
        )
