"""Finding a cube's alerts, and how much of each zone went unseen."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from canopycube.analysis.alerts import patches
from canopycube.analysis.alerts.baseline import Baseline, find_baseline
from canopycube.analysis.alerts.pixels import SAME_CLEARING_DAYS, WindowNews, alerted_pixels, survey
from canopycube.analysis.spans import Spans
from canopycube.analysis.stored import StoredPart, stored_part_of, unit_warnings
from canopycube.analysis.windows import all_windows, grid_of, map_windows, require, window_edges
from canopycube.analysis.zones import as_zones, place_zones, reading_warnings
from canopycube.cube.repository import open_repository
from canopycube.cube.versions import VersionChoice
from canopycube.errors import InputError
from canopycube.geo.boxes import Box
from canopycube.io.spreadsheets import as_records

# Alerted pixels are joined into patches in one process, which this many take about 3 GB of.
MAX_PIXELS = 10_000_000


@dataclass(frozen=True)
class Alerts:
    """`table` has a row for each alert, newest first, and `zones` one for each zone."""

    table: pd.DataFrame
    zones: pd.DataFrame
    baseline: Baseline
    warnings: list[str]

    def about(self) -> dict[str, Any]:
        """Plain values for JSON: all but the alerts themselves."""
        by_status = {status: self.table["area_ha"][self.table["status"] == status] for status in patches.STATUSES}
        return {
            "version": self.baseline.current.tag,
            "since": self.baseline.describe(),
            "unseen_after": self.baseline.seen_after and str(self.baseline.seen_after),
            "totals": {
                name: {"alerts": len(ha), "area_ha": round(float(ha.sum()), 6)} for name, ha in by_status.items()
            },
            "zones": as_records(self.zones),
            "warnings": self.warnings,
        }


def find_alerts(
    cube: xr.Dataset,
    since: VersionChoice = None,
    zones: Any = None,
    *,
    id_field: str | None = None,
    min_area: float = 0,
) -> Alerts:
    """Compare a cube, as it was opened or clipped, with what was known at a version or on a day."""
    if not min_area >= 0:
        raise InputError(f"The least area of an alert is {min_area}. Give hectares from 0.")
    stored_part = _stored_part(cube)
    baseline = find_baseline(open_repository(stored_part.source), stored_part.version, since)
    grid, windows = grid_of(cube), all_windows(cube)
    features = [] if zones is None else as_zones(zones)
    names, placement = place_zones(features, id_field, grid, cube.attrs.get("title", "cube"))
    work = zip(windows, _spans_by_window(cube, placement.spans))
    news = list(map_windows(cube, partial(survey, baseline, grid), work))
    _refuse_too_many(sum(found.changed for found in news))
    earliest = {box: found.earliest for box, found in zip(windows, news) if found.changed}
    pixels = _pixels_of_news(cube, baseline, earliest)

    shown, corner = patches.shown_pixels(pixels), stored_part.corner_yx
    table = patches.describe_patches(pixels)
    table.insert(0, "id", patches.patch_ids(pixels, corner))
    absorbed = patches.absorbed_ids(pixels, baseline.earlier.number, corner) if baseline.earlier else {}
    zone_of = patches.patch_zones(shown, placement.spans, names) if features else {}
    for name, by_patch in (("absorbed", absorbed), ("zone", zone_of)):
        table[name] = pd.Series([by_patch.get(patch) for patch in table.index], table.index, object)
    table = table.join(patches.patch_places(shown, grid))
    table = table.sort_values(["first_seen", "area_ha", "id"], ascending=[False, False, True])
    table = table[table["area_ha"] >= min_area].reset_index(drop=True)
    table.attrs["crs"] = str(grid.crs)

    zone_table = _zone_table(names, news)
    return Alerts(table, zone_table, baseline, _warnings(cube, baseline, zone_table) + reading_warnings(features))


def _stored_part(cube: xr.Dataset) -> StoredPart:
    if "alert_status" not in cube:
        require(cube, ("loss_after", "loss_by", "loss_year"), "Finding alerts")
    if (stored_part := stored_part_of(cube)) is None:
        raise InputError(
            "Alerts compare a cube with its earlier versions, and this Dataset's values are no longer the stored ones. "
            "Use it as canopycube.open or clip returned it."
        )
    return stored_part


def _spans_by_window(cube: xr.Dataset, spans: Spans) -> list[Spans]:
    """The spans in each of `all_windows`, which may be none."""
    parts = list(spans.by_window(window_edges(cube, "y"), window_edges(cube, "x")))
    homes = _window_numbers(cube, [part.box.top for part in parts], [part.box.left for part in parts])
    by_number = dict(zip(homes.tolist(), parts))
    return [by_number.get(number, spans[np.arange(0)]) for number in range(len(all_windows(cube)))]


def _window_numbers(cube: xr.Dataset, rows: Any, cols: Any) -> np.ndarray:
    """The position in `all_windows` of the window that holds each pixel, or that is nearest to it."""
    row_edges, col_edges = (window_edges(cube, dim)[1:-1] for dim in "yx")
    return np.searchsorted(row_edges, rows, "right") * (len(col_edges) + 1) + np.searchsorted(col_edges, cols, "right")


def _pixels_of_news(cube: xr.Dataset, baseline: Baseline, earliest: dict[Box, float]) -> pd.DataFrame:
    """The pixels of every patch with news. `earliest` is the first day of the changed pixels in each window.

    A patch may reach into other windows and further back, so those are read until it is whole.
    """
    read, windows = partial(alerted_pixels, baseline, grid_of(cube)), all_windows(cube)
    tables: dict[Box, pd.DataFrame] = {}
    read_from: dict[Box, float] = {}
    # Without news, one window is still read from no day, which gives the table its columns.
    due, reach = earliest or {windows[0]: np.inf}, 2 * SAME_CLEARING_DAYS
    while due:
        work = {box: day - reach for box, day in due.items()}
        for box, table in zip(work, map_windows(cube, read, work.items(), large_results=True)):
            tables[box] = table
            _refuse_too_many(sum(map(len, tables.values())))
        read_from |= work
        pixels = patches.with_news(patches.with_patches(pd.concat(tables.values())))
        touched = {windows[number]: day for number, day in _earliest_beside(cube, pixels).items()}
        due = {box: day for box, day in touched.items() if day - SAME_CLEARING_DAYS < read_from.get(box, np.inf)}
        reach *= 2
    return pixels


def _earliest_beside(cube: xr.Dataset, pixels: pd.DataFrame) -> pd.Series:
    """By window's number, the earliest day of the pixels that lie in it or touch it."""
    days = [
        pixels["day"].groupby(_window_numbers(cube, pixels["row"] + down, pixels["col"] + across)).min()
        for down, across in product((-1, 1), repeat=2)
    ]
    return pd.concat(days).groupby(level=0).min()


