"""Where clouds can cast their shadows, so that lakes and dark slopes elsewhere are not taken for them.

The steps are those of Hirschmugl et al. (2008, 3.1): one spectral separation index with two weights, the clouds
projected away from the sun, and a check of each dark region against that projection. The paper does not print its
index, so the formula here is ours.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.neighbourhood import local_max

CLOUD_WEIGHT, SHADOW_WEIGHT = -0.05, 3.0
# Above the land's darker part, in reflectance units; and as a share of its median.
_CLOUDY, _DARK = 800, 0.75
_HIGHEST_METRES = 12_000
# Clouds of one scene stand between these multiples of their usual height.
_LOWEST, _HIGHEST = 0.25, 2.5
# The usual height is believed if this share of the projected cloud, beyond chance, falls on dark ground.
_MIN_HITS, _MIN_CELLS = 0.2, 30
# How many cells a dark region is followed from the part of it that a cloud explains.
_REGION_REACH = 6


class Projection(NamedTuple):
    """`possible` marks the cells that a cloud may shade. `height_metres` is None if the clouds do not show theirs."""

    possible: NDArray[np.bool_]
    height_metres: float | None


def separation_index(green: NDArray, nir: NDArray, weight: float) -> NDArray[np.float32]:
    """Green + weight × NIR. It is high over cloud with CLOUD_WEIGHT, and low in shadow with SHADOW_WEIGHT."""
    return green + np.float32(weight) * nir


def cell_means(bands: NDArray[np.int16], valid: NDArray[np.bool_], side: int) -> NDArray[np.float32]:
    """Average bands of shape (band, y, x) over square cells; NaN for a cell without a valid pixel."""
    layers = np.concatenate([bands * valid, valid[None]], dtype=np.int32)
    rows = sum(layers[:, start::side] for start in range(side))
    sums = sum(np.asarray(rows)[:, :, start::side] for start in range(side))
    with np.errstate(invalid="ignore"):
        return np.divide(*np.split(sums, [-1]), dtype=np.float32)


def project_shadows(
    green: NDArray[np.float32],
    nir: NDArray[np.float32],
    cell_metres: float,
    sun_azimuths: list[float],
    sun_elevation: float,
) -> Projection:
    """Project the clouds of a north-up image, NaN where it has no data, along the best of `sun_azimuths`."""
    seen = ~np.isnan(green + nir)
    if not seen.any():
        return Projection(np.ones_like(seen), None)
    bright, lit = (separation_index(green, nir, weight) for weight in (CLOUD_WEIGHT, SHADOW_WEIGHT))
    cloud = bright > np.percentile(bright[seen], 20) + _CLOUDY
    ground = seen & ~cloud
    dark = ground & (lit < _DARK * np.median(lit[ground]))
    cells_a_metre = 1 / np.tan(np.radians(np.clip(sun_elevation, 15, 85))) / cell_metres
    farthest = min(int(_HIGHEST_METRES * cells_a_metre) + 1, max(seen.shape))
    angles = np.radians(sun_azimuths)
    directions = np.column_stack([np.cos(angles), -np.sin(angles)])
    if (usual := _usual_offset(cloud, dark, ground, directions, farthest)) is None:
        return Projection(np.ones_like(seen), None)
    direction, distance = usual
    # A cloud may also stand where the image has no data.
    casting, reached = local_max(cloud | ~seen, 2), np.zeros_like(seen)
    for step in np.arange(_LOWEST * distance, _HIGHEST * distance + 1, 2):
        reached |= _moved(casting, np.rint(step * direction).astype(int))
    explained = reached & dark
    for _ in range(_REGION_REACH):
        explained = local_max(explained) & dark
    return Projection(reached | local_max(explained), float(distance / cells_a_metre))


def _usual_offset(
    cloud: NDArray, dark: NDArray, ground: NDArray, directions: NDArray, farthest: int
) -> tuple[NDArray, int] | None:
    """The direction and distance in cells at which the clouds fall on the most dark ground."""
    rows, cols = np.nonzero(cloud)
    if len(rows) < _MIN_CELLS:
        return None
    thinned = np.stack([rows, cols])[:, :: len(rows) // 20_000 + 1]
    chance = dark.sum() / ground.sum()
    excess, visible = (np.pad(layer, 1) for layer in ((dark - np.float32(chance)) * ground, ground))
    limits, best, most = np.array(excess.shape)[:, None] - 1, None, 0.0
    for direction in directions:
        for distance in range(1, farthest + 1):
            at = tuple((thinned + 1 + np.rint(distance * direction).astype(int)[:, None]).clip(0, limits))
            hits, landed = excess[at].sum(), visible[at].sum()
            if hits > max(most, _MIN_HITS * landed, _MIN_CELLS / 3):
                best, most = (direction, distance), hits
    return best


def _moved(mask: NDArray[np.bool_], offset: NDArray) -> NDArray[np.bool_]:
    """What moves in from beyond the image is unknown, and counts as set."""
    out = np.ones_like(mask)
    target = tuple(slice(max(by, 0), max(side + min(by, 0), 0)) for by, side in zip(offset, mask.shape))
    source = tuple(slice(max(-by, 0), max(side - max(by, 0), 0)) for by, side in zip(offset, mask.shape))
    out[target] = mask[source]
    return out
