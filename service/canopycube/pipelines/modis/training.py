"""A finer map as shares of MODIS pixels: of tree cover or forest, of water and of the rural complex."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.cube.schema import FOREST_LIKELIHOOD
from canopycube.cube.versions import read_version
from canopycube.geo import sinusoidal
from canopycube.geo.blocks import window
from canopycube.geo.boxes import Box
from canopycube.planning.modis import Chunk, chunk_extent
from canopycube.planning.training import CubeTraining, RasterTraining, SceneTraining, Training
from canopycube.sources import Scene
from canopycube.sources.maps.cover import NO_DATA as NO_COVER
from canopycube.sources.maps.cover import WATER
from canopycube.sources.maps.layers import needed
from canopycube.sources.maps.lookup import look_up, positions, readers_for
from canopycube.sources.reading import SceneReader
from canopycube.work.store import WorkStore
from canopykernels.imagery import observation, spectra
from canopykernels.imagery.observation import FLAGS, N_BANDS, NO_DATA
from canopykernels.modis import landsat_map
from canopykernels.modis.labels import Labels, TooLittleTrainingError

# Points lie 29 m apart, and are read in squares of this many 231.66 m pixels.
_POINTS_ACROSS, _SQUARE = 8, 60
_LEAST_LABELLED = 0.7
_UNITS = 10_000
_PLOTS_ACROSS, _PLOT = 6, 96
# The Labels of each point of a grid, stacked.
Labeller = Callable[[GeoBox], NDArray[np.float32]]


def stage_training(
    work: WorkStore, key: str, training: Training, chunk: Chunk, step: int, threshold: int | None, maps: Sequence[str]
) -> None:
    """Store a chunk's labels for pixels of `step`.

    With a `threshold`, percent cover becomes forest or not. `maps` are the keys of the scenes' forest maps.
    """
    whole = chunk_extent(chunk)
    shares = np.full((len(Labels._fields), *whole.coarsened(step).shape), NO_DATA, np.int16)
    with needed("reference.training"), ExitStack() as stack:
        labellers = list(_labellers(stack, work, training, whole, threshold, maps))
        for square in whole.tiles(_SQUARE):
            if labellers and sinusoidal.box_footprint(square).intersects(training.footprint):
                rows, cols = square.within(whole).coarsened(step)
                shares[:, rows, cols] = _shares(labellers, square, step)
    work.write_layers(key, dict(zip(Labels._fields, shares)))
    work.finish(key)


def read_labels(work: WorkStore, key: str) -> Labels:
    stored = np.stack(list(work.read_layers(key).values()))
    return Labels(*np.where(stored == NO_DATA, np.float32(np.nan), stored / np.float32(_UNITS)))


def fit_landsat_map(work: WorkStore, key: str, scene: Scene) -> None:
    """Learn a scene's NDVI range and clusters from plots spread over it. One that shows no forest is left out."""
    with needed("reference.training_scenes"), SceneReader(scene) as reader:
        corners = (np.linspace(0, max(side - _PLOT, 0), _PLOTS_ACROSS).astype(int) for side in reader.grid.shape.yx)
        plots = [reader.read(window(reader.grid, top, left, _PLOT)) for top, left in product(*map(np.unique, corners))]
    try:
        model = landsat_map.fit(np.concatenate([plot[:N_BANDS, _clear(plot)] for plot in plots], axis=1))
    except TooLittleTrainingError as reason:
        work.finish(key, {"skipped": str(reason)})
        return
    work.write_record(key, model)
    work.finish(key, {})


def _shares(labellers: list[Labeller], square: Box, step: int) -> NDArray[np.int16]:
    """Where maps overlap, a point has their mean."""
    points = sinusoidal.window_geobox(square.top, square.left, _SQUARE, _SQUARE).zoom_to(
        (_SQUARE * _POINTS_ACROSS,) * 2
    )
    total, count = np.zeros((len(Labels._fields), *points.shape.yx), np.float32), np.zeros(points.shape.yx, np.float32)
    for labeller in labellers:
        labels = labeller(points)
        total += np.nan_to_num(labels)
        count += np.isfinite(labels[0])
    pixels, across = _SQUARE // step, step * _POINTS_ACROSS
    stacked = np.concatenate([total / np.maximum(count, 1), count[None] > 0])
    means = stacked.reshape(-1, pixels, across, pixels, across).mean(axis=(2, 4))
    shares = np.rint(_UNITS * means[:-1] / np.maximum(means[-1], _LEAST_LABELLED))
    return np.where(means[-1] >= _LEAST_LABELLED, shares, NO_DATA).astype(np.int16)


