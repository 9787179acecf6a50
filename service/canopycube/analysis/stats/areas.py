"""Mapped areas of a cube or of zones: by zone, by epoch, by period and by year of loss."""

import datetime as dt
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from canopycube.analysis.objects.sieve import Sieve
from canopycube.analysis.readers import steps
from canopycube.analysis.seen import Evidence
from canopycube.analysis.spans import Spans, ZoneSums
from canopycube.analysis.stats.degradation import DEGRADATION_COLUMNS, MEAN_VARIABLES
from canopycube.analysis.stats.kinds import FOREST_SPLITS, LOSS_SPLITS, split_columns
from canopycube.analysis.stats.measures import (
    CHANGE_VARIABLES,
    COVER_VARIABLES,
    SINCE_COLUMNS,
    Figure,
    Question,
    Survey,
)
from canopycube.analysis.stored import unit_warnings
from canopycube.analysis.windows import (
    Window,
    epoch_days,
    grid_of,
    map_windows,
    require,
    require_joined_periods,
    window_edges,
)
from canopycube.analysis.zones import (
    Placement,
    as_zones,
    fits_when_swapped,
    place_zones,
    reading_warnings,
)
from canopycube.cube.modis import MEASURED_CLASSES, measured_variable
from canopycube.errors import InputError
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.geometry import area_km2
from canopycube.io.spreadsheets import as_records
from canopycube.io.text import parse_date
from canopycube.io.vectors import Feature

TABLES = ("zone", "epoch", "period", "year")
NOT_MEASURED = "not measured"
_SWAPPED = "outside, but fits when longitude and latitude are swapped"
_COVER_COLUMNS = ("forest_ha", "non_forest_ha", "water_ha", "unobserved_ha")
_CHANGE_COLUMNS = ("loss_ha", "gain_ha", "stable_forest_ha", "stable_non_forest_ha", "water_ha", "unobserved_ha")
_HECTARES_A_KM2 = 100

Column = NDArray[np.float64]


@dataclass(frozen=True)
class Statistics:
    """The `TABLES` by name. Each is indexed by the zone's position, since two zones may share a name."""

    tables: dict[str, pd.DataFrame]
    since: dt.date | None
    warnings: list[str]

    def table(self, by: str) -> pd.DataFrame:
        if by not in self.tables:
            raise InputError(f"There is no table by {by!r} for this cube. Choose from {', '.join(self.tables)}.")
        table = self.tables[by].reset_index(drop=True)
        table.attrs["warnings"] = self.warnings
        return table

    def by_zone(self) -> list[dict[str, Any]]:
        """Plain values for JSON: each zone's figures, with its `epochs`, `periods` and `years` as lists."""
        zones = _records(self.tables["zone"])
        for name in list(self.tables)[1:]:
            for zone in zones:
                zone[f"{name}s"] = []
            for position, record in zip(self.tables[name].index, _records(self.tables[name].drop(columns="zone"))):
                zones[position][f"{name}s"].append(record)
        return zones


def summarize(
    cube: xr.Dataset,
    zones: Any = None,
    *,
    id_field: str | None = None,
    since: str | dt.date | None = None,
    min_area: float = 0,
    min_width: float = 0,
) -> Statistics:
    """Add up a decoded cube in one pass, over its whole region or over each of `zones`."""
    check_measurable(cube, with_change=since is not None)
    day = None if since is None else np.datetime64(parse_date(str(since)))
    grid = grid_of(cube)
    features = [] if zones is None else as_zones(zones)
    names, placement = place_zones(features, id_field, grid, cube.attrs.get("title", "cube"))
    question = question_of(cube, grid, day)
    totals = _Totals(len(names))
    parts = placement.spans.by_window(window_edges(cube, "y"), window_edges(cube, "x"))
    sieve = Sieve.of(cube, min_area, min_width) if min_area or min_width else None
    work = ((spans.box, (spans, sieve and sieve.near(spans.box))) for spans in parts)
    for present, sums in map_windows(cube, partial(_sum_window, question), work):
        for figure, values in sums.items():
            totals.sums[figure][present] += values
    status = _status(totals, placement, features, grid) if features else ["inside"]
    totals.sums[Figure("zone", None, "unchecked_ha")] += _outside_ha(totals, status, features, grid)
    tables = {"zone": _zone_table(cube, totals, status, day), "epoch": _epoch_table(cube, totals)}
    if steps(cube, "period"):
        tables |= {"period": _period_table(cube, totals), "year": _year_table(totals)}
    if sieve:
        small = _stacked([totals.columns("period", period, "small_loss_ha") for period in question.periods])
        tables["period"]["small_loss_ha"] = small.to_numpy()
        tables["zone"]["small_loss_ha"] = small.groupby(level=0).sum(min_count=1)
    for table in tables.values():
        table.insert(0, "zone", np.array(names, object)[table.index])
    warnings = _warnings(cube, status, day) + reading_warnings(features)
    warnings += _unseen_warnings(tables["zone"]) if features else []
    return Statistics(tables, None if day is None else day.item(), warnings)


