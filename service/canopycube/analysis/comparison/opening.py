"""Telling what kind of map a user gave, and what it covers."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox

from canopycube.analysis.comparison import legends
from canopycube.analysis.comparison.legends import NOT_COVERED, LossLegend, parse_legend
from canopycube.analysis.comparison.losses import CALENDAR_YEARS, CubeLosses
from canopycube.analysis.comparison.other_maps import CubeMap, OtherMap, PolygonMap, RasterMap
from canopycube.analysis.readers import reader_of
from canopycube.analysis.stored import open_marked
from canopycube.analysis.windows import grid_of
from canopycube.analysis.zones import place
from canopycube.cube.repository import find_repository
from canopycube.errors import InputError
from canopycube.io.files import file_name, walk
from canopycube.io.storage import resolve, without_secrets
from canopycube.io.text import normal_key
from canopycube.io.vectors import Feature, read_features
from canopycube.sources.headers import Header
from canopycube.sources.maps import layers, own_files
from canopycube.sources.maps import legends as products
from canopycube.sources.maps.layers import Tile

_RASTERS = (".tif", ".tiff")
_PRODES_CLASS = re.compile(r"([dr])(\d{4})(?:_.*)?", re.IGNORECASE)
_CLASS_FIELDS = ("class_name", "classname")
_YEAR_FIELDS = ("year", "ano", "anio", "año", "loss_year")


def open_other_map(source: Any, legend: str | None, grid: GeoBox) -> OtherMap:
    """Open a cube, a GeoTIFF or a folder of them, or a vector file, for comparison with a cube on `grid`."""
    if isinstance(source, xr.Dataset):
        return _cube(source, legend)
    if not isinstance(source, str | os.PathLike):
        raise InputError("The map to compare with must be a path, a URL or an open cube.")
    location, stated = resolve(source), parse_legend(legend) if legend else None
    if not file_name(location).lower().endswith(_RASTERS):
        if not location.startswith("http") and not os.path.isfile(location) and find_repository(location):  # noqa: PTH113
            return _cube(open_marked(location, None), legend)
        if not any(file.name.lower().endswith(_RASTERS) for file in walk(location)):
            return _polygons(location, stated, grid)
    with layers.needed("The map"):
        return _rasters(location, stated)


def _cube(cube: xr.Dataset, legend: str | None) -> CubeMap:
    if legend:
        raise InputError("A cube needs no legend. Leave it out.")
    grid, losses = grid_of(cube), CubeLosses.of(cube)
    title = f"the cube {cube.attrs.get('title', '')} {cube.attrs.get('version', '')}".strip()
    header = Header(str(grid.crs), grid.transform, grid.shape.yx)
    return CubeMap(title, losses.days, CALENDAR_YEARS, (), reader_of(cube), header, losses)


def _rasters(location: str, legend: LossLegend | None) -> RasterMap:
    bands = [band for file in layers.stored_tiles(location, "The map") for band in own_files.bands_of(file)]
    named = own_files.named(bands, "lossyear")
    legend = legend or _recognised(bands, is_gfc=bool(named))
    tiles = named if named and legend in (legends.GFC, legends.YEAR) else bands
    if tiles is bands and legend is legends.GFC and products.recognise([bands[0].name]).legend is products.GFC:
        raise InputError(f"{bands[0].name} is not Global Forest Change's layer of loss. Give its lossyear.")
    if stacked := next(
        (tile for tile in tiles if tile.band > 1 and not products.mentions(tile.band_name, "lossyear")), None
    ):
        raise InputError(f"{stacked.name} has several bands, and none is named lossyear. Save the one of loss alone.")
    if legend.otherwise == legends.NO_LOSS:
        first, last = min(legend.years, default=None), max(legend.years, default=None)
    else:
        first, last = legend.first_year, _last_year(tiles, legend)
    warnings = []
    if last is None:
        warnings.append("The map does not say which years it covers, so it is taken to cover the cube's. See --years.")
    if legend.meanings.get(0, legend.otherwise) == legends.NO_LOSS and layers.tile_header(tiles[0]).nodata == 0:
        warnings.append(f"{tiles[0].name} tags 0 as no data. It is read as no loss.")
    days = legend.calendar.days_of(first, last)
    return RasterMap(legend.title, days, legend.calendar, tuple(warnings), legend, tuple(tiles))


def _recognised(bands: list[Tile], *, is_gfc: bool) -> LossLegend:
    product = products.recognise([band.name for band in bands]).legend
    if is_gfc or product is products.GFC:
        return legends.GFC
    if own_files.named(bands, "loss_year"):
        return legends.YEAR
    if product is products.PRODES:
        return legends.PRODES
    raise InputError(
        f"The name {bands[0].name} does not say what its values mean. Add --legend with {legends.CHOICES}."
    )


def _last_year(tiles: list[Tile], legend: LossLegend) -> int | None:
    read = {legends.GFC.title: own_files.gfc_last_year, legends.PRODES.title: own_files.prodes_last_year}
    years = [read[legend.title](tile) for tile in tiles] if legend.title in read else []
    return max(filter(None, years), default=None)


def _polygons(location: str, legend: LossLegend | None, grid: GeoBox) -> PolygonMap:
    name = file_name(without_secrets(location))
    features = [feature for feature in read_features(location) if shapely.get_dimensions(feature.geometry) == 2]
    if not features:
        raise InputError(f"{name} holds no polygons. Give polygons of loss, a GeoTIFF or a cube.")
    if legend not in (None, legends.PRODES, legends.YEAR):
        raise InputError(
            f"{name} holds polygons, which take their year from an attribute. Use --legend prodes or year."
        )
    is_prodes = any(_PRODES_CLASS.fullmatch(_attribute(feature, _CLASS_FIELDS)) for feature in features)
    legend = legend or (legends.PRODES if is_prodes or products.mentions(name, "prodes") else legends.YEAR)
    meanings = np.array([_meaning(feature, legend, name) for feature in features])
    years = meanings[meanings >= (legend.first_year or legends.YEARS.start)]
    if not years.size:
        raise InputError(f"{name} holds no polygon of a year's loss. Give the yearly deforestation.")
    spans = place([feature.geometry for feature in features], grid).spans
    days = legend.calendar.days_of(int(years.min()), int(years.max()))
    warning = f"Polygons do not say what was watched, so all land outside those of {name} counts as free of loss."
    spans = replace(spans, zone=meanings[spans.zone])
    return PolygonMap(f"{legend.title}, as polygons", days, legend.calendar, (warning,), legend, spans)


def _attribute(feature: Feature, fields: tuple[str, ...]) -> str:
    values = {normal_key(str(key)): value for key, value in feature.properties.items()}
    return next((str(values[field]).strip() for field in fields if values.get(field) is not None), "")


def _meaning(feature: Feature, legend: LossLegend, name: str) -> int:
    if legend is legends.PRODES and (kind := _attribute(feature, _CLASS_FIELDS)):
        # Its other classes are cloud, water and land that was never forest.
        found = _PRODES_CLASS.fullmatch(kind)
        return int(found[2]) if found and found[1].lower() == "d" else NOT_COVERED
    year = _attribute(feature, _YEAR_FIELDS).removesuffix(".0")
    if not year.isdecimal() or int(year) not in legends.YEARS:
        raise InputError(f"Feature {feature.number} of {name} has no year of loss. Give each an attribute `year`.")
    return int(year)
