"""How well a cube's variables tell the user's labelled areas apart (Hirschmugl et al. 2008, 6.4)."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.spans import Spans
from canopycube.analysis.stats.degradation import MEAN_VARIABLES
from canopycube.analysis.windows import Window, choose_step, grid_of, map_windows, require, window_edges
from canopycube.analysis.zones import as_features, place, zone_names
from canopycube.errors import InputError
from canopycube.sources.scene import BANDS
from canopykernels.timeline.degradation import separability

MAX_CLASSES = 30
MIN_PIXELS, MAX_PIXELS = 10, 10_000_000


def separability_table(
    cube: xr.Dataset, areas: Any, field: str, variables: Sequence[str] | str | None, epoch: str | None
) -> pd.DataFrame:
    """One row for each pair of classes and each variable, and one for all the variables together."""
    given = [variables] if isinstance(variables, str) else variables
    names = list(dict.fromkeys(given or (MEAN_VARIABLES if "mndfi" in cube else BANDS)))
    require(cube, names, "Separability")
    if stray := [name for name in names if "epoch" not in cube[name].coords or cube[name].dtype.kind == "M"]:
        raise InputError(f"{stray[0]} is not a number for each epoch. Choose variables such as mndfi or nir.")
    step = choose_step(cube, "epoch", epoch)
    features = as_features(areas)
    members: dict[str, list[shapely.Geometry]] = {}
    for label, feature in zip(zone_names(features, field), features):
        members.setdefault(label.strip().casefold(), []).append(feature.geometry)
    if not 2 <= len(members) <= MAX_CLASSES:
        raise InputError(f"Separability needs 2 to {MAX_CLASSES} classes, and {field!r} has {len(members)}. Check it.")
    pixels = {label: _pixels(cube, label, shapes, names, step) for label, shapes in members.items()}
    choices = {name: [index] for index, name in enumerate(names)} | {" + ".join(names): list(range(len(names)))}
    return pd.DataFrame(
        {"first": first, "second": second, "variables": title}
        | {"first_pixels": pixels[first].shape[1], "second_pixels": pixels[second].shape[1]}
        | separability(pixels[first][rows], pixels[second][rows])._asdict()
        for first, second in combinations(pixels, 2)
        for title, rows in choices.items()
    )


def _pixels(cube: xr.Dataset, label: str, shapes: list[shapely.Geometry], names: list[str], epoch: str) -> NDArray:
    spans = place(shapes, grid_of(cube)).spans
    if (count := int(spans.pixels(len(shapes)).sum())) > MAX_PIXELS:
        raise InputError(f"Class {label!r} covers {count:,} pixels, past the limit of {MAX_PIXELS:,}. Use less of it.")
    parts = spans.by_window(window_edges(cube, "y"), window_edges(cube, "x"))
    tables = map_windows(cube, partial(_read, names, epoch), ((part.box, part) for part in parts))
    table = np.concatenate([np.empty((len(names), 0)), *tables], axis=1)
    if table.shape[1] < MIN_PIXELS:
        raise InputError(
            f"Class {label!r} has {table.shape[1]} pixels with {', '.join(names)} in epoch {epoch}, and needs "
            f"{MIN_PIXELS}. Draw larger areas inside the cube, or choose other variables."
        )
    return table


def _read(names: list[str], epoch: str, window: Window, spans: Spans) -> NDArray[np.float32]:
    inside = spans.depth(window.box) > 0
    table = np.stack([window.read(name, epoch)[inside] for name in names])
    return table[:, ~np.isnan(table).any(axis=0)]