def check_measurable(cube: xr.Dataset, *, with_change: bool) -> None:
    require(cube, ("clear_count", "water") if measured_variable(cube) else COVER_VARIABLES, "stats")
    if with_change or "period" in cube.coords:
        require(cube, CHANGE_VARIABLES, "Measuring loss")
        require_joined_periods(cube, "Take stats")


def question_of(cube: xr.Dataset, grid: GeoBox, since: np.datetime64 | None) -> Question:
    starts, ends = (epoch_days(cube, side).astype("int64") for side in ("start", "end"))
    cutoff = ends[0] if since is None else since.astype("int64")
    return Question(
        grid,
        epochs=steps(cube, "epoch"),
        periods=steps(cube, "period"),
        epoch_middles=((starts + ends) / 2).tolist(),
        cutoff=int(cutoff),
        evidence=Evidence.of(cube),
        has_fractions=_has_fractions(cube),
        has_degradation="degradation" in cube,
        modis_variable=measured_variable(cube),
    )


def _has_fractions(cube: xr.Dataset) -> bool:
    return all(name in cube for name in MEAN_VARIABLES)


def _sum_window(
    question: Question, window: Window, work: tuple[Spans, Sieve | None]
) -> tuple[NDArray[np.int64], dict[Figure, Column]]:
    spans, sieve = work
    survey = Survey(window, question, sieve)
    sum_over = ZoneSums(spans)
    sums: dict[Figure, Column] = {}
    for figure, layer in survey.measures():
        sums[figure] = sums.get(figure, 0) + sum_over(layer)
    if len(sum_over.zones) > 1:
        sums[Figure("zone", None, "overlap_ha")] = sum_over(survey.hectares * (spans.depth(window.box) > 1))
    return sum_over.zones, sums


class _Totals:
    """Every figure for every zone."""

    def __init__(self, zones: int) -> None:
        self.sums: defaultdict[Figure, Column] = defaultdict(partial(np.zeros, zones))

    @property
    def mapped(self) -> NDArray[np.bool_]:
        return self.sums[Figure("zone", None, "area_ha")] > 0

    def columns(self, table: str, step: Any, *names: str) -> dict[str, Column]:
        # A zone that the cube does not cover has no answer, which is not the same as no loss.
        return {name: np.where(self.mapped, self.sums[Figure(table, step, name)], np.nan) for name in names}


def _status(totals: _Totals, placement: Placement, features: list[Feature], grid: GeoBox) -> list[str]:
    notes = {
        "partly outside": placement.overhangs | (totals.sums[Figure("zone", None, "beyond_region")] > 0),
        "smaller than a pixel": placement.small,
        "overlaps": totals.sums[Figure("zone", None, "overlap_ha")] > 0,
    }
    status = [", ".join(compress(notes, flags)) or "inside" for flags in zip(*notes.values())]
    unmapped = np.flatnonzero(~totals.mapped)
    for at, is_swapped in zip(unmapped, fits_when_swapped([features[at].geometry for at in unmapped], grid)):
        if problem := features[at].problem:
            status[at] = f"{NOT_MEASURED}: {problem}"
        else:
            status[at] = _SWAPPED if is_swapped else "outside"
    return status


def _outside_ha(totals: _Totals, status: list[str], features: list[Feature], grid: GeoBox) -> Column:
    """The part of each partly mapped zone that the cube leaves out: at least a pixel, or the zone if it is smaller."""
    outside = np.zeros(len(status))
    inside = totals.sums[Figure("zone", None, "area_ha")]
    pixel_ha = pixel_hectares(grid[:1, :1]).item()
    for at in np.flatnonzero([note.startswith("partly outside") for note in status]):
        whole = _HECTARES_A_KM2 * area_km2(features[at].geometry)
        least = min(pixel_ha, whole) if whole else pixel_ha
        outside[at] = max(whole - inside[at], least)
    return outside


def _zone_table(cube: xr.Dataset, totals: _Totals, status: list[str], since: np.datetime64 | None) -> pd.DataFrame:
    epochs, periods = steps(cube, "epoch"), steps(cube, "period")
    columns: dict[str, Any] = {"status": status, "area_ha": totals.sums[Figure("zone", None, "area_ha")]}
    columns |= {"epoch": epochs[-1]} | totals.columns("epoch", epochs[-1], *_cover_columns(cube))
    if periods:
        columns["period"] = f"{epochs[0]}-{epochs[-1]}"
        degradation = DEGRADATION_COLUMNS[:3] if "degradation" in cube else ()
        for name in ("loss_ha", "gain_ha", *split_columns(LOSS_SPLITS, cube), *degradation):
            columns[name] = sum(totals.columns("period", period, name)[name] for period in periods)
        if since is not None:
            columns |= totals.columns("zone", None, *SINCE_COLUMNS)
        columns |= totals.columns("zone", None, "unchecked_ha")
    return pd.DataFrame(columns | totals.columns("zone", None, "overlap_ha"))


