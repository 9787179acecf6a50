"""Hectares of loss in both maps and in each alone, by year and by zone."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio.windows import Window as RasterWindow

from canopycube.analysis.comparison.differences import NOT_COMPARED, Agreement, new_differences
from canopycube.analysis.comparison.legends import YEARS
from canopycube.analysis.comparison.losses import Calendar, CubeLosses, Days, Losses, as_date
from canopycube.analysis.comparison.opening import open_other_map
from canopycube.analysis.comparison.other_maps import OtherMap, PolygonMap
from canopycube.analysis.selection import describe_extent
from canopycube.analysis.spans import Spans, ZoneSums
from canopycube.analysis.stored import unit_warnings
from canopycube.analysis.windows import Window, all_windows, grid_of, map_windows
from canopycube.analysis.zones import as_zones, place, zone_names
from canopycube.errors import InputError
from canopycube.geo.areas import pixel_hectares
from canopycube.io.outputs import destination, exists
from canopycube.io.vectors import Feature, describe_problems

LOSS_FIGURES = ("both_ha", "only_cube_ha", "only_map_ha", "both_same_time_ha")
_LAND_FIGURES = ("compared_ha", "not_compared_ha", "only_cube_map_other_year_ha", "only_map_cube_other_year_ha")
_NO_YEAR = 0

# A figure's name and year.
Figure = tuple[str, int]
# Each figure's hectares: of the whole cube first, then of each zone.
Sums = dict[Figure, NDArray[np.float64]]


@dataclass(frozen=True)
class _Question:
    grid: GeoBox
    own: CubeLosses
    days: Days


def compare(
    cube: xr.Dataset,
    other: Any,
    *,
    legend: str | None = None,
    zones: Any = None,
    id_field: str | None = None,
    years: str | int | tuple[int, int] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Compare the loss of a decoded cube with that of another map, in one pass. `cube.canopy.compare` has the rest."""
    grid, own = grid_of(cube), CubeLosses.of(cube)
    target = None if out is None else _destination(out, cube, overwrite=overwrite)
    if zones is None and id_field is not None:
        raise InputError(f"{id_field!r} would name zones, but none were given. Add the file of zones.")
    features = [] if zones is None else as_zones(zones)
    names = zone_names(features, id_field)
    other_map = _in_years(open_other_map(other, legend, grid), years)
    question = _Question(grid, own, _shared_days(own, other_map))
    placement = place([feature.geometry for feature in features], grid) if features else None

    boxes = all_windows(cube)
    work = ((box, (other_map.near(box), placement and placement.spans.cut_to(box))) for box in boxes)
    results = map_windows(cube, partial(_compare_window, question, bool(target)), work, large_results=bool(target))
    sums: Sums = defaultdict(partial(np.zeros, 1 + len(features)))
    with new_differences(target, grid) if target else nullcontext() as raster:
        for box, (present, own_sums, picture) in zip(boxes, results):
            for figure, values in own_sums.items():
                sums[figure][present] += values
            if raster:
                raster.write(picture, 1, window=RasterWindow.from_slices(*box))
        if not sums["compared_ha", _NO_YEAR][0]:
            raise InputError(f"The map covers none of what the cube saw, which spans {describe_extent(cube)}.")

    result = _about(cube, other_map, question.days) | _figures(sums, 0) | {"file": target}
    if placement:
        result["zones"] = [
            {"zone": name} | _zone(sums, at, feature, overhangs)
            for at, (name, feature, overhangs) in enumerate(zip(names, features, placement.overhangs), 1)
        ]
    warnings = [*unit_warnings(cube), *other_map.warnings]
    if problems := describe_problems(features):
        warnings.append(f"Some zones are not measured. {problems}")
    return result | {"warnings": warnings}


def _destination(out: str | os.PathLike[str], cube: xr.Dataset, *, overwrite: bool) -> str:
    location = destination(out, cube.encoding.get("source", "\0"), (".tif", ".tiff"))
    if exists(location) and not overwrite:
        raise InputError(f"{location} exists, and a sample may depend on it. Choose another name, or add --overwrite.")
    return location


def _in_years(other: OtherMap, years: str | int | tuple[int, int] | None) -> OtherMap:
    """Narrow a map to the years that the user states. Polygons only hint at theirs, so those are replaced."""
    if years is None:
        return other
    stated = [int(year) for year in re.findall(r"\d+", str(years))]
    if len(stated) not in (1, 2) or stated != sorted(stated) or not set(stated) <= set(YEARS):
        raise InputError(f"The years {years!r} cannot be read. Write one, or the first and last, as in 2019-2023.")
    days = other.calendar.days_of(stated[0], stated[-1])
    warnings = tuple(warning for warning in other.warnings if "--years" not in warning)
    days = days if isinstance(other, PolygonMap) else days.shared_with(other.days)
    return replace(other, days=days, warnings=warnings)


