"""Applying a model to chunks, and reading the result as a reference."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopycube.cube.modis import PARKLAND_COVER, WOODLAND_COVER, LandCover
from canopycube.geo.modis_tiles import REFERENCE_CHUNK
from canopycube.pipelines.modis.margins import CORE, Around, read_with_margin
from canopycube.pipelines.modis.models import with_nan, without_drift
from canopycube.pipelines.modis.series import CLEAR_COUNT, enlarged
from canopycube.planning.modis import Chunk, chunks_around
from canopycube.sources.maps import cover
from canopycube.work.keys import digest
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis import fraction, tree_cover


class Inputs(NamedTuple):
    """The keys that a chunk's map is made from. A carried model has a `drift`, and if bagged, a `training_year`."""

    series: Around
    model: str
    drift: str | None
    training_year: Around | None

    @property
    def keys(self) -> tuple[str | None, ...]:
        return *self.series, self.model, self.drift, *(self.training_year or ())


@dataclass(frozen=True)
class BuiltMap:
    """One epoch's map in the work store. `identity` hashes all that it is built from."""

    identity: str
    chunks: frozenset[Chunk]

    def key(self, chunk: Chunk) -> str:
        neighbours = [near in self.chunks for near in chunks_around(chunk)]
        return f"modis-map/{digest(self.identity, chunk, neighbours)}"


def map_tree_cover(work: WorkStore, key: str, inputs: Inputs, threshold: int) -> None:
    metrics, count = _as_in_training_year(work, inputs)
    training_year = read_with_margin(work, inputs.training_year)[0] if inputs.training_year else None
    percent, water, rural = tree_cover.apply(work.read_record(inputs.model, tree_cover.Model), metrics, training_year)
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
    spectra, count = _as_in_training_year(work, inputs)
    training_year = with_nan(read_with_margin(work, inputs.training_year)[0]) if inputs.training_year else None
    found = fraction.apply(work.read_record(inputs.model, fraction.Model), with_nan(spectra), training_year)
    shares = dict(zip(("forest", *fraction.NAMES), (found.forest, *found.mixture)))
    layers = {f"{name}_fraction": np.rint(100 * np.nan_to_num(share)) for name, share in shares.items()}
    _store(work, key, layers | {"water": found.water}, count)


def built_cover(work: WorkStore, built: BuiltMap, chunk: Chunk) -> NDArray[np.uint8]:
    """A chunk as `read_cover` gives any other reference. The rural complex is non-forest, whatever its trees."""
    if chunk not in built.chunks:
        return np.full((REFERENCE_CHUNK, REFERENCE_CHUNK), cover.NO_DATA, np.uint8)
    layers = work.read_layers(built.key(chunk))
    if "tree_cover" in layers:
        percent = layers["tree_cover"] * (layers["land_cover"] != LandCover.RURAL_COMPLEX)
    else:
        percent = layers["forest_fraction"]
    coded = np.select([layers[CLEAR_COUNT] == 0, layers["water"] == 1], [cover.NO_DATA, cover.WATER], percent)
    return enlarged(coded.astype(np.uint8), REFERENCE_CHUNK // len(coded))


def _as_in_training_year(work: WorkStore, inputs: Inputs) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    layers, count = read_with_margin(work, inputs.series)
    return without_drift(layers, work.notes([inputs.drift])[inputs.drift]["drift"] if inputs.drift else None), count


def _store(work: WorkStore, key: str, layers: Mapping[str, NDArray], count: NDArray[np.int16]) -> None:
    seen = {name: np.where(count > 0, values[CORE].astype(np.int16), NO_DATA) for name, values in layers.items()}
    work.write_layers(key, seen | {CLEAR_COUNT: count})
    work.finish(key)
