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
from canopycube.sources.maps import layers, legends
from canopycube.sources.maps.cover import points_across
from canopycube.sources.maps.inspection import inspected
from canopycube.sources.maps.layers import Tile
from canopycube.sources.maps.legends import Legend
from canopycube.sources.maps.own_files import Maps, prodes_last_year, sort_out
from canopycube.sources.maps.reference import Reference

DEFAULT_LAYER = "esa-cci-lc"
_MOSTLY = 0.99

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Layer:
    """A map of classes on Planetary Computer."""

    asset: str
    legend: Legend
    points_across: int
    first_year: int = 0


_LAYERS = {
    "esa-cci-lc": _Layer("lccs_class", legends.ESA_CCI, 4),
    "esa-worldcover": _Layer("map", legends.WORLDCOVER, 16),
    "io-lulc-annual-v02": _Layer("data", legends.IMPACT_OBSERVATORY, 16),
    "io-lulc-9-class": _Layer("data", legends.IMPACT_OBSERVATORY, 16),
    # Before 2017 its legend has three classes, in which 2 is not forest.
    "alos-fnf-mosaic": _Layer("C", legends.ALOS, 10, first_year=2017),
}


def find_references(job: Job, region: shapely.Geometry) -> dict[str, Reference]:
    """Return each epoch's reference: the nearest year among those that cover the region.

    A small sample is read from the user's own GeoTIFFs, to check their values. A catalogue's files are not opened.
    """
    source, area = job.reference.source or _default_source(job), widened(region, layers.SCENE_REACH_DEGREES)
    maps = _find_maps(source, area, job)
    by_year = _by_year(maps.tiles, source)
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
    with layers.needed("reference.source"):
        references = {
            year: _reference(source, year, by_year[year], maps, job.reference, area)
            for year in dict.fromkeys(chosen.values())
        }
    return {name: references[year] for name, year in chosen.items()}


def _default_source(job: Job) -> str:
    source = job.landsat.source if job.landsat else ""
    if source in LANDSAT_CATALOGUES or source.startswith("http") or source.lower().endswith("json"):
        return DEFAULT_LAYER
    raise InputError(
        "reference.source is missing; add [reference] with the path of a tree-cover map, "
        f'or source = "{DEFAULT_LAYER}", which is fetched and needs no account'
    )


def _find_maps(source: str, area: shapely.Geometry, job: Job) -> Maps:
    if source in REFERENCE_LAYERS and (job.reference.legend or job.reference.band is not None):
        raise InputError(f"reference.legend and reference.band describe your own files, not {source}; remove them")
    if source == "mod44b":
        return Maps(legends.MOD44B, layers.mod44b_tiles(area))
    if layer := _LAYERS.get(source):
        tiles = layers.planetary_tiles(source, layer.asset, area)
        return Maps(layer.legend, [tile for tile in tiles if (tile.year or 0) >= layer.first_year])
    near = difflib.get_close_matches(Path(source).name.lower(), REFERENCE_LAYERS, n=1, cutoff=0.7)
    if near and not is_url(source) and not Path(source).exists():
        raise InputError(f"reference.source {source} does not exist; did you mean {near[0]!r}?")
    files = [tile for tile in layers.stored_tiles(source, "reference.source") if tile.footprint.intersects(area)]
    with layers.needed("reference.source"):
        return sort_out(files, job.reference, job.epochs[-1].middle.year) if files else Maps(legends.PERCENT)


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
        middle = (9, 4) if legends.mentions(by_year[year][0].name, "MOD44B") else (7, 2)
        return (abs((dt.date(year, *middle) - epoch.middle).days), year) if year else (0, 0)

    return min(years, key=distance)


def _reference(
    source: str, year: int | None, tiles: list[Tile], maps: Maps, settings: ReferenceSettings, area: shapely.Geometry
) -> Reference:
    legend, warnings = maps.legend, list(maps.warnings)
    if year is None and settings.year:
        year = settings.year
        warnings.append(f"reference.year chooses nothing, as {tiles[0].name} names no year. It is taken to be {year}.")
    if legend is legends.PRODES and year:
        legend = legends.prodes_in(year, prodes_last_year(tiles[0]) or max(legends.PRODES_CLEARED.values()))
    classes = legend.with_classes(settings.forest_values, settings.water_values)
    reference = Reference(
        without_secrets(source),
        year,
        tuple(tiles),
        _footprint(tiles),
        forest_values=classes.forest,
        water_values=classes.water,
        unknown_values=classes.neither,
        points_across=_points_across(source, tiles),
        loss_tiles=tuple(maps.loss_tiles),
        mask_tiles=tuple(maps.mask_tiles),
        product="" if legend is legends.PERCENT else legend.title,
        is_stored=source not in REFERENCE_LAYERS,
        warnings=tuple(warnings),
    )
    return inspected(reference, maps.legend, settings, area) if reference.is_stored else reference


def _points_across(source: str, tiles: list[Tile]) -> int:
    if source in _LAYERS:
        return _LAYERS[source].points_across
    return max(1 if layers.is_hdf(tile.href) else points_across(layers.tile_header(tile)) for tile in tiles)
