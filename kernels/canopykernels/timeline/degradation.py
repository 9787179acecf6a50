"""Fractions of vegetation, soil and shade, and the damage and recovery that they show (Hirschmugl et al. 2008, 5)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.distances import USUAL_METRES, in_pixels
from canopykernels.imagery.observation import BLUE, N_BANDS, NIR, NO_DATA, RED, SWIR1, SWIR2
from canopykernels.neighbourhood import local_max, local_min
from canopykernels.timeline.change import EVIDENCE, LIKELIHOOD, WATER
from canopykernels.timeline.votes import CLEAR
from canopykernels.unmixing import unmix

VEGETATION, SOIL, SHADE = range(3)
UNOBSERVED, UNCHANGED, NOT_FOREST, DEGRADED, REGENERATED = range(5)
# The paper's two sets of bands, and one between them. A pixel is unmixed on the first that it has.
BAND_SETS = ([RED, NIR, SWIR1, SWIR2], [RED, NIR, SWIR1], [RED, NIR])
# Open land that holds a square this far from centre to edge is a clearing, not a gap in the canopy.
_GAP_RADIUS_METRES = 60
# A clearing's mixed edge, and the corners that the square cannot reach, lie within this of it.
_EDGE_METRES = 60
# How far two views may disagree on where a road lies.
_MISPLACED_METRES = 30


class Separability(NamedTuple):
    """`jeffries_matusita` runs from 0, for classes that are alike, to 2."""

    bhattacharyya: float
    jeffries_matusita: float


def fractions(bands: NDArray[np.int16], endmembers: NDArray) -> NDArray[np.float32]:
    """Unmix bands of shape (6, ...) into VEGETATION, SOIL and SHADE, from 0 to 1; NaN without red and NIR.

    `endmembers` has shape (3, 6), in the units of the bands.
    """
    pixels = bands.reshape(len(bands), -1)
    out, left = np.full((3, pixels.shape[1]), np.nan, np.float32), np.ones(pixels.shape[1], bool)
    for used in BAND_SETS:
        if (chosen := left & (pixels[used] != NO_DATA).all(axis=0)).any():
            out[:, chosen] = unmix(pixels[used].compress(chosen, axis=1), endmembers[:, used]).fractions
            left &= ~chosen
    return out.reshape(3, *bands.shape[1:])


def modified_ndfi(shares: NDArray) -> NDArray[np.float32]:
    """The normalized difference fraction index without dry vegetation, from -1 to 1; NaN in pure shade.

    Examples
    --------
    >>> round(float(modified_ndfi(np.array([0.4, 0.1, 0.5]))), 6)
    0.777778
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        lit = shares[VEGETATION] / (shares[VEGETATION] + shares[SOIL])
        return (lit - shares[SOIL]) / (lit + shares[SOIL])


def trace_degradation(
    state_of: Callable[[int], NDArray[np.int16]],
    epochs: int,
    endmembers: NDArray,
    step: float,
    pixel_metres: float = USUAL_METRES,
) -> NDArray[np.int16]:
    """Return each period's classes, shape (period, y, x). States are as in `change`.

    Each epoch is compared with the last clear view. `step` is the least change of the soil fraction that counts.
    """
    anchor, periods = state_of(0).copy(), []
    for epoch in range(1, epochs):
        now = state_of(epoch)
        periods.append(_compare(anchor, now, endmembers, step, pixel_metres))
        np.copyto(anchor, now, where=(now[EVIDENCE] >= CLEAR) | (anchor[EVIDENCE] < CLEAR))
    return np.stack(periods)


def _compare(
    before: NDArray, after: NDArray, endmembers: NDArray, step: float, pixel_metres: float
) -> NDArray[np.int16]:
    # Where either epoch lacks a band, neither uses it, so a change of sensor is not a change of canopy.
    missing = (before[:N_BANDS] == NO_DATA) | (after[:N_BANDS] == NO_DATA)
    first, second = (np.where(missing, np.int16(NO_DATA), state[:N_BANDS]) for state in (before, after))
    soil_before, soil_after = (np.nan_to_num(fractions(bands, endmembers)[SOIL]) for bands in (first, second))
    seen = (before[EVIDENCE] >= CLEAR) & (after[EVIDENCE] >= CLEAR)
    standing = ~_near_clearing(before, pixel_metres) & ~_near_clearing(after, pixel_metres)
    standing &= (before[LIKELIHOOD] >= 50) | (after[LIKELIHOOD] >= 50)
    rise = second.astype(np.int32) - first
    reach = in_pixels(_MISPLACED_METRES, pixel_metres)
    degraded = (before[LIKELIHOOD] >= 50) & _is_barer(soil_after, soil_before, step, reach) & ~_is_haze(rise)
    regenerated = (after[LIKELIHOOD] >= 50) & _is_barer(soil_before, soil_after, step, reach) & ~_is_haze(-rise)
    classes = np.select(
        [~seen, ~standing, degraded, regenerated], [UNOBSERVED, NOT_FOREST, DEGRADED, REGENERATED], UNCHANGED
    )
    return classes.astype(np.int16)


def _is_barer(soil: NDArray, other: NDArray, step: float, reach: int) -> NDArray[np.bool_]:
    """Barer than the other view's neighbours too: an old road that lies a little off is no new one."""
    return (soil - other >= step) & (soil - local_max(other, reach) >= step / 2)


def _is_haze(rise: NDArray) -> NDArray[np.bool_]:
    """Haze brightens blue most, and soil brightens it least."""
    return rise[BLUE] > np.maximum(rise[SWIR2], 0.75 * rise[RED])


def _near_clearing(state: NDArray[np.int16], pixel_metres: float) -> NDArray[np.bool_]:
    is_open = (state[LIKELIHOOD] < 50) & (state[LIKELIHOOD] != NO_DATA)
    radius = in_pixels(_GAP_RADIUS_METRES, pixel_metres)
    # Land that is hidden may be the rest of a clearing.
    wide = local_min(state[LIKELIHOOD] < 50, radius)
    clearing = local_max(wide, radius) & is_open
    return local_max(clearing | (state[WATER] == 1), in_pixels(_EDGE_METRES, pixel_metres))


def separability(first: NDArray, second: NDArray) -> Separability:
    """How far apart two classes lie, each of shape (feature, pixel), if both are normal.

    Examples
    --------
    >>> spread = np.array([[-1.0, 0.0, 1.0]])
    >>> round(separability(spread, 2 + 2 * spread).jeffries_matusita, 6)
    0.53541
    """
    # A class that is constant in a feature, as soil can be in intact forest, has no density without this.
    floor = np.diag(1e-9 * np.concatenate([first, second], axis=1).var(axis=1) + 1e-30)
    one, other = (np.atleast_2d(np.cov(pixels)) + floor for pixels in (first, second))
    gap, mean = first.mean(axis=1) - second.mean(axis=1), (one + other) / 2
    log_one, log_other, log_mean = (np.linalg.slogdet(covariance)[1] for covariance in (one, other, mean))
    distance = float(gap @ np.linalg.solve(mean, gap) / 8 + (log_mean - (log_one + log_other) / 2) / 2)
    return Separability(distance, float(2 * (1 - np.exp(-distance))))
