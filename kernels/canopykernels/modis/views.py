"""Which 8-day views are usable, and composites of them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NO_DATA

UNUSABLE, DOUBTFUL, GOOD = 0, 1, 2
_VALID_REFLECTANCE = (-100, 16000)
_LEAST_TEMPERATURE = 7500
# Bits of the state word. Its fill value has them all set.
_SHADOW, _THICK_CIRRUS, _INTERNAL_CLOUD, _FIRE, _SNOW, _NEXT_TO_CLOUD, _INTERNAL_SNOW = (
    1 << bit for bit in (2, 9, 10, 11, 12, 13, 15)
)
_SPOILT = _SHADOW | _THICK_CIRRUS | _INTERNAL_CLOUD | _FIRE | _SNOW | _INTERNAL_SNOW
_CLOUDY, _MIXED, _HIGH_AEROSOL = 1, 2, 3
_WIDEST_ZENITH = 9000


class View(NamedTuple):
    """One 8-day product: int16 `bands` of shape (band, y, x), and each pixel's quality and view zenith in 0.01°."""

    bands: NDArray[np.int16]
    quality: NDArray[np.uint8]
    zenith: NDArray[np.int16]


def rate(bands: NDArray[np.int16], state: NDArray[np.uint16]) -> NDArray[np.uint8]:
    """Return UNUSABLE, DOUBTFUL or GOOD for each pixel of MOD09 bands, shape (band, y, x), and their state word.

    Examples
    --------
    >>> rate(np.full((1, 1, 3), 300, np.int16), np.array([[8, 9, 8200]], np.uint16))
    array([[2, 0, 1]], dtype=uint8)
    """
    cloud = state & 3
    valid = ((bands >= _VALID_REFLECTANCE[0]) & (bands <= _VALID_REFLECTANCE[1])).all(axis=0)
    usable = valid & (cloud != _CLOUDY) & (cloud != _MIXED) & (state & _SPOILT == 0)
    doubtful = (state & _NEXT_TO_CLOUD > 0) | (state >> 6 & 3 == _HIGH_AEROSOL)
    return np.select([~usable, doubtful], [UNUSABLE, DOUBTFUL], GOOD).astype(np.uint8)


def land_temperature(counts: NDArray[np.uint16], control: NDArray[np.uint8]) -> NDArray[np.int16]:
    """Return MOD11 temperature in its own units of 0.02 K, with NO_DATA where it was not retrieved."""
    retrieved = (control & 3 < 2) & (counts >= _LEAST_TEMPERATURE) & (counts <= np.iinfo(np.int16).max)
    return np.where(retrieved, counts.astype(np.int16), np.int16(NO_DATA))


def best_view(views: Iterable[View], shape: tuple[int, int, int]) -> NDArray[np.int16]:
    """Return each pixel's spectrum of highest quality and then nearest nadir; NO_DATA where none is usable."""
    chosen, best = np.full(shape, NO_DATA, np.int16), np.zeros(shape[1:], np.int32)
    for view in views:
        score = view.quality.astype(np.int32) * (_WIDEST_ZENITH + 1) - view.zenith.clip(0, _WIDEST_ZENITH)
        np.copyto(chosen, view.bands, where=score > best)
        np.maximum(best, score, out=best)
    return chosen


def median_view(views: list[View]) -> tuple[NDArray[np.int16], NDArray[np.int16]]:
    """Return the median spectrum of each pixel's views of highest quality, and how many views were usable."""
    quality = np.stack([view.quality for view in views])
    used = quality >= np.maximum(quality.max(axis=0), DOUBTFUL)
    bands = [
        median(np.where(used, np.stack([view.bands[band] for view in views]), np.int16(NO_DATA)))
        for band in range(len(views[0].bands))
    ]
    return np.stack(bands), (quality > UNUSABLE).sum(axis=0, dtype=np.int16)


def median(series: NDArray[np.int16]) -> NDArray[np.int16]:
    """Return the median along the first axis, leaving NO_DATA out. It is NO_DATA where nothing is left."""
    ordered, last = np.sort(series, axis=0), len(series) - 1
    middle = last + (series == NO_DATA).sum(axis=0)
    low, high = (np.take_along_axis(ordered, np.minimum(at // 2, last)[None], 0)[0] for at in (middle, middle + 1))
    return ((low.astype(np.int32) + high) // 2).astype(np.int16)
