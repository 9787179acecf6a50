"""Trying a scene, and the link to it, before a run starts."""

import time
from contextlib import closing
from typing import NamedTuple

import numpy as np
import rasterio

from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.io import transfer
from canopycube.io.ranges import RemoteFile
from canopycube.io.rasters import gdal_options, refuse_unreadable, stored_file, with_retries
from canopycube.io.storage import is_url
from canopycube.sources.reading import BRIGHTEST
from canopycube.sources.scene import Scene
from canopycube.sources.scene_files import SceneFiles

_TRIAL_PIXELS = 64
# What programs write into masked pixels, often with no tag to say so.
_USUAL_FILLS = (9999, 2**15 - 1, 2**16 - 1, 2**31 - 1, float(np.finfo(np.float32).max))
_LATENCY_TRIALS = 3
_PROBED_BYTES = 2**20


class Link(NamedTuple):
    """How long one small request takes on an open connection, and how fast several large ones deliver together."""

    latency_seconds: float
    bytes_per_second: float


def probe_source(scene: Scene) -> Link | None:
    """Measure the link from this machine to a scene, with a megabyte of each band.

    None for a scene on a disk, or on a server that sends no ranges. Raises as `with_retries` does.
    """
    locations = sorted({stored_file(layer.href) for layer in scene.bands.values()})
    if not all(map(is_url, locations)):
        return None
    refuse_unreadable(locations[0], scene.access)

    def time_request() -> float:
        start = time.perf_counter()
        transfer.fetch(locations[0], scene.access, 0, 16)
        return time.perf_counter() - start

    def measure() -> Link:
        latency = min(time_request() for _ in range(_LATENCY_TRIALS))
        files = [RemoteFile(location, scene.access) for location in locations]
        start = time.perf_counter()
        for file in files:
            file.request([(0, _PROBED_BYTES)])
        size = sum(len(file.read(0, _PROBED_BYTES)) for file in files)
        seconds = time.perf_counter() - start
        # On a fast link nearly all the time is latency, and what is left of it is noise.
        return Link(latency, size / max(seconds - latency, seconds / 10))

    try:
        return with_retries(measure, what=f"scene {scene.id}", href=locations[0], access=scene.access)
    except transfer.NoRangesError:
        return None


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
