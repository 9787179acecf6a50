"""From a plot's figures to its result, and the reason in words."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from canopycube.analysis.windows import epoch_days, grid_of
from canopycube.analysis.zones import fits_when_swapped
from canopycube.plots.measuring import measure
from canopycube.plots.request import Request

LOSS, UNDETERMINED, NOT_CHECKED, NO_LOSS = RESULTS = ("loss", "undetermined", "not checked", "no loss seen")
# The tolerance is never more than this share of a plot, which is Whisp's threshold for its indicators.
TOLERATED_SHARE = 0.1
# Less than this is an error of rounding, or of an edge that bends when it is projected. A speck of a plot has
# a smaller limit, so that all of it is never negligible.
_NEGLIGIBLE_HA, _NEGLIGIBLE_SHARE = 5e-4, 1e-5
PROVISIONAL = "this is provisional until later views confirm it"
IN_WATER = "most of it is open water, so check its coordinates"
_ACROSS = "was lost between a view before the cut-off and one after it"
_FIGURES = (
    *("forest_at_cutoff_ha", "loss_after_ha", "loss_inside_ha", "loss_edge_ha", "loss_provisional_ha"),
    *("loss_undetermined_ha", "loss_before_ha", "looks_cleared_ha", "unchecked_ha", "not_seen_lately_ha"),
)
_IN_DOUBT = ("loss_after_ha", "loss_undetermined_ha", "looks_cleared_ha", "unchecked_ha", "not_seen_lately_ha")
_VIEWS = ("clear_views_before", "clear_views_after")
DATES = ("last_forest", "first_seen", "last_seen")


def judge(request: Request, cube: xr.Dataset) -> pd.DataFrame:
    """One row for each plot, in the file's order. A plot that is not checked has no figures, rather than zeros."""
    shapes = request.shapes
    table = measure(cube, shapes.tolist(), np.datetime64(request.since))
    table["area_ha"] = np.where([plot.geometry.is_empty for plot in request.plots], np.nan, request.hectares())
    table["negligible_ha"] = np.minimum(_NEGLIGIBLE_HA, TOLERATED_SHARE**2 * table["area_ha"])
    outside = table["area_ha"] - table["measured_ha"]
    table["outside_ha"] = outside.where(outside > table["negligible_ha"] + _NEGLIGIBLE_SHARE * table["area_ha"], 0)
    table["unchecked_ha"] += table["outside_ha"]
    table["loss_inside_ha"] = table["loss_after_ha"] - table["loss_edge_ha"]
    table["tolerance_ha"] = np.minimum(TOLERATED_SHARE * table["area_ha"], max(request.tolerance_ha, _NEGLIGIBLE_HA))
    table["is_swapped"] = fits_when_swapped(shapes.tolist(), grid_of(cube))
    table["problem"] = [plot.problem or "" for plot in request.plots]
    gap = missing_side(cube, request)
    table[["result", "reason"]] = [_verdict(plot, gap) for plot in table.itertuples()]
    for name in ("last_forest", "first_seen"):
        table[name] = table[name].mask(table["result"] == LOSS, table[f"{name}_after"])
    figures = table[[*_FIGURES, *DATES, *_VIEWS]].where(table["result"] != NOT_CHECKED, axis=0)
    figures = figures.round(dict.fromkeys(_FIGURES, 4) | dict.fromkeys(_VIEWS, 1))
    for name in DATES:
        figures[name] = [None if pd.isna(day) else day.date() for day in figures[name]]
    head = {"id": request.ids, "result": table["result"], "reason": table["reason"]}
    is_water = table["water_ha"] > table["area_ha"] / 2
    notes = ["; ".join(filter(None, [own.note, IN_WATER * wet])) or None for own, wet in zip(request.plots, is_water)]
    return pd.DataFrame(head | {"area_ha": table["area_ha"].round(4)}).join(figures).assign(note=notes)


