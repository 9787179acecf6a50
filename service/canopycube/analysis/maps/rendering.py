"""The map layers: which variables each is drawn from, how it is painted, and its legend."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, to_hex
from numpy.typing import NDArray

from canopycube.analysis.maps.colours import (
    CHANGE_COLOURS,
    FOREST,
    GRAVE_LOSS,
    LOSS,
    NO_LOSS,
    NON_FOREST,
    REGROWTH,
    UNOBSERVED,
    WATER,
    Image,
    as_bytes,
    coloured,
    loss_years,
)
from canopycube.analysis.readers import steps
from canopycube.analysis.stored import has_all_epochs
from canopycube.cube.degradation import FRACTIONS, Degradation
from canopycube.cube.modis import LandCover
from canopycube.cube.schema import (
    ENOUGH_EVIDENCE,
    FALSE_COLOUR_BANDS,
    FOREST_LIKELIHOOD,
    Change,
    ForestKind,
    LossStatus,
    Quality,
)
from canopycube.errors import InputError

_STATUS_COLOURS = {LossStatus.CONFIRMED: GRAVE_LOSS, LossStatus.PROVISIONAL: LOSS, LossStatus.NONE: NO_LOSS}
# For each variable of classes, in the order of its legend.
CLASS_COLOURS: dict[str, Mapping[Any, str]] = {
    "change": CHANGE_COLOURS,
    "forest_kind": {ForestKind.UNDISTURBED: FOREST, ForestKind.REGROWTH: REGROWTH, ForestKind.NONE: NON_FOREST},
    "lost_forest": {ForestKind.UNDISTURBED: GRAVE_LOSS, ForestKind.REGROWTH: LOSS, ForestKind.NONE: NO_LOSS},
    "loss_status": _STATUS_COLOURS,
    "alert_status": _STATUS_COLOURS,
    "degradation": {
        Degradation.UNCHANGED_FOREST: FOREST,
        Degradation.DEGRADED: "#ff7f2a",
        Degradation.REGENERATED: "#b48cff",
        Degradation.OUTSIDE_STANDING_FOREST: NON_FOREST,
        Degradation.UNOBSERVED: UNOBSERVED,
    },
    "land_cover": dict(zip(LandCover, (FOREST, "#5fa463", "#bccb7d", NON_FOREST, "#cc79a7", WATER))),
    "quality": {level: to_hex(colormaps["cividis"](index / 3)) for index, level in enumerate(Quality)},
    "water": {0: NON_FOREST, 1: WATER},
}
# In percent, as red, green and blue. Soil is stretched most, because logging bares little of a pixel.
_FULL_FRACTIONS = {"soil_fraction": 30, "vegetation_fraction": 70, "shade_fraction": 100}
_COVER = {"forest": FOREST, "non-forest": NON_FOREST, "water": WATER, "unobserved": UNOBSERVED}
_COVER_VARIABLES = ("forest_likelihood", "water")
_KINDS = {
    "undisturbed forest": FOREST,
    "regrowth": REGROWTH,
    "non-forest": NON_FOREST,
    "water": WATER,
    "unobserved": UNOBSERVED,
}
# Maps of loss draw all else pale: forest, other land, and what was not seen.
_PALE = ("#c3d6cb", "#faf8f0", "#b4b4b4")
_BACKDROP = dict(zip(("forest, no loss seen", "not forest at first", "unobserved at first"), _PALE))
# Where each class of evidence starts, in clear views.
_EVIDENCE_STEPS = (ENOUGH_EVIDENCE, 2, 5)
_EVIDENCE = {
    "too little for change": UNOBSERVED,
    "under 2 clear views": "#f0e442",
    "2 to 5": "#56b4e9",
    "5 or more": "#08306b",
}
_OTHER_YEARS = "#000000"
# One stretch for every image, so that two epochs can be compared by eye.
_FULL_REFLECTANCE = dict(zip(FALSE_COLOUR_BANDS, (0.40, 0.50, 0.25)))
_TYPICAL_REFLECTANCE = {
    "forest": (0.13, 0.30, 0.025),
    "pasture": (0.25, 0.30, 0.07),
    "bare soil": (0.33, 0.24, 0.16),
    "water": (0.02, 0.04, 0.05),
}
# Either has a value on every pixel of the region, and so tells a gap in a map from the land around it.
_REGION_MARKERS = ("clear_count", "loss_year")

Pixels = Mapping[str, NDArray]


@dataclass(frozen=True)
class Layer:
    """A kind of map.

    `paint(pixels, cube)` turns the decoded `variables` of one epoch or period, each of shape (y, x), into RGBA of
    shape (y, x, 4), clear where there is no data. `legend(cube)` gives each label's colour.
    """

    title: str
    axis: str | None
    variables: tuple[str, ...]
    paint: Callable[[Pixels, xr.Dataset], Image]
    legend: Callable[[xr.Dataset], dict[str, str]]

    def render(self, cube: xr.Dataset, step: str | None) -> Image:
        """Load and paint every pixel of `cube`. Parts of the region that have no data are grey.

        A layer that is not drawn by epoch sees the first epoch of any variable that has epochs.
        """
        region = [name for name in _REGION_MARKERS if name in cube][:1]
        chosen = cube[list({*self.variables, *region})]
        places = {"epoch": 0} | ({self.axis: steps(cube, self.axis).index(str(step))} if self.axis else {})
        loaded = chosen.isel(places, missing_dims="ignore").transpose("y", "x").compute()
        image = self.paint({name: loaded[name].to_numpy() for name in self.variables}, cube)
        for name in region:
            image[(image[..., 3] == 0) & loaded[name].notnull().to_numpy()] = as_bytes([UNOBSERVED])[0]
        return image


def class_label(name: str) -> str:
    return name.lower().replace("non_", "non-").replace("_", " ")


def choose_layer(name: str) -> Layer:
    key = name.lower().replace("-", "_").replace(" ", "_").replace("color", "colour")
    if key not in LAYERS:
        raise InputError(f"There is no map layer {name!r}. Choose from {', '.join(LAYERS)}.")
    return LAYERS[key]


def palette(variable: str, cube: xr.Dataset) -> dict[int, str] | None:
    """The colour of each stored value of a variable, or None if it has no natural colours."""
    if variable in CLASS_COLOURS:
        return {int(kind): colour for kind, colour in CLASS_COLOURS[variable].items()}
    if variable == "loss_year":
        return {0: NO_LOSS} | {year: colour for year, (_, colour) in loss_years(cube).items()}
    if cube[variable].attrs.get("units") == "percent":
        ends = [NON_FOREST, FOREST] if variable.startswith(("forest", "tree")) else ["#ffffff", "#5b2a00"]
        ramp = LinearSegmentedColormap.from_list(variable, ends)
        return {percent: to_hex(ramp(percent / 100)) for percent in range(101)}
    return None


def _paint_cover(pixels: Pixels, cube: xr.Dataset) -> Image:
    likelihood = pixels["forest_likelihood"]
    kind = np.select([likelihood >= FOREST_LIKELIHOOD, pixels["water"] == 1, likelihood >= 0], [0, 2, 1], -1)
    return coloured(kind, dict(enumerate(_COVER.values())))


def _paint_forest_kind(pixels: Pixels, cube: xr.Dataset) -> Image:
    image = _paint_cover(pixels, cube)
    image[pixels["forest_kind"] == ForestKind.REGROWTH] = as_bytes([REGROWTH])[0]
    return image


def _paint_evidence(pixels: Pixels, cube: xr.Dataset) -> Image:
    level = np.digitize(pixels["evidence"].round(2), _EVIDENCE_STEPS)
    return coloured(np.where(np.isnan(pixels["evidence"]), -1, level), dict(enumerate(_EVIDENCE.values())))


def _paint_loss_year(pixels: Pixels, cube: xr.Dataset) -> Image:
    years, likelihood = pixels["loss_year"], pixels["forest_likelihood"]
    first_cover = np.select([likelihood >= FOREST_LIKELIHOOD, likelihood >= 0], [0, 1], 2)
    backdrop = coloured(first_cover, dict(enumerate(_BACKDROP.values())))
    image = np.where((years == 0)[..., None], backdrop, coloured(years, palette("loss_year", cube) or {}))
    image[(years > 0) & (image[..., 3] == 0)] = as_bytes([_OTHER_YEARS])[0]
    return image


def _loss_year_legend(cube: xr.Dataset) -> dict[str, str]:
    # loss_year covers the whole cube even after the user has selected some of its epochs.
    others = {} if has_all_epochs(cube) else {"other years": _OTHER_YEARS}
    return dict(loss_years(cube).values()) | others | _BACKDROP


def false_colour(pixels: Pixels) -> Image:
    levels = np.stack([pixels[band] / full for band, full in _FULL_REFLECTANCE.items()], axis=-1)
    opaque = ~np.isnan(levels).all(axis=-1, keepdims=True)
    return (np.concatenate([np.nan_to_num(levels).clip(0, 1) ** 0.8, opaque], axis=-1) * 255).astype("uint8")


def _false_colour_legend(cube: xr.Dataset) -> dict[str, str]:
    swatches = false_colour(dict(zip(FALSE_COLOUR_BANDS, np.array([*_TYPICAL_REFLECTANCE.values()]).T)))
    return {name: to_hex(swatch / 255) for name, swatch in zip(_TYPICAL_REFLECTANCE, swatches)}


def _paint_fractions(pixels: Pixels, cube: xr.Dataset) -> Image:
    levels = np.stack([pixels[name] / full for name, full in _FULL_FRACTIONS.items()], axis=-1)
    return (np.concatenate([np.nan_to_num(levels).clip(0, 1), ~np.isnan(levels[..., :1])], axis=-1) * 255).astype(
        "uint8"
    )


def _paint_mndfi(pixels: Pixels, cube: xr.Dataset) -> Image:
    return colormaps["viridis_r"](pixels["mndfi"].clip(0, 1), bytes=True)


def _class_layer(variable: str, title: str, axis: str) -> Layer:
    """A map of one of the variables in CLASS_COLOURS."""
    colours = CLASS_COLOURS[variable]
    legend = {class_label(kind.name): colour for kind, colour in colours.items()} | {"unobserved": UNOBSERVED}
    return Layer(
        title, axis, (variable,), lambda pixels, cube: coloured(pixels[variable], colours), lambda cube: legend
    )


def _loss_layer(variable: str, title: str, label: str) -> Layer:
    """A period's loss by the classes of a variable that is 0 elsewhere. `change` tells no loss from no view."""
    colours = {kind: colour for kind, colour in CLASS_COLOURS[variable].items() if kind}

    def paint(pixels: Pixels, cube: xr.Dataset) -> Image:
        change = pixels["change"]
        is_forest = (change == Change.STABLE_FOREST) | (change == Change.GAIN)
        rest = np.select([is_forest, change > Change.UNOBSERVED, change == Change.UNOBSERVED], [0, 1, 2], -1)
        is_lost = pixels[variable] > 0
        return np.where(is_lost[..., None], coloured(pixels[variable], colours), coloured(rest, dict(enumerate(_PALE))))

    legend = {label.format(class_label(kind.name)): colour for kind, colour in colours.items()}
    legend |= dict(zip(("forest", "other land", "unobserved"), _PALE))
    return Layer(title, "period", (variable, "change"), paint, lambda cube: legend)


