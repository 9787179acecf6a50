"""Finding the reference map: which files, and which year for each epoch."""

from __future__ import annotations

import datetime as dt
import difflib
import logging
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import shapely

from canopycube.errors import InputError
from canopycube.geo.geometry import widened
from canopycube.io.storage import is_url, without_secrets
from canopycube.job import Job
from canopycube.job.epochs import Epoch
from canopycube.job.inputs import LANDSAT_CATALOGUES, REFERENCE_LAYERS, ReferenceSettings
from canopycube.sources.maps import layers
from canopycube.sources.maps.cover import points_across
from canopycube.sources.maps.layers import Tile
from canopycube.sources.maps.reference import Reference

DEFAULT_LAYER = "esa-cci-lc"
_MOSTLY = 0.99

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Legend:
    asset: str
    forest: tuple[int, ...]
    water: tuple[int, ...]
    unknown: tuple[int, ...]
    points_across: int
    first_year: int = 0


_IO_LEGEND = _Legend("data", (2,), (1,), (0, 10), 16)
_LEGENDS = {
    # Its mosaics 40 and 100 may be mostly trees or have few, so they train neither class.
    "esa-cci-lc": _Legend(
        "lccs_class", (50, 60, 61, 62, 70, 71, 72, 80, 81, 82, 90, 160, 170), (210,), (0, 40, 100), 4
    ),
    "esa-worldcover": _Legend("map", (10, 95), (80,), (0,), 16),
    "io-lulc-annual-v02": _IO_LEGEND,
    "io-lulc-9-class": _IO_LEGEND,
    # Before 2017 its legend has three classes, in which 2 is not forest.
    "alos-fnf-mosaic": _Legend("C", (1, 2), (4,), (0,), 10, first_year=2017),
}


def find_references(job: Job, region: shapely.Geometry) -> dict[str, Reference]:
    """Return each epoch's reference: the nearest year among those that cover the region. No pixel is read."""
    source = job.reference.source or _default_source(job)
    by_year = _by_year(_find_tiles(source, widened(region, layers.SCENE_REACH_DEGREES)), source)
    shares = {year: _footprint(tiles).intersection(region).area / region.area for year, tiles in by_year.items()}
    if not any(shares.values()):
        bounds = ", ".join(f"{edge:.2f}" for edge in region.bounds)
        raise InputError(
            f"reference.source {without_secrets(source)} misses the region ({bounds}); "
            "give a map that covers it, or check that the region is west, south, east, north"
        )
    years = _usable_years(shares, job.reference.year)
    chosen = {epoch.name: _nearest(years, epoch, by_year) for epoch in job.epochs}
    if (share := min(shares[year] for year in chosen.values())) < 0.9:
        logger.warning(
            "The reference covers only %.0f %% of the region; scenes beyond it cannot be trained", share * 100
        )
    references = {year: _reference(source, year, by_year[year], job.reference) for year in set(chosen.values())}
    return {name: references[year] for name, year in chosen.items()}


def _default_source(job: Job) -> str:
    source = job.landsat.source if job.landsat else ""
    if source in LANDSAT_CATALOGUES or source.startswith("http") or source.lower().endswith("json"):
        return DEFAULT_LAYER
    raise InputError(
        "reference.source is missing; add [reference] with the path of a tree-cover map, "
        f'or source = "{DEFAULT_LAYER}", which is fetched and needs no account'
    )


def _find_tiles(source: str, area: shapely.Geometry) -> list[Tile]:
    if source == "mod44b":
        return layers.mod44b_tiles(area)
    if legend := _LEGENDS.get(source):
        tiles = layers.planetary_tiles(source, legend.asset, area)
        return [tile for tile in tiles if (tile.year or 0) >= legend.first_year]
    near = difflib.get_close_matches(Path(source).name.lower(), REFERENCE_LAYERS, n=1, cutoff=0.7)
    if near and not is_url(source) and not Path(source).exists():
        raise InputError(f"reference.source {source} does not exist; did you mean {near[0]!r}?")
    return layers.stored_tiles(source, "reference.source")


def _by_year(tiles: list[Tile], source: str) -> dict[int | None, list[Tile]]:
    by_year: dict[int | None, list[Tile]] = defaultdict(list)
    # Where tiles overlap the first wins, and later names are newer collections and processing dates.
    for tile in sorted(tiles, key=lambda tile: tile.name, reverse=True):
        by_year[tile.year].append(tile)
    if None in by_year and len(by_year) > 1:
        raise InputError(
            f"reference.source {without_secrets(source)} holds maps of known years and {by_year[None][0].name}, "
            "whose year is not clear; put one year in its name, or move it away"
        )
    return by_year


def _footprint(tiles: list[Tile]) -> shapely.Geometry:
    return shapely.union_all([tile.footprint for tile in tiles])


def _usable_years(shares: dict[int | None, float], asked: int | None) -> list[int | None]:
    present = [year for year, share in shares.items() if share]
    if asked is None or present == [None]:
        # A year with a tile missing would leave part of the region untrained.
        return [year for year in present if shares[year] >= _MOSTLY * max(shares.values())]
    if asked not in present:
        listed = ", ".join(map(str, sorted(filter(None, present))))
        raise InputError(f"reference.year is {asked}, but the region has maps only of {listed}; choose one of them")
    return [asked]


def _nearest(years: list[int | None], epoch: Epoch, by_year: dict[int | None, list[Tile]]) -> int | None:
    def distance(year: int | None) -> tuple[int, int]:
        # The year of MOD44B starts in March.
        middle = (9, 4) if layers.is_mod44b(by_year[year][0].name) else (7, 2)
        return (abs((dt.date(year, *middle) - epoch.middle).days), year) if year else (0, 0)

    return min(years, key=distance)


def _reference(source: str, year: int | None, tiles: list[Tile], settings: ReferenceSettings) -> Reference:
    forest, water = settings.forest_values, settings.water_values
    unknown: tuple[int, ...] = ()
    if legend := _LEGENDS.get(source):
        forest, water, across = forest or legend.forest, water or legend.water, legend.points_across
        water = tuple(value for value in water if value not in forest)
        unknown = tuple(value for value in legend.unknown if value not in (*forest, *water))
    else:
        with layers.needed("reference.source"):
            across = max(1 if layers.is_hdf(tile.href) else points_across(layers.tile_header(tile)) for tile in tiles)
    return Reference(without_secrets(source), year, tuple(tiles), _footprint(tiles), forest, water, unknown, across)