def by_urgency(results: pd.DataFrame) -> pd.DataFrame:
    """In the order of `RESULTS`, and within each, the most loss first."""
    lost = results["loss_after_ha"] + results["loss_undetermined_ha"] * (results["result"] != LOSS)
    return results.iloc[np.lexsort([-lost.fillna(0), results["result"].map(RESULTS.index)])]


def missing_side(cube: xr.Dataset, request: Request) -> str | None:
    """What is wrong with a cube whose epochs do not lie on both sides of the cut-off."""
    first, last = epoch_days(cube, "start")[0].item(), epoch_days(cube, "end")[-1].item()
    if first <= request.since < last:
        return None
    side = "before" if request.since < first else "after"
    return f"the epochs run from {first} to {last}, so no image is from {side} the cut-off"


def _verdict(plot: Any, gap: str | None) -> tuple[str, str]:
    if obstacle := plot.problem or _obstacle(plot):
        return NOT_CHECKED, obstacle
    if _is_lost(plot):
        reason = f"{_ha(plot.loss_after_ha)} of tree cover was lost after the cut-off"
        if plot.loss_after_ha - plot.loss_provisional_ha <= plot.tolerance_ha:
            reason += f"; {PROVISIONAL}"
        if plot.loss_undetermined_ha > plot.tolerance_ha:
            reason += f"; another {_ha(plot.loss_undetermined_ha)} {_ACROSS}"
        return LOSS, reason
    doubts = _doubts(plot)
    in_doubt = sum(getattr(plot, name) for name in _IN_DOUBT)
    if gap or plot.outside_ha or in_doubt > plot.tolerance_ha:
        return UNDETERMINED, "; ".join([gap, *doubts] if gap else doubts)
    if doubts:
        return NO_LOSS, f"within the tolerance: {'; '.join(doubts)}"
    if plot.forest_at_cutoff_ha > plot.negligible_ha:
        return NO_LOSS, f"its forest was still standing when last seen, on {plot.last_seen:%Y-%m-%d}"
    why = ", having been cleared before it" if plot.loss_before_ha > plot.tolerance_ha else ""
    return NO_LOSS, f"it had no tree cover at the cut-off{why}"


def _obstacle(plot: Any) -> str | None:
    if plot.is_swapped:
        return "it lies outside the cube, but fits when longitude and latitude are swapped"
    if not plot.measured_ha:
        return "it lies outside the cube"
    return None if plot.imaged_ha else "no scene shows it; check its coordinates"


def _is_lost(plot: Any) -> bool:
    """An edge pixel's loss may be the neighbour's. It counts with loss inside, or if it is half of the plot."""
    is_own = plot.loss_inside_ha > plot.negligible_ha or plot.loss_after_ha >= plot.area_ha / 2
    return plot.loss_after_ha > plot.tolerance_ha and is_own


def _doubts(plot: Any) -> list[str]:
    where = "inside it" if plot.loss_inside_ha > plot.negligible_ha else "in edge pixels alone, perhaps a neighbour's"
    doubts = {
        f"of loss after the cut-off lies {where}": plot.loss_after_ha,
        _ACROSS: plot.loss_undetermined_ha,
        "looked cleared in its last clear view, but is too narrow or faint to map as loss": plot.looks_cleared_ha,
        "had no view in the year up to the newest scene": plot.not_seen_lately_ha,
        "was not seen well enough, before the cut-off or lately": plot.unchecked_ha - plot.outside_ha,
        "lies outside the cube": plot.outside_ha,
    }
    largest_first = sorted(doubts.items(), key=lambda pair: -pair[1])
    return [f"{_ha(hectares)} {doubt}" for doubt, hectares in largest_first if hectares > plot.negligible_ha]


def _ha(hectares: float) -> str:
    return f"{hectares:,.2f} ha" if hectares >= 0.01 else f"{hectares:.1g} ha"
