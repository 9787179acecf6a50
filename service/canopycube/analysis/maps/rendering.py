"""The map layers: which variables each is drawn from, its colours and its legend.

Class colours stay apart under each kind of colour blindness, and years run from dark to light.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, to_hex, to_rgba_array
from numpy.typing import NDArray

from canopycube.analysis.readers import steps
from canopycube.analysis.stored import has_all_epochs
from canopycube.analysis.windows import epoch_days
from canopycube.cube.degradation import FRACTIONS, Degradation
from canopycube.cube.modis import LandCover
from canopycube.cube.schema import FOREST_LIKELIHOOD, Change, Quality
from canopycube.errors import InputError

FOREST, NON_FOREST, WATER, UNOBSERVED, NO_LOSS = "#00573f", "#ede6cf", "#56b4e9", "#8c8c8c", "#e3e8e3"
CHANGE_COLOURS = {
    Change.STABLE_FOREST: FOREST,
    Change.STABLE_NON_FOREST: NON_FOREST,
    Change.LOSS: "#e69f00",
    Change.GAIN: "#8a2be2",
    Change.WATER: WATER,
    Change.UNOBSERVED: UNOBSERVED,
}
_DEGRADATION_COLOURS = {
    Degradation.UNCHANGED_FOREST: FOREST,
    Degradation.DEGRADED: "#ff7f2a",
    Degradation.REGENERATED: "#b48cff",
    Degradation.OUTSIDE_STANDING_FOREST: NON_FOREST,
    Degradation.UNOBSERVED: UNOBSERVED,
}
# In percent, as red, green and blue. Soil is stretched most, because logging bares little of a pixel.
_FULL_FRACTIONS = {"soil_fraction": 30, "vegetation_fraction": 70, "shade_fraction": 100}
_LAND_COVER = dict(zip(LandCover, (FOREST, "#5fa463", "#bccb7d", NON_FOREST, "#cc79a7", WATER)))
_COVER = {"forest": FOREST, "non-forest": NON_FOREST, "water": WATER, "unobserved": UNOBSERVED}
_BACKDROP = {"forest, no loss seen": "#c3d6cb", "not forest at first": "#faf8f0", "unobserved at first": "#b4b4b4"}
_OTHER_YEARS = "#000000"
# One stretch for every image, so that two epochs can be compared by eye.
_FULL_REFLECTANCE = {"swir1": 0.40, "nir": 0.50, "red": 0.25}
FALSE_COLOUR_BANDS = tuple(_FULL_REFLECTANCE)
_TYPICAL_REFLECTANCE = {
    "forest": (0.13, 0.30, 0.025),
    "pasture": (0.25, 0.30, 0.07),
    "bare soil": (0.33, 0.24, 0.16),
    "water": (0.02, 0.04, 0.05),
}
# Either has a value on every pixel of the region, and so tells a gap in a map from the land around it.
_REGION_MARKERS = ("clear_count", "loss_year")

Pixels = Mapping[str, NDArray]
Image = NDArray[np.uint8]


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
    if variable == "change":
        return {int(kind): colour for kind, colour in CHANGE_COLOURS.items()}
    if variable == "degradation":
        return {int(kind): colour for kind, colour in _DEGRADATION_COLOURS.items()}
    if variable == "loss_year":
        return {0: NO_LOSS} | {year: colour for year, (_, colour) in _loss_years(cube).items()}
    if variable == "land_cover":
        return {int(kind): colour for kind, colour in _LAND_COVER.items()}
    if variable == "water":
        return {0: NON_FOREST, 1: WATER}
    if variable == "quality":
        return {int(level): to_hex(colormaps["cividis"](index / 3)) for index, level in enumerate(Quality)}
    if cube[variable].attrs.get("units") == "percent":
        ends = [NON_FOREST, FOREST] if variable.startswith(("forest", "tree")) else ["#ffffff", "#5b2a00"]
        ramp = LinearSegmentedColormap.from_list(variable, ends)
        return {percent: to_hex(ramp(percent / 100)) for percent in range(101)}
    return None


def as_bytes(colours: list[str]) -> Image:
    return (to_rgba_array(colours) * 255).round().astype("uint8")


def _coloured(values: NDArray, colours: Mapping[int, str]) -> Image:
    table = np.zeros((max(colours) + 2, 4), "uint8")
    table[list(colours)] = as_bytes(list(colours.values()))
    return table[np.where((values >= 0) & (values <= max(colours)), values, -1).astype("int32")]


def _loss_years(cube: xr.Dataset) -> dict[int, tuple[str, str]]:
    """A label and a colour for each year in which loss can first be seen.

    A label spans the gap before its epoch. After the first period, cloud can make a pixel's gap longer than that.
    """
    starts, ends = epoch_days(cube, "start").tolist(), epoch_days(cube, "end").tolist()
    # A selection may have left out earlier epochs.
    first = starts[0] if has_all_epochs(cube) else None
    labels: dict[int, str] = {}
    for earlier, start, end in zip(starts, starts[1:], ends[1:]):
        for year in range(start.year, end.year + 1):
            span = f"{earlier.year} to {year}" if earlier.year < year else str(year)
            labels.setdefault(year, span if earlier == first else f"{span}, or hidden longer")
    shades = np.linspace(0.05, 0.8, len(labels)) if len(labels) > 1 else [0.45]
    return {year: (label, to_hex(colormaps["plasma"](shade))) for (year, label), shade in zip(labels.items(), shades)}


def _paint_cover(pixels: Pixels, cube: xr.Dataset) -> Image:
    likelihood = pixels["forest_likelihood"]
    kind = np.select([likelihood >= FOREST_LIKELIHOOD, pixels["water"] == 1, likelihood >= 0], [0, 2, 1], -1)
    return _coloured(kind, dict(enumerate(_COVER.values())))


def _paint_loss_year(pixels: Pixels, cube: xr.Dataset) -> Image:
    years, likelihood = pixels["loss_year"], pixels["forest_likelihood"]
    first_cover = np.select([likelihood >= FOREST_LIKELIHOOD, likelihood >= 0], [0, 1], 2)
    backdrop = _coloured(first_cover, dict(enumerate(_BACKDROP.values())))
    image = np.where((years == 0)[..., None], backdrop, _coloured(years, palette("loss_year", cube) or {}))
    image[(years > 0) & (image[..., 3] == 0)] = as_bytes([_OTHER_YEARS])[0]
    return image


def _loss_year_legend(cube: xr.Dataset) -> dict[str, str]:
    # loss_year covers the whole cube even after the user has selected some of its epochs.
    others = {} if has_all_epochs(cube) else {"other years": _OTHER_YEARS}
    return dict(_loss_years(cube).values()) | others | _BACKDROP


def false_colour(pixels: Pixels) -> Image:
    levels = np.stack([pixels[band] / full for band, full in _FULL_REFLECTANCE.items()], axis=-1)
    opaque = ~np.isnan(levels).all(axis=-1, keepdims=True)
    return (np.concatenate([np.nan_to_num(levels).clip(0, 1) ** 0.8, opaque], axis=-1) * 255).astype("uint8")


def _false_colour_legend(cube: xr.Dataset) -> dict[str, str]:
    swatches = false_colour(dict(zip(FALSE_COLOUR_BANDS, np.array([*_TYPICAL_REFLECTANCE.values()]).T)))
    return {name: to_hex(swatch / 255) for name, swatch in zip(_TYPICAL_REFLECTANCE, swatches)}


def _paint_change(pixels: Pixels, cube: xr.Dataset) -> Image:
    return _coloured(pixels["change"], palette("change", cube) or {})


def _paint_degradation(pixels: Pixels, cube: xr.Dataset) -> Image:
    return _coloured(pixels["degradation"], palette("degradation", cube) or {})


def _paint_fractions(pixels: Pixels, cube: xr.Dataset) -> Image:
    levels = np.stack([pixels[name] / full for name, full in _FULL_FRACTIONS.items()], axis=-1)
    return (np.concatenate([np.nan_to_num(levels).clip(0, 1), ~np.isnan(levels[..., :1])], axis=-1) * 255).astype(
        "uint8"
    )


def _paint_mndfi(pixels: Pixels, cube: xr.Dataset) -> Image:
    return colormaps["viridis_r"](pixels["mndfi"].clip(0, 1), bytes=True)


def _percent_layer(variable: str) -> Layer:
    def paint(pixels: Pixels, cube: xr.Dataset) -> Image:
        image = _coloured(pixels[variable], palette(variable, cube) or {})
        image[pixels["water"] == 1] = as_bytes([WATER])[0]
        return image

    def legend(cube: xr.Dataset) -> dict[str, str]:
        ramp = palette(variable, cube) or {}
        return {f"{step} %": ramp[step] for step in range(100, -1, -25)} | {"water": WATER, "unobserved": UNOBSERVED}

    return Layer(class_label(variable).capitalize(), "epoch", (variable, "water"), paint, legend)


LAYERS = {
    "cover": Layer("Forest cover", "epoch", ("forest_likelihood", "water"), _paint_cover, lambda cube: _COVER),
    "change": Layer(
        "Forest change",
        "period",
        ("change",),
        _paint_change,
        lambda cube: {class_label(kind.name): colour for kind, colour in CHANGE_COLOURS.items()},
    ),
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
    "degradation": Layer(
        "Degradation and regeneration",
        "period",
        ("degradation",),
        _paint_degradation,
        lambda cube: {class_label(kind.name): colour for kind, colour in _DEGRADATION_COLOURS.items()},
    ),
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
    "land_cover": Layer(
        "Land cover",
        "epoch",
        ("land_cover",),
        lambda pixels, cube: _coloured(pixels["land_cover"], palette("land_cover", cube) or {}),
        lambda cube: (
            {class_label(kind.name): colour for kind, colour in _LAND_COVER.items()} | {"unobserved": UNOBSERVED}
        ),
    ),
    "forest_fraction": _percent_layer("forest_fraction"),
}
