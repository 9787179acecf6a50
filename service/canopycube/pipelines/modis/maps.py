"""Applying a model to chunks, and reading the maps as a Landsat job's reference or as blocks of a cube."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.cube.modis import PARKLAND_COVER, WOODLAND_COVER, LandCover
from canopycube.geo import CHUNK, sinusoidal
from canopycube.geo.blocks import Block
from canopycube.geo.modis_tiles import REFERENCE_CHUNK, modis_position
from canopycube.pipelines.modis.margins import CORE, Around, read_with_margin
from canopycube.pipelines.modis.models import with_nan, without_drift
from canopycube.pipelines.modis.series import CLEAR_COUNT, enlarged
from canopycube.planning.modis import BuiltReference, Chunk, chunk_extent, chunks_around, chunks_under
from canopycube.sources.maps import cover
from canopycube.sources.modis.granules import Extent
from canopycube.work.store import Layers, WorkStore, algorithm, digest
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis import fraction, tree_cover


class Inputs(NamedTuple):
    """The keys that a chunk's map is made from. A carried model has a `drift`, and bagged trees also get `learnt`."""

    series: Around
    model: str
    drift: str | None
    learnt: Around | None

    @property
    def keys(self) -> tuple[str | None, ...]:
        return *self.series, self.model, self.drift, *(self.learnt or ())


def map_key(reference: BuiltReference, chunk: Chunk) -> str:
    neighbours = [near in reference.chunks for near in chunks_around(chunk)]
    return f"modis-map/{digest(algorithm(), reference.fingerprint, chunk, neighbours)}"


def map_tree_cover(work: WorkStore, key: str, inputs: Inputs, threshold: int) -> None:
    metrics, count = _as_learnt(work, inputs)
    learnt = read_with_margin(work, inputs.learnt)[0] if inputs.learnt else None
    percent, water, rural = tree_cover.apply(work.read_record(inputs.model, tree_cover.Model), metrics, learnt)
    classes = {
        LandCover.WATER: water,
        LandCover.RURAL_COMPLEX: rural,
        LandCover.FOREST: percent >= threshold,
        LandCover.WOODLAND: percent >= WOODLAND_COVER,
        LandCover.PARKLAND: percent >= PARKLAND_COVER,
    }
    land_cover = np.select(list(classes.values()), list(classes), LandCover.NON_TREED)
    _store(work, key, {"tree_cover": percent, "land_cover": land_cover, "water": water}, count)


def map_fraction(work: WorkStore, key: str, inputs: Inputs) -> None:
    spectra, count = _as_learnt(work, inputs)
    learnt = with_nan(read_with_margin(work, inputs.learnt)[0]) if inputs.learnt else None
    found = fraction.apply(work.read_record(inputs.model, fraction.Model), with_nan(spectra), learnt)
    shares = dict(zip(("forest", *fraction.NAMES), (found.forest, *found.mixture)))
    layers = {f"{name}_fraction": np.rint(100 * np.nan_to_num(share)) for name, share in shares.items()}
    _store(work, key, layers | {"water": found.water}, count)


def built_cover(work: WorkStore, reference: BuiltReference, chunk: Chunk) -> NDArray[np.uint8]:
    """A chunk as `read_cover` gives any other reference. The rural complex is non-forest, whatever its trees."""
    if chunk not in reference.chunks:
        return np.full((REFERENCE_CHUNK, REFERENCE_CHUNK), cover.NO_DATA, np.uint8)
    layers = work.read_layers(map_key(reference, chunk))
    if "tree_cover" in layers:
        percent = layers["tree_cover"] * (layers["land_cover"] != LandCover.RURAL_COMPLEX)
    else:
        percent = layers["forest_fraction"]
    coded = np.select([layers[CLEAR_COUNT] == 0, layers["water"] == 1], [cover.NO_DATA, cover.WATER], percent)
    return enlarged(coded.astype(np.uint8), REFERENCE_CHUNK // len(coded))


def block_extent(grid: GeoBox, block: Block) -> Extent:
    """Where a block of a cube on the MODIS grid lies."""
    corner = block.window(grid).transform
    top, left = (round(float(index)) for index in modis_position(np.array(corner.c), np.array(corner.f)))
    side = CHUNK * round(corner.a / sinusoidal.PIXEL)
    return Extent(top, left, top + side, left + side)


def mosaic_tile(work: WorkStore, grid: GeoBox, reference: BuiltReference, keys: Mapping[Block, str]) -> None:
    """Cut the chunks, which follow MODIS's tiles, into the cube's blocks."""
    step = round(grid.transform.a / sinusoidal.PIXEL)
    for block, key in keys.items():
        extent = block_extent(grid, block)
        layers: Layers = {CLEAR_COUNT: np.zeros((CHUNK, CHUNK), np.int16)}
        for chunk in reference.chunks.intersection(chunks_under(extent)):
            shared = extent.overlap(chunk_extent(chunk))
            assert shared is not None
            for name, values in work.read_layers(map_key(reference, chunk)).items():
                target = layers.setdefault(name, np.full((CHUNK, CHUNK), NO_DATA, np.int16))
                target[shared.within(extent, step)] = values[shared.within(chunk_extent(chunk), step)]
        work.write_layers(key, layers)
        work.finish(key)


def _as_learnt(work: WorkStore, inputs: Inputs) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    layers, count = read_with_margin(work, inputs.series)
    return without_drift(layers, work.notes([inputs.drift])[inputs.drift]["drift"] if inputs.drift else None), count


def _store(work: WorkStore, key: str, layers: Mapping[str, NDArray], count: NDArray[np.int16]) -> None:
    seen = {name: np.where(count > 0, values[CORE].astype(np.int16), NO_DATA) for name, values in layers.items()}
    work.write_layers(key, seen | {CLEAR_COUNT: count})
    work.finish(key)
