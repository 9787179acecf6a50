"""Quick measurements of what a run's cost depends on: this machine, the links, and how the scenes are stored."""

import statistics
import threading
import time
import zlib
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
import rasterio
from dask.system import CPU_COUNT

from canopycube.errors import CanopyCubeError
from canopycube.geo.geometry import area_km2
from canopycube.io import buckets
from canopycube.io.rasters import gdal_options, stored_file
from canopycube.io.retry import persist
from canopycube.io.storage import is_url
from canopycube.planning.plan import Plan
from canopycube.sources import Scene
from canopycube.sources.scene_files import SceneFiles
from canopycube.sources.trial import Link, probe_source

T = TypeVar("T")

# What the yardstick takes on the machine on which the rates in `costs` were measured.
_YARDSTICK_SECONDS = 0.0085
_YARDSTICKS = 30
_TRIALS = 3
_PATIENCE_SECONDS = 20
_SCENES_PROBED = 6
# Assumed where nothing is measured: a machine in the store's own cloud region, and products as archives keep them.
_NEARBY = Link(latency_seconds=0.02, bytes_per_second=500e6)
_BYTES_PER_VALUE = 1.4
_LANDSAT_TILE, _OTHER_TILE = 256, 512


class Files(NamedTuple):
    """How a kind of scene is stored, at the level that is read.

    `filled_share` is how much of the footprint holds pixels, and `tile_km` the side of the least that can be read.
    """

    bytes_per_km2: float
    filled_share: float
    tile_km: float
    is_warped: bool


@dataclass(frozen=True)
class Conditions:
    """`slowness` is how many times as long this machine takes as the one of the rates. `files` go by `kind_of`."""

    slowness: float
    link: Link
    store_latency_seconds: float
    files: dict[str, Files]
    is_measured: bool = False


def kind_of(scene: Scene) -> str:
    return f"{scene.instrument.name or scene.sensor} {scene.instrument.pixel_metres:g}"


def is_remote(scene: Scene) -> bool:
    return is_url(stored_file(next(iter(scene.bands.values())).href))


def assumed_conditions(plan: Plan) -> Conditions:
    examples = {kind_of(scene): scene for _, scene in plan.all_scenes()}
    files = {kind: _usual_files(plan, scene) for kind, scene in examples.items()}
    return Conditions(1.0, _NEARBY, _NEARBY.latency_seconds if is_url(plan.job.work_location) else 0.0, files)


def measured_conditions(plan: Plan, warn: Callable[[str], None]) -> Conditions:
    """Reads a few headers and megabytes, and writes nothing. What does not answer is assumed, with a warning."""
    conditions = replace(assumed_conditions(plan), slowness=_yardstick_seconds() / _YARDSTICK_SECONDS)
    try:
        conditions = _within_patience(partial(_with_source, conditions, plan))
        conditions = _within_patience(partial(_with_store, conditions, plan.job.work_location))
    except (CanopyCubeError, OSError) as error:
        warn(f"The time assumes a fast link, because this one could not be measured: {error}")
        return conditions
    return replace(conditions, is_measured=True)