def _labellers(
    stack: ExitStack, work: WorkStore, training: Training, whole: Box, threshold: int | None, maps: Sequence[str]
) -> Iterator[Labeller]:
    if isinstance(training, RasterTraining):
        place = sinusoidal.window_geobox(whole.top, whole.left, *whole.shape)
        for reader in stack.enter_context(readers_for(training.tiles, place)):
            yield partial(_from_raster, reader, training, threshold)
    elif isinstance(training, CubeTraining):
        yield partial(_from_cube, _CubeReader(training))
    elif isinstance(training, SceneTraining):
        notes = work.notes(maps)
        for scene, key in zip(training.scenes, maps):
            if scene.footprint.intersects(sinusoidal.box_footprint(whole)) and "skipped" not in notes[key]:
                model = work.read_record(key, landsat_map.ForestMap)
                yield partial(_from_scene, stack.enter_context(SceneReader(scene)), model)


def _from_raster(reader: Any, legend: RasterTraining, threshold: int | None, points: GeoBox) -> NDArray[np.float32]:
    values = _values_at(reader, points)
    rural = np.isin(values, legend.rural_values)
    if legend.forest_values:
        cover, water = np.isin(values, legend.forest_values), np.isin(values, legend.water_values)
        return _stacked(np.isfinite(values), cover, water, rural)
    water = np.isin(values, legend.water_values or (WATER,))
    land = (values >= 0) & (values <= 100) & ~water & ~rural
    return _stacked(land | water | rural, land * (values >= threshold if threshold else values / 100), water, rural)


def _from_cube(reader: Any, points: GeoBox) -> NDArray[np.float32]:
    values = _values_at(reader, points)
    return _stacked(np.isfinite(values), values == 100, values == WATER)


def _from_scene(reader: SceneReader, model: landsat_map.ForestMap, points: GeoBox) -> NDArray[np.float32]:
    seen = reader.read(points)
    clear, forest = _clear(seen), np.zeros(points.shape.yx, bool)
    forest[clear] = landsat_map.apply(model, seen[:N_BANDS, clear])
    return _stacked(clear, forest, spectra.is_water(seen[:N_BANDS]))


def _clear(seen: NDArray[np.int16]) -> NDArray[np.bool_]:
    return seen[FLAGS] & ~observation.WATER == observation.VALID


def _stacked(known: NDArray, cover: NDArray, water: NDArray, rural: NDArray | bool = False) -> NDArray[np.float32]:
    return np.where(known, np.stack(np.broadcast_arrays(cover, water, rural), dtype=np.float32), np.float32(np.nan))


def _values_at(reader: Any, points: GeoBox) -> NDArray[np.float32]:
    x, y = points.transform * (np.indices(points.shape.yx)[::-1] + 0.5)
    rows, cols = (np.floor(axis).astype(np.int32) for axis in positions(x, y, sinusoidal.SINUSOIDAL, reader.header))
    return look_up(reader, rows, cols)


class _CubeReader:
    """Reads an epoch of a cube as a TileReader reads a map: 100 for forest, 0 for other land, and WATER."""

    def __init__(self, training: CubeTraining) -> None:
        self.header, self._epoch = training.header, training.epoch
        self._group: Any = zarr.open_group(read_version(training.source, training.version)[1], mode="r")

    def read(self, rows: slice, cols: slice) -> tuple[NDArray[Any], float]:
        likelihood, water = (self._group[name][self._epoch, rows, cols] for name in ("forest_likelihood", "water"))
        return np.select(
            [likelihood > 100, likelihood >= FOREST_LIKELIHOOD, water == 1], [NO_COVER, 100, WATER]
        ), NO_COVER
