"""Maps of a cube as matplotlib figures."""

import math

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from canopycube.analysis.maps.rendering import Layer, choose_layer
from canopycube.analysis.readers import steps
from canopycube.analysis.selection import clip
from canopycube.analysis.stored import stored_part_of
from canopycube.analysis.windows import choose_step, grid_of, require
from canopycube.cube.dataset import open_dataset
from canopycube.errors import InputError

MAX_PIXELS = 1600


def draw_map(cube: xr.Dataset, ax: Axes, name: str | None, *, epoch: str | None, period: str | None) -> None:
    """Draw a layer with its legend, in the coordinates of the cube's CRS."""
    layer = choose_layer(name or _default_layer(cube, epoch, period))
    require(cube, layer.variables, f"The map {layer.title!r}")
    asked = {"epoch": epoch, "period": period}
    if stray := [axis for axis, step in asked.items() if step is not None and axis != layer.axis]:
        raise InputError(f"The map {layer.title!r} is not drawn by {stray[0]}. Leave {stray[0]} out.")
    step = choose_step(cube, layer.axis, asked[layer.axis]) if layer.axis else None
    shown = _thinned(cube, layer)
    grid = grid_of(shown)
    (left, top), (right, bottom) = grid.transform * (0, 0), grid.transform * grid.shape.xy
    ax.imshow(layer.render(shown, step), extent=(left, right, bottom, top))
    ax.set_title(f"{layer.title}, {step}" if step else layer.title, loc="left", parse_math=False)
    _label_axes(ax, cube)
    legend = layer.legend(cube)
    patches = [Patch(facecolor=colour, edgecolor="#666", linewidth=0.5, label=text) for text, colour in legend.items()]
    columns = math.ceil(len(patches) / 22)
    ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, ncols=columns)


def _default_layer(cube: xr.Dataset, epoch: str | None, period: str | None) -> str:
    periods = len(steps(cube, "period"))
    if epoch is not None or (period is None and not periods):
        return next((name for name in ("tree_cover", "forest_fraction", "land_cover") if name in cube), "cover")
    return "change" if period is not None or periods == 1 else "loss_year"


def _thinned(cube: xr.Dataset, layer: Layer) -> xr.Dataset:
    """At most `MAX_PIXELS` a side: from an overview if the pixels are as stored, else by skipping pixels."""
    stored_part = stored_part_of(cube)
    factors = [factor for factor in cube.attrs.get("overview_factors", []) if _side(cube) / factor >= MAX_PIXELS / 3]
    if stored_part and factors and _side(cube) > MAX_PIXELS:
        overview = open_dataset(stored_part.source, stored_part.version, overview=max(factors))
        if all(name in overview for name in layer.variables):
            try:
                for region in stored_part.regions:
                    overview = clip(overview, region)
                cube = overview
            except InputError:
                pass  # Clips that barely meet may share no pixel of an overview.
    stride = math.ceil(_side(cube) / MAX_PIXELS)
    return cube.isel({dim: slice(None, None, stride if cube.sizes[dim] > stride else 1) for dim in "yx"})


def _side(cube: xr.Dataset) -> int:
    return max(cube.sizes["y"], cube.sizes["x"])


def _label_axes(ax: Axes, cube: xr.Dataset) -> None:
    crs = grid_of(cube).crs
    assert crs is not None
    if crs.projected:
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5))
            axis.set_major_formatter(FuncFormatter(lambda metres, _: f"{metres / 1000:.10g}"))
        ax.set_xlabel(f"km, {crs.proj.name}", color="#555", fontsize="small")
    ax.tick_params(labelsize="small", colors="#555")