def _with_source(conditions: Conditions, plan: Plan) -> Conditions:
    by_kind = defaultdict(list)
    for _, scene in plan.all_scenes():
        by_kind[kind_of(scene)].append(scene)
    links, files = [], dict(conditions.files)
    for kind, scenes in by_kind.items():
        sample = scenes[:: -(-len(scenes) // _SCENES_PROBED)]
        link = probe_source(sample[0])
        links += [link] if link else []
        probes = [_in_background(partial(_probe_files, plan, s)) for s in sample if _opens_in_place(s, link)]
        if found := [own for probe in probes if (own := probe.result())]:
            *sizes, warped_share = np.mean(found, axis=0).tolist()
            files[kind] = Files._make([*sizes, warped_share >= 0.5])
    link = Link(*np.median(links, axis=0).tolist()) if links else conditions.link
    return replace(conditions, link=link, files=files)


def _with_store(conditions: Conditions, work: str) -> Conditions:
    if not (store := buckets.store_of(work)):
        return conditions
    ask = partial(store.check_prefix, *buckets.split(work))
    return replace(conditions, store_latency_seconds=persist(partial(_quickest, ask)))


def _opens_in_place(scene: Scene, link: Link | None) -> bool:
    """A scene in an archive may have to be unpacked, and one on a server without ranges downloaded."""
    is_packed = any(stored_file(layer.href) != layer.href for layer in scene.bands.values())
    return not is_packed and (link is not None or not is_remote(scene))


def _usual_files(plan: Plan, scene: Scene) -> Files:
    assert plan.grid.crs is not None
    pixel_km = scene.instrument.pixel_metres / 1000
    values_per_km2 = (len(scene.bands) + bool(scene.thermal)) / pixel_km**2
    tile = _OTHER_TILE if scene.tile else _LANDSAT_TILE
    is_warped = not plan.grid.crs.proj.utm_zone or scene.instrument.pixel_metres != plan.grid.transform.a
    return Files(_BYTES_PER_VALUE * values_per_km2, 1.0, tile * pixel_km, is_warped)


def _probe_files(plan: Plan, scene: Scene) -> Files | None:
    """From the tables of blocks in the headers. None for files that have none, or are damaged."""
    layers = [*scene.bands.values(), *filter(None, (scene.thermal, scene.qa))]
    blocks: dict[tuple[str, int], int] = {}
    with rasterio.Env(**gdal_options()), closing(SceneFiles(scene, layers)) as files:
        try:
            for layer in reversed(layers):
                with files.open(layer) as raster:
                    if raster.driver != "GTiff":
                        return None
                    own = _stored_blocks(raster, layer.index)
                    grid, block_shape = files.grid_of(raster), raster.block_shapes[0]
                blocks |= {(layer.href, offset): size for offset, size in own}
        except (CanopyCubeError, OSError):
            return None
    # Fill packs into next to nothing, so the sizes of the first band's blocks tell how many are filled.
    sizes = np.array([size for _, size in own])
    stored_pixels = len(sizes) * np.prod(block_shape)
    filled_pixels = min(stored_pixels * sizes.mean() / max(np.percentile(sizes, 90), 1), grid.width * grid.height)
    footprint_km2 = area_km2(scene.footprint)
    assert grid.crs is not None
    pixel_km = abs(grid.transform.a) / 1000 if grid.crs.projected else scene.instrument.pixel_metres / 1000
    is_warped = grid.crs != plan.grid.crs or grid.transform.a != plan.grid.transform.a
    return Files(
        bytes_per_km2=sum(blocks.values()) / footprint_km2,
        filled_share=min(filled_pixels * pixel_km**2 / footprint_km2, 1),
        tile_km=np.sqrt(np.prod(block_shape)) * pixel_km,
        is_warped=is_warped,
    )


def _stored_blocks(raster: Any, band: int) -> list[tuple[int, int]]:
    """The offset and the bytes of each block."""
    rows, cols = (range(-(-length // side)) for length, side in zip(raster.shape, raster.block_shapes[0]))

    def number(part: str, row: int, col: int) -> int:
        return int(raster.get_tag_item(f"BLOCK_{part}_{col}_{row}", "TIFF", band) or 0)

    return [(number("OFFSET", *block), number("SIZE", *block)) for block in product(rows, cols)]


def _yardstick_seconds() -> float:
    """Time a fixed piece of unpacking and arithmetic, on all cores at once, since they may share their hardware."""
    values = np.random.default_rng(0).normal(1000, 100, 2**19).astype(np.int16)
    packed = zlib.compress(values.tobytes(), 1)

    def work(_: int) -> float:
        start = time.perf_counter()
        unpacked = np.frombuffer(zlib.decompress(packed), np.int16)
        np.where(unpacked > 1000, np.sqrt(unpacked, dtype=np.float32), 0).sum()
        return time.perf_counter() - start

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        return statistics.median(pool.map(work, range(_YARDSTICKS * CPU_COUNT)))


def _quickest(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(_TRIALS):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def _within_patience(call: Callable[[], T]) -> T:
    try:
        return _in_background(call).result(_PATIENCE_SECONDS)
    except TimeoutError:
        raise TimeoutError(f"there was no answer in {_PATIENCE_SECONDS} s.") from None


def _in_background(call: Callable[[], T]) -> Future[T]:
    """Unlike an executor's, this thread does not keep the program waiting for a silent server."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="canopycube-probe", daemon=True).start()
    return future