def _shared_days(own: CubeLosses, other: OtherMap) -> Days:
    days = own.days.shared_with(other.days)
    if days.start >= days.end or other.years_within(days) == range(0):
        raise InputError(
            f"The cube maps loss from {as_date(own.days.start)} to {as_date(own.days.end)}, and the other map covers "
            "no year that lies mostly within that time. Give a map of the same years, or check --years."
        )
    return days


def _compare_window(
    question: _Question, with_picture: bool, window: Window, work: tuple[OtherMap, Spans | None]
) -> tuple[NDArray[np.int64], Sums, NDArray[np.uint8] | None]:
    other_map, spans = work
    own = question.own.read(window, question.days)
    if years := other_map.years_within(question.days):
        # A clearing that is first seen late in the first epoch is booked in the next, but its year is not compared.
        own = own.seen_after(min(question.days.start, float(other_map.calendar.last_day(years[0] - 1))))
    other = other_map.read(question.grid, window.box, question.days)
    kinds = [~(own.is_covered & other.is_covered), own.is_lost & other.is_lost, own.is_lost, other.is_lost]
    codes = [NOT_COMPARED, Agreement.BOTH.value, Agreement.ONLY_CUBE.value, Agreement.ONLY_MAP.value]
    picture = np.select(kinds, codes, Agreement.NEITHER.value).astype("uint8")
    in_region = window.read("clear_count", question.own.first_epoch) >= 0
    hectares = np.broadcast_to(pixel_hectares(question.grid[window.box]), picture.shape)
    by_zone = ZoneSums(spans) if spans else None
    sums = {}
    for figure, members in _members(picture, in_region, own, other, other_map.calendar).items():
        layer = hectares * members
        sums[figure] = np.r_[layer.sum(), by_zone(layer[spans.box.within(window.box)]) if by_zone and spans else []]
    present = np.r_[0, by_zone.zones + 1] if by_zone else np.zeros(1, "int64")
    return present, sums, picture if with_picture else None


def _members(
    picture: NDArray[np.uint8], in_region: NDArray[np.bool_], own: Losses, other: Losses, calendar: Calendar
) -> dict[Figure, NDArray[np.bool_]]:
    """The pixels of each figure. Loss goes by the other map's year where that has one, and else by the cube's."""
    both, only_cube, only_map = (picture == kind.value for kind in list(Agreement)[1:])
    is_compared = picture != NOT_COMPARED
    land = is_compared, in_region & ~is_compared, only_cube & other.is_lost_outside, only_map & own.is_lost_outside
    members = {(name, _NO_YEAR): pixels for name, pixels in zip(_LAND_FIGURES, land)}
    day = np.where(only_cube | (both & np.isnan(other.by)), own.by, other.by)
    is_dated = (both | only_cube | only_map) & np.isfinite(day)
    year = np.full(picture.shape, _NO_YEAR)
    year[is_dated] = calendar.year_of(day[is_dated])
    same_time = both & (own.after < other.by) & (other.after < own.by)
    for name, pixels in zip(LOSS_FIGURES, (both, only_cube, only_map, same_time)):
        members |= {(name, one): pixels & (year == one) for one in np.unique(year[pixels]).tolist()}
    return members


def _about(cube: xr.Dataset, other: OtherMap, days: Days) -> dict[str, Any]:
    about = {"title": cube.attrs.get("title"), "version": cube.attrs.get("version"), "map": other.title}
    about |= {"quantity": "agreement", "first_day": str(as_date(days.start + 1)), "last_day": str(as_date(days.end))}
    years = other.years_within(days)
    return about | {"map_years": [years[0], years[-1]] if years else None}


def _figures(sums: Sums, at: int) -> dict[str, Any]:
    own = {figure: float(values[at]) for figure, values in sums.items() if values[at]}
    years = sorted({year for _, year in own} - {_NO_YEAR})

    def hectares(name: str, *within: int) -> float:
        return round(sum(own.get((name, year), 0.0) for year in within), 4)

    totals: dict[str, Any] = {name: hectares(name, _NO_YEAR, *years) for name in (*LOSS_FIGURES, *_LAND_FIGURES)}
    either = totals["both_ha"] + totals["only_cube_ha"] + totals["only_map_ha"]
    totals["agreement"] = round(totals["both_ha"] / either, 4) if either else None
    by_year = [{"year": year} | {name: hectares(name, year) for name in LOSS_FIGURES} for year in years]
    return totals | {"years": by_year}


def _zone(sums: Sums, at: int, feature: Feature, overhangs: bool) -> dict[str, Any]:
    figures = _figures(sums, at)
    if figures["compared_ha"]:
        return {"status": "partly outside" if overhangs else "inside"} | figures
    # A zone that was not compared has no answer, which is not the same as no loss.
    status = f"not measured: {feature.problem}" if feature.problem else "not covered by both maps"
    return {"status": status} | figures | dict.fromkeys(LOSS_FIGURES)