def _epoch_table(cube: xr.Dataset, totals: _Totals) -> pd.DataFrame:
    rows = [{"epoch": name} | totals.columns("epoch", name, *_cover_columns(cube)) for name in steps(cube, "epoch")]
    if _has_fractions(cube):
        for row, name in product(rows, MEAN_VARIABLES):
            total, hectares = totals.columns("epoch", row["epoch"], f"{name}_sum", f"{name}_ha").values()
            row[f"forest_mean_{name}"] = _divide(total, hectares)
    return _stacked(rows)


def _cover_columns(cube: xr.Dataset) -> tuple[str, ...]:
    """The columns of cover. A MODIS cube adds the classes of its paper's Table 3."""
    classes = (f"{name}_ha" for name in MEASURED_CLASSES.get(measured_variable(cube) or "", ()))
    return *_COVER_COLUMNS, *split_columns(FOREST_SPLITS, cube), *classes


def _period_table(cube: xr.Dataset, totals: _Totals) -> pd.DataFrame:
    extra = split_columns(LOSS_SPLITS, cube) + (DEGRADATION_COLUMNS if "degradation" in cube else ())
    return _stacked(
        [
            {"period": period} | _period_columns(totals, period) | totals.columns("period", period, *extra)
            for period in steps(cube, "period")
        ]
    )


def _period_columns(totals: _Totals, period: str) -> dict[str, Any]:
    """The classes of change, and Table 5 of Hansen et al. (2008)."""
    areas = totals.columns("period", period, *_CHANGE_COLUMNS)
    loss, gain = areas["loss_ha"], areas["gain_ha"]
    forest, non_forest = areas["stable_forest_ha"], areas["stable_non_forest_ha"]
    per_year, weighted_years = totals.columns("period", period, "loss_ha_per_year", "loss_ha_years").values()
    edges = totals.columns("period", period, "edge_before_km", "edge_after_km")
    before, after = edges.values()
    return areas | {
        "forest_before_ha": forest + loss,
        "forest_after_ha": forest + gain,
        "non_forest_before_ha": non_forest + gain,
        "non_forest_after_ha": non_forest + loss,
        "loss_percent": _divide(100 * loss, forest + loss),
        "mean_interval_years": _divide(weighted_years, loss),
        "loss_ha_per_year": per_year,
        "loss_percent_per_year": _divide(100 * per_year, forest + loss),
        **edges,
        "edge_increase_percent": _divide(100 * (after - before), before),
    }


def _year_table(totals: _Totals) -> pd.DataFrame:
    spans = sorted({figure.step for figure in totals.sums if figure.table == "year"}, key=lambda span: span[::-1])
    rows = [
        {
            "years": f"{first} to {last}" if first < last else str(last),
            "last_forest_year": first,
            "first_cleared_year": last,
        }
        | totals.columns("year", (first, last), "loss_ha")
        for first, last in spans
    ]
    if not rows:
        return pd.DataFrame(index=np.arange(0), columns=["years", "last_forest_year", "first_cleared_year", "loss_ha"])
    return _stacked(rows).query("loss_ha > 0")


def _warnings(cube: xr.Dataset, status: list[str], since: np.datetime64 | None) -> list[str]:
    found = unit_warnings(cube)
    first, last = epoch_days(cube, "start")[0], epoch_days(cube, "end")[-1]
    if since is not None and not first <= since < last:
        found.append(f"The cube covers {first} to {last}, so it has no view on one side of {since}. See unchecked_ha.")
    consequences = {
        "outside": "Zones wholly or partly outside the cube: {}. Only the part inside is measured.",
        "swapped": "Zones that fit the cube only when longitude and latitude are swapped: {}. Put longitude first.",
        "overlaps": "Zones that overlap: {}. Their hectares do not add up to a total.",
        "smaller than a pixel": "Zones smaller than a pixel: {}. They take the class of the pixels under them.",
    }
    for note, consequence in consequences.items():
        if count := sum(note in text for text in status if not text.startswith(NOT_MEASURED)):
            found.append(consequence.format(f"{count:,} of {len(status):,}"))
    return found


def _unseen_warnings(zones: pd.DataFrame) -> list[str]:
    """A loss of 0 must not pass for a clean record where land went unseen."""
    if "loss_ha" not in zones or not (count := ((zones["loss_ha"] == 0) & (zones["unchecked_ha"] > 0)).sum()):
        return []
    return [f"Zones with no mapped loss that were not fully seen: {count:,} of {len(zones):,}. See unchecked_ha."]


def _stacked(steps_columns: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.concat(map(pd.DataFrame, steps_columns)).sort_index(kind="stable")


def _divide(part: Column, whole: Column) -> Column:
    return np.divide(part, whole, out=np.full_like(part, np.nan), where=whole > 0)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return as_records(table.round(6))