def _refuse_too_many(pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise InputError(
            f"These alerts hold over {MAX_PIXELS:,} pixels. Ask for those since a later version or day, "
            "or use `canopycube patches` for all of a cube's loss."
        )


def _zone_table(names: list[str], news: list[WindowNews]) -> pd.DataFrame:
    sums = pd.concat(found.zones for found in news).groupby(level=0).sum()
    sums = sums.reindex(range(len(names)), columns=["area_ha", "new_ha", "unseen_ha"], fill_value=0.0)
    # A zone that the cube does not cover has no answer, which is not the same as no loss.
    sums.loc[sums["area_ha"] == 0, ["new_ha", "unseen_ha"]] = np.nan
    sums["unseen_percent"] = 100 * sums["unseen_ha"] / sums["area_ha"]
    sums.insert(0, "zone", names)
    return sums.round(6)


def _warnings(cube: xr.Dataset, baseline: Baseline, zones: pd.DataFrame) -> list[str]:
    found, earlier = unit_warnings(cube), baseline.earlier
    if earlier and earlier.summary.get("algorithm") != baseline.current.summary.get("algorithm"):
        found.append(
            f"The method has changed since {earlier.tag}, so some alerts may come from that, not from the land."
        )
    if outside := int((zones["area_ha"] == 0).sum()):
        found.append(f"Zones outside the cube: {outside:,} of {len(zones):,}. Nothing is known of them.")
    return found
