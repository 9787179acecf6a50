"""The composite step: an epoch's layers for each block of a tile."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.geo import CHUNK
from canopycube.geo.blocks import Block
from canopycube.pipelines.optical import reference
from canopycube.pipelines.optical.fit import SceneModel, read_model
from canopycube.pipelines.optical.lighting import ground_gradient
from canopycube.pipelines.optical.staging import BLOCK_SHAPE, HALO, SIDE
from canopycube.sources.maps.elevation import Dem
from canopycube.sources.maps.reference import Reference
from canopycube.sources.scene import BANDS
from canopycube.work.chunks import get_chunk, read_note
from canopycube.work.store import Layers, WorkStore
from canopykernels.forest import acquisition
from canopykernels.imagery import clouds
from canopykernels.imagery.normalization import normalize
from canopykernels.imagery.observation import FLAGS, N_BANDS, NO_DATA
from canopykernels.timeline import composite

# Days count from here in the work store, to fit int16.
DAY_ZERO = dt.date(2000, 1, 1)
# Past this many, an acquisition's bands are read a second time, so that memory does not grow with their number.
_HELD = 12
_REPEATED = 2
# Water is level. The allowance is for DEM noise and for banks.
_MAX_WATER_SLOPE = 0.25
_PICKED = (*BANDS, "quality", "cloud_likelihood", "shadow_likelihood")


class Acquisition(NamedTuple):
    staged_key: str
    model_key: str
    day: int
    sensor: str


@dataclass(frozen=True)
class Compositing:
    """What is the same for every block of an epoch."""

    work: WorkStore
    grid: GeoBox
    buffer: int
    closest: bool
    reference: Reference
    dem: Dem | None


def day_number(day: dt.date) -> int:
    return (day - DAY_ZERO).days


def composite_tile(settings: Compositing, keys: dict[Block, str], acquisitions: list[Acquisition]) -> None:
    """`acquisitions` are in date order."""
    gradient_of = lru_cache(1)(partial(_gradient, settings))
    sources = [_Source(settings, item, gradient_of) for item in acquisitions]
    for block, key in keys.items():
        layers = _composite_block(settings, block, [s for s in sources if s.fitted and block in s.positions])
        settings.work.write_layers(key, layers)
        settings.work.finish(key)


def _gradient(settings: Compositing, block: Block) -> NDArray[np.float32]:
    assert settings.dem is not None
    return ground_gradient(settings.dem, block.window(settings.grid, HALO))


class _Look(NamedTuple):
    """An acquisition's vote on a block, and its _PICKED layers in the part of the block that it covers."""

    vote: composite.Vote
    part: tuple[slice, slice]
    layers: list[NDArray]


class _Source:
    """One acquisition's staged blocks and model."""

    def __init__(self, settings: Compositing, item: Acquisition, gradient_of: Callable[[Block], NDArray]) -> None:
        self._gradient_of = gradient_of
        self._settings, self._key, self.day = settings, item.staged_key, item.day
        self.overpass = item.day, item.sensor
        self.fitted: SceneModel | None = read_model(settings.work, item.model_key)

    @cached_property
    def positions(self) -> dict[Block, int]:
        return {Block(row, col): position for row, col, position in read_note(self._settings.work, self._key)}

    def look(self, block: Block) -> _Look:
        assert self.fitted is not None
        track, model, corrections = self.fitted
        staged = get_chunk(self._settings.work, self._key, self.positions[block], BLOCK_SHAPE)
        part = _part_with_pixels(staged[FLAGS])
        observed = np.ascontiguousarray(staged[:, *part])
        top, left = (index * CHUNK - HALO + side.start for index, side in zip(block, part))
        corrections.apply(observed, top, left, lambda: self._gradient_of(block)[:, *part])
        across = track.across_km(block.window(self._settings.grid, HALO))[part]
        bands = normalize(observed, across, model.normalization)
        view = acquisition.interpret(bands, observed[FLAGS], model, buffer=self._settings.buffer)
        cast = composite.cast_vote(view, composite.counts_from_forest(bands) if self._settings.closest else None)
        vote = composite.abstention((SIDE, SIDE))
        for whole, layer in zip(vote, cast):
            np.asarray(whole)[part] = layer
        bands[:N_BANDS][model.normalization.missing] = NO_DATA
        return _Look(vote, part, [*bands[:N_BANDS], *view.screening[:3]])


def _part_with_pixels(flags: NDArray[np.int16]) -> tuple[slice, slice]:
    """With a margin, and in steps of eight, so that its size is a multiple of the trees' 64 lanes."""
    rows, cols = (np.flatnonzero(flags.max(axis=axis)) // 8 * 8 for axis in (1, 0))
    return slice(max(rows[0] - 8, 0), rows[-1] + 16), slice(max(cols[0] - 8, 0), cols[-1] + 16)


def _composite_block(settings: Compositing, block: Block, sources: list[_Source]) -> Layers:
    held = [source.look(block) for source in sources[:_HELD]]
    votes = [look.vote for look in held] + [source.look(block).vote for source in sources[_HELD:]]
    for overpass in {source.overpass for source in sources}:
        composite.count_once([vote for vote, source in zip(votes, sources) if source.overpass == overpass])
    tally = composite.tally(votes or [composite.abstention((SIDE, SIDE))], closest=settings.closest)
    picked = np.full((len(_PICKED), SIDE, SIDE), NO_DATA, np.int16)
    for position, source in enumerate(sources):
        if (chosen := tally.chosen == position).any():
            _, (rows, cols), seen = held[position] if position < _HELD else source.look(block)
            for target, layer in zip(picked, seen):
                composite.copy_where(target, layer, chosen, rows.start, cols.start)
    days = np.array([*(source.day for source in sources), NO_DATA], np.int16)

    def day_of(positions: NDArray[np.int16]) -> NDArray[np.int16]:
        return days.take(positions.view(np.uint16), mode="clip")

    layers = dict(zip(_PICKED, picked)) | {
        "forest_likelihood": tally.likelihood,
        "clear_count": tally.clear_count,
        "water": tally.water,
        "date": day_of(tally.chosen),
        "evidence": tally.evidence,
        "last_forest": day_of(tally.last_forest),
        "first_open": day_of(tally.first_open),
        "cleared_after": day_of(tally.cleared_after),
    }
    _settle_water(settings, block.window(settings.grid, HALO), layers, tally.always_shaded)
    return layers


def _settle_water(settings: Compositing, place: GeoBox, layers: Layers, shaded: NDArray[np.int16]) -> None:
    """Quality bands take lakes for shadow, and images take steep shade for lakes (Hansen et al. 2008, 4.5)."""
    if shaded.any():
        on_map = reference.Labels(settings.work, settings.reference, 0).on(place) & reference.WATER > 0
        lake = (shaded >= _REPEATED) | ((shaded > 0) & on_map)
        layers["water"][lake], layers["forest_likelihood"][lake], layers["evidence"][lake] = 1, 0, composite.ENOUGH
        layers["first_open"][lake] = layers["date"][lake]
    if settings.dem and (layers["water"] == 1).any():
        slope = np.hypot(*ground_gradient(settings.dem, place))
        shade = (layers["water"] == 1) & (slope > _MAX_WATER_SLOPE)
        layers["water"][shade], layers["forest_likelihood"][shade], layers["evidence"][shade] = NO_DATA, NO_DATA, 0
        layers["quality"][shade] = clouds.HIGH
