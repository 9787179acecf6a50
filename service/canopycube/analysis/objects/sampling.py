"""A sample of a whole cube's pixels, to set thresholds and scales by."""

from collections.abc import Callable, Iterable
from itertools import islice

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.windows import Window, map_windows
from canopycube.geo.boxes import Box

_SAMPLE_SIDE, _SAMPLE_WINDOWS = 256, 16


def sample_pixels(cube: xr.Dataset, extents: Iterable[Box], pick: Callable[[Window, None], NDArray]) -> list[NDArray]:
    """What `pick` finds in a fixed random choice of windows. Those where it finds nothing do not count."""
    boxes = [box for extent in extents for box in extent.tiles(_SAMPLE_SIDE)]
    shuffled = ((boxes[index], None) for index in np.random.default_rng(0).permutation(len(boxes)))
    picked = map_windows(cube, pick, shuffled, large_results=True)
    return list(islice((found for found in picked if found.size), _SAMPLE_WINDOWS))