def _percent_layer(variable: str) -> Layer:
    def paint(pixels: Pixels, cube: xr.Dataset) -> Image:
        image = coloured(pixels[variable], palette(variable, cube) or {})
        image[pixels["water"] == 1] = as_bytes([WATER])[0]
        return image

    def legend(cube: xr.Dataset) -> dict[str, str]:
        ramp = palette(variable, cube) or {}
        return {f"{step} %": ramp[step] for step in range(100, -1, -25)} | {"water": WATER, "unobserved": UNOBSERVED}

    return Layer(class_label(variable).capitalize(), "epoch", (variable, "water"), paint, legend)


LAYERS = {
    "cover": Layer("Forest cover", "epoch", _COVER_VARIABLES, _paint_cover, lambda cube: _COVER),
    "change": _class_layer("change", "Forest change", "period"),
    "loss_year": Layer(
        "Loss by the year first seen cleared",
        None,
        ("loss_year", "forest_likelihood"),
        _paint_loss_year,
        _loss_year_legend,
    ),
    "false_colour": Layer(
        "False colour (SWIR, NIR, red)",
        "epoch",
        FALSE_COLOUR_BANDS,
        lambda pixels, cube: false_colour(pixels),
        _false_colour_legend,
    ),
    "forest_kind": Layer(
        "Kind of forest", "epoch", ("forest_kind", *_COVER_VARIABLES), _paint_forest_kind, lambda cube: _KINDS
    ),
    "loss_status": _loss_layer("loss_status", "Loss, confirmed or provisional", "{} loss"),
    "lost_forest": _loss_layer("lost_forest", "Loss by kind of forest", "loss of {} forest"),
    "evidence": Layer("How well the land was seen", "epoch", ("evidence",), _paint_evidence, lambda cube: _EVIDENCE),
    "degradation": _class_layer("degradation", "Degradation and regeneration", "period"),
    "fractions": Layer(
        "Soil, vegetation and shade",
        "epoch",
        FRACTIONS,
        _paint_fractions,
        lambda cube: {"soil": "#ff0000", "vegetation": "#00ff00", "shade": "#0000ff"},
    ),
    "mndfi": Layer(
        "Modified NDFI",
        "epoch",
        ("mndfi",),
        _paint_mndfi,
        lambda cube: {f"{v:g}" if v else "0 or less": to_hex(colormaps["viridis_r"](v)) for v in np.linspace(1, 0, 5)},
    ),
    "tree_cover": _percent_layer("tree_cover"),
    "land_cover": _class_layer("land_cover", "Land cover", "epoch"),
    "forest_fraction": _percent_layer("forest_fraction"),
}
