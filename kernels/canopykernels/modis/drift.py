"""Carrying a model to another year: what differs from the year that it learnt from, and allowing for that."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NO_DATA, RED, SWIR1, SWIR2
from canopykernels.modis.calibration import WINDOWS, paired_means

_LEAST_ANCHORS = 30
# In SWIR, green pasture lies about half as far from forest as bare soil does.
_FAINT_CONTRAST = 0.5
_LEAST_OPEN = 0.05


def drift(training_year: NDArray[np.float32], other: NDArray[np.float32]) -> NDArray | None:
    """Return how much higher each layer is in `other` than in `training_year`, over the forest that still stands.

    Haze, season and sensor drift would otherwise read as a change of forest. Both hold the pixels that were closed
    forest in `training_year`, shape (layer, pixel), with the six bands first and NaN for no data.
    None if too few are in both.
    """
    changes = (other - training_year).astype(np.float64)
    changes = changes[:, np.isfinite(changes[0])]
    if changes.shape[1] < _LEAST_ANCHORS:
        return None
    # Standing forest is the tightest third of the changes, even when most of the rest was cleared.
    brightening = changes[[RED, SWIR1, SWIR2]].sum(axis=0)
    order, third = np.argsort(brightening, kind="stable"), len(brightening) // 3
    first = np.argmin(brightening[order[third:]] - brightening[order[:-third]])
    return np.ma.median(np.ma.masked_invalid(changes[:, order[first : first + third]]), axis=1).filled(0)


def with_faint_copy(
    patches: NDArray[np.int16], cover: NDArray[np.float32], water: NDArray[np.bool_]
) -> tuple[NDArray[np.int16], NDArray[np.float32]]:
    """Double training of shape (layer, patch, y, x) with a copy whose open land looks more like forest.

    New clearings are greener than old ones, and a year with few of them cannot show that. Trees that also learn from
    the copy rely less on brightness, and more on a pixel's surroundings.
    """
    from scipy.ndimage import maximum_filter

    # The densest tenth of the training, which is closed forest wherever there is much of any.
    forest = np.median(patches[:, cover >= np.nanquantile(cover, 0.9)], axis=1)
    faint = patches.copy()
    for layer, level in zip(faint, forest):
        np.copyto(layer, np.rint(level + _FAINT_CONTRAST * (layer - level)), "unsafe", layer != NO_DATA)
    # Faint water would pass for a shore, which is part forest.
    inland = np.where(maximum_filter(water, (1, 3, 3)), np.nan, cover)
    return np.hstack([patches, faint]), np.vstack([cover, inland])


def blended(usual: NDArray, faint: NDArray, before: NDArray) -> NDArray:
    """Move from the `usual` estimate of cover to the `faint` one, as far as a pixel's open land is new since `before`.

    All are from 0 to 1. Where `before` is NaN, nothing is known to be new.

    Examples
    --------
    >>> blended(np.full(3, 0.4), np.full(3, 0.2), np.array([1, 0.6, 0.2])).round(2)
    array([0.2, 0.3, 0.4])
    """
    new = np.nan_to_num((before - faint) / np.maximum(1 - faint, _LEAST_OPEN)).clip(0, 1)
    return usual + new * (faint - usual)


def changed_share(training_year: NDArray, other: NDArray) -> float:
    """Return the cover gained or lost between two maps of shape (patch, y, x), as a share of the cover in `other`.

    It is taken over windows, in which the noise of single pixels cancels.
    """
    before, after = paired_means(training_year, other, max(WINDOWS))
    return float(abs(after - before).sum() / max(after.sum(), 1))
