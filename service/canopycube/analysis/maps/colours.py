"""The colours that maps, charts and exported files share.

Class colours stay apart under each kind of colour blindness, and years run from dark to light.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgba_array
from numpy.typing import NDArray

from canopycube.analysis.stored import has_all_epochs
from canopycube.analysis.windows import epoch_days
from canopycube.cube.schema import Change

FOREST, NON_FOREST, WATER, UNOBSERVED, NO_LOSS = "#00573f", "#ede6cf", "#56b4e9", "#8c8c8c", "#e3e8e3"
LOSS, GAIN, GRAVE_LOSS, REGROWTH = "#e69f00", "#8a2be2", "#a3261b", "#8fc46b"
ALERT_COLOURS = {"provisional": LOSS, "confirmed": GRAVE_LOSS, "withdrawn": UNOBSERVED}
CHANGE_COLOURS = {
    Change.STABLE_FOREST: FOREST,
    Change.STABLE_NON_FOREST: NON_FOREST,
    Change.LOSS: LOSS,
    Change.GAIN: GAIN,
    Change.WATER: WATER,
    Change.UNOBSERVED: UNOBSERVED,
}

Image = NDArray[np.uint8]


def as_bytes(colours: list[str]) -> Image:
    return (to_rgba_array(colours) * 255).round().astype("uint8")


def coloured(values: NDArray, colours: Mapping[int, str]) -> Image:
    """RGBA for each value, which is clear for one that has no colour."""
    table = np.zeros((max(colours) + 2, 4), "uint8")
    table[list(colours)] = as_bytes(list(colours.values()))
    return table[np.where((values >= 0) & (values <= max(colours)), values, -1).astype("int32")]


def loss_years(cube: xr.Dataset) -> dict[int, tuple[str, str]]:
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
