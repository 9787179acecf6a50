"""Normalized bands in one byte each, so that every view can be kept.

The steps grow with brightness: 0.0016 of reflectance at the forest's red, and 0.005 at its NIR. Rounding so adds
under a fifth of the sensor's own noise.
"""

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.imagery.observation import NO_DATA

_DARKEST, _BRIGHTEST = -500, 12_000
_SHIFT = 1000
# Byte 0 is no data.
_LEVELS = np.rint(np.geomspace(_DARKEST + _SHIFT, _BRIGHTEST + _SHIFT, 255) - _SHIFT)
_VALUE_OF = np.append(NO_DATA, _LEVELS).astype(np.int16)
_EVERY_VALUE = np.arange(2**16, dtype=np.uint16).view(np.int16)
_BYTE_OF = (np.searchsorted((_LEVELS[1:] + _LEVELS[:-1]) / 2, _EVERY_VALUE) + 1).astype(np.uint8)
_BYTE_OF[_EVERY_VALUE == NO_DATA] = 0


def pack(bands: NDArray[np.int16]) -> NDArray[np.uint8]:
    """Return reflectance, in units of 0.0001, as bytes.

    Examples
    --------
    >>> unpack(pack(np.array([240, 3000, NO_DATA], np.int16)))
    array([   243,   2994, -32768], dtype=int16)
    """
    return _looked_up(np.ascontiguousarray(bands).view(np.uint16), _BYTE_OF)


def unpack(packed: NDArray[np.uint8]) -> NDArray[np.int16]:
    return _looked_up(np.ascontiguousarray(packed), _VALUE_OF)


def _looked_up(indices: NDArray, table: NDArray) -> NDArray:
    out = np.empty(indices.shape, table.dtype)
    _take(indices.reshape(-1), table, out.reshape(-1))
    return out


@kernel
def _take(indices: NDArray, table: NDArray, out: NDArray) -> None:
    """Numpy's `take` first widens every index to eight bytes."""
    for i in range(len(out)):
        out[i] = table[indices[i]]
