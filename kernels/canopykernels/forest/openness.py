"""Openness: how far a pixel lies on the open side of its day's forest, in that forest's standard deviations.

The trees draw one boundary for a whole scene. Openness is a measure, so a pixel can be compared with its own past.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.distances import USUAL_METRES, in_pixels
from canopykernels.imagery import spectra
from canopykernels.imagery.mode import NOISE, Mode
from canopykernels.imagery.observation import N_BANDS
from canopykernels.neighbourhood import local_max, local_min

# Stored as int8, in halves of a standard deviation.
OPENNESS_UNITS = 2
# Blue to SWIR2. Clearing brightens red and SWIR, which leaves absorb, and darkens NIR. The weight of blue cancels most
# of what haze and smoke add. On real histories, weights a third larger or smaller do as well.
_WEIGHTS = np.array([-1.25, 0, 1, -0.2, 0.5, 1])
_LEAST_SPREAD = float(np.linalg.norm(_WEIGHTS * NOISE))
# Forest hardly ever lies past this, in standard deviations.
OPEN = 4.0
# No neighbour of pure forest lies past this. At 4, the forest would lose its own bright side.
_PLAINLY_OPEN = 6.0
# On any grid, an edge is blurred over this much to each side: by the sensors, and by where scenes place it.
MIXED_METRES = 30
# A pixel between forest and plainly open land is mixed while it has under this share of the latter's openness.
_MIXED_SHARE = 0.7
# What a mixed pixel is given: an openness that shows neither class, and its share of forest as its
# likelihood, kept within this of 50.
_MIXED_OPENNESS = 3.5
MIXED_RANGE = 20


class Scale(NamedTuple):
    """The middle and the standard deviation of a day's forest, on the index of openness."""

    middle: NDArray[np.float64]
    spread: NDArray[np.float64]


def scale_of_forest(pixels: NDArray) -> Scale:
    """Return the scale of normalized forest pixels, shape (band, n).

    The spread is read from the dark side, because in the rains green fields join the bright side of the cluster.
    """
    low, middle = np.percentile(_WEIGHTS @ pixels[:N_BANDS], [15.9, 50])
    return Scale(np.array(middle), np.array(max(middle - low, _LEAST_SPREAD)))


def scale_of_mode(mode: Mode) -> Scale:
    """Return the scale for a day that shows no forest, from a cluster that stands in for it."""
    return Scale(np.array(_WEIGHTS @ mode.centre), np.array(np.linalg.norm(_WEIGHTS @ np.linalg.inv(mode.whitening))))


def openness(bands: NDArray[np.int16], scale: Scale) -> NDArray[np.int16]:
    """Return the openness of normalized bands, shape (band, ...), in hundredths of a standard deviation.

    Examples
    --------
    >>> soil_and_forest = np.stack([spectra.OPEN_LAND[0], spectra.FOREST], axis=1).astype(np.int16)
    >>> openness(soil_and_forest, Scale(np.array(575.0), np.array(200.0)))
    array([1950,    0], dtype=int16)
    """
    return spectra.weighted_sum(bands, np.append(_WEIGHTS, -scale.middle) * 100 / scale.spread)


def beside_open_land(
    bands: NDArray[np.int16], clear: NDArray[np.bool_], forest: NDArray[np.bool_], pixel_metres: float
) -> NDArray[np.bool_]:
    """Return where a pixel may be mixed with open land. `forest` holds some pixels, of which many are forest.

    The yardstick is the more even half of those, as mixed pixels lie on slopes.
    """
    reach = in_pixels(MIXED_METRES, pixel_metres)
    index = spectra.weighted_sum(bands, np.append(_WEIGHTS, 0)) * clear
    most = local_max(index, reach)
    slope = (most.astype(np.int32) - local_min(index, reach))[forest]
    low, middle = np.percentile(index[forest][slope <= np.median(slope)], [15.9, 50])
    return most > middle + _PLAINLY_OPEN * max(middle - low, _LEAST_SPREAD)


def settle_edges(
    hundredths: NDArray[np.int16], likelihood: NDArray[np.uint8], pixel_metres: float = USUAL_METRES
) -> NDArray[np.int8]:
    """Return an image's openness in OPENNESS_UNITS, and bring the likelihood of its mixed pixels near 50, in place.

    Scenes agree only to a fraction of a pixel, so a pixel on an edge looks open in some views and not in others. It
    must go by their majority, where any other pixel goes by its open views.
    """
    out = np.empty(hundredths.shape, np.int8)
    reach = in_pixels(MIXED_METRES, pixel_metres)
    images = hundredths, local_min(hundredths, reach), local_max(hundredths, reach), likelihood, out
    _settle_edges(*(image.reshape(-1) for image in images))
    return out


@kernel
def _settle_edges(hundredths: NDArray, least: NDArray, most: NDArray, likelihood: NDArray, out: NDArray) -> None:
    mixed_openness = np.float32(100 * _MIXED_OPENNESS)
    for i in range(len(out)):
        value = np.float32(hundredths[i])
        on_edge = (least[i] < 100 * OPEN) & (most[i] >= 200 * OPEN)
        is_mixed = on_edge & (value >= mixed_openness) & (value < np.float32(_MIXED_SHARE) * np.float32(most[i]))
        open_share = value / max(np.float32(most[i]), np.float32(1))
        by_share = min(max(int(100.5 - 100 * open_share), 50 - MIXED_RANGE), 50 + MIXED_RANGE)
        likelihood[i] = np.uint8(by_share) if is_mixed else likelihood[i]
        units = np.rint((mixed_openness if is_mixed else value) * np.float32(OPENNESS_UNITS / 100))
        out[i] = np.int8(min(max(units, np.float32(-127)), np.float32(127)))
