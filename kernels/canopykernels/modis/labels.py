"""What a finer map says of MODIS pixels, and whether that is enough to learn from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

LEAST_PIXELS = 200
_LEAST_OF_EACH_CLASS = 10
# Training whose dense and open pixels differ by less cover than this cannot train a tree.
_LEAST_CONTRAST = 0.3


class TooLittleTrainingError(ValueError):
    """The message says what is lacking."""


class Labels(NamedTuple):
    """Shares of each pixel, from 0 to 1, with NaN where the map does not say. `cover` is tree cover or forest."""

    cover: NDArray[np.float32]
    water: NDArray[np.float32]
    rural: NDArray[np.float32]


def require_both_classes(cover: NDArray[np.float32], first_half: NDArray[np.bool_]) -> None:
    """Raise TooLittleTrainingError unless there are enough pixels, in both halves, and some dense and some open."""
    if len(cover) < LEAST_PIXELS:
        raise TooLittleTrainingError(f"it labels {len(cover)} MODIS pixels in clear view; {LEAST_PIXELS} are needed")
    if min(first_half.sum(), (~first_half).sum()) < LEAST_PIXELS // 10:
        raise TooLittleTrainingError("it covers too small an area to set a part aside")
    ordered = np.sort(cover)
    low, high = ordered[_LEAST_OF_EACH_CLASS - 1], ordered[-_LEAST_OF_EACH_CLASS]
    if high - low < _LEAST_CONTRAST:
        raise TooLittleTrainingError(
            f"its cover runs only from {100 * low:.0f} to {100 * high:.0f} %, and both forest and open land are needed"
        )
