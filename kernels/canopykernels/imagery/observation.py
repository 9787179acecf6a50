"""The layout of an observation: an int16 array of shape (layer, y, x).

Reflectance is in units of 0.0001, and temperature in hundredths of a degree Celsius.
"""

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel

BLUE, GREEN, RED, NIR, SWIR1, SWIR2, THERMAL, FLAGS = range(8)
N_BANDS, N_LAYERS = 6, 8
NO_DATA = -32768
REFLECTANCE_UNITS = 10_000

# Bits of the FLAGS layer. All but VALID repeat what the product's own quality band says.
VALID, CLOUD, SHADOW, DOUBTFUL, WATER = 1, 2, 4, 8, 16
# Set after reading, where the clouds' places and the sun rule out a cloud's shadow.
UNSHADED = 32
# Called shadow by a quality band that also calls burns so. It guides the shadow trees, and hides nothing.
MAYBE_SHADOW = 64


def blank(shape_yx: tuple[int, int]) -> NDArray[np.int16]:
    """An observation of nothing."""
    observation = np.full((N_LAYERS, *shape_yx), NO_DATA, np.int16)
    observation[FLAGS] = 0
    return observation


def rescale(counts: NDArray, scale: float, offset: float, fills: tuple[float, float], out: NDArray[np.int16]) -> None:
    """Write counts × scale + offset to `out`, with NO_DATA for NaN and for either fill value."""
    _rescale(counts, *np.array([scale, offset, *fills], np.float32), out)


@kernel
def _rescale(counts: NDArray, scale: float, offset: float, fill: float, other_fill: float, out: NDArray) -> None:
    row = np.empty(out.shape[1], np.int16)
    for y in range(len(out)):
        source = counts[y]
        for x in range(len(row)):
            count = np.float32(source[x])
            value = np.rint(min(max(count * scale + offset, np.float32(NO_DATA + 1)), np.float32(32767)))
            missing = (count == fill) | (count == other_fill) | (count != count)
            row[x] = np.int16(NO_DATA) if missing else np.int16(value)
        for x in range(len(row)):
            out[y, x] = row[x]


@kernel
def look_up(counts: NDArray, table: NDArray, out: NDArray) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            out[y, x] = table[counts[y, x]]


def settle_validity(observation: NDArray[np.int16], bands: list[int]) -> None:
    """Blank the pixels that lack any of `bands`. Band fill and the quality band's fill do not always agree."""
    missing = observation[FLAGS] & VALID == 0
    for band in bands:
        missing |= observation[band] == NO_DATA
    if missing.any():
        np.copyto(observation[:FLAGS], NO_DATA, where=missing)
        observation[FLAGS] *= ~missing
