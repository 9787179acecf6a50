"""Quality and thermal bands as tables from a 16-bit count to flags or temperature."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import CLOUD, DOUBTFUL, NO_DATA, SHADOW, VALID, WATER

# The bits that raise each flag; bit 0 is fill in every layout. Doubtful is dilated cloud, cirrus or snow.
# Collection 2's "clear" bit is not used: it is set on shadow, and unset on clear water.
_ANY_BIT = {
    "c2": {CLOUD: 1 << 3, SHADOW: 1 << 4, DOUBTFUL: 1 << 1 | 1 << 2 | 1 << 5, WATER: 1 << 7},
    "c1_pixel_qa": {CLOUD: 1 << 5, SHADOW: 1 << 3, DOUBTFUL: 1 << 4, WATER: 1 << 2},
    "c1_bqa": {CLOUD: 1 << 4},
}
# Two-bit confidences that raise a flag when they are high, by their lower bit.
_HIGH_CONFIDENCE = {"c2": {}, "c1_pixel_qa": {8: DOUBTFUL}, "c1_bqa": {7: SHADOW, 9: DOUBTFUL, 11: DOUBTFUL}}
_ZERO_CELSIUS = 273.15


@lru_cache
def flag_table(layout: str | tuple[int, ...]) -> NDArray[np.int16]:
    """The flags of each count. Past the end of a layout that lists them, a count is fill."""
    if isinstance(layout, tuple):
        return np.pad(np.array(layout, np.int16), (0, 2**16 - len(layout)))
    counts = np.arange(2**16)
    flags = np.full(2**16, VALID, np.int16)
    for flag, bits in _ANY_BIT[layout].items():
        flags[counts & bits != 0] |= flag
    for shift, flag in _HIGH_CONFIDENCE[layout].items():
        flags[(counts >> shift) & 3 == 3] |= flag
    flags[counts & 1 == 1] = 0
    return flags


def temperature(values: NDArray[np.float64], planck: tuple[float, float] | None) -> NDArray[np.int16]:
    """Hundredths of a degree Celsius from kelvin or, given K1 and K2, from radiance. NaN becomes NO_DATA."""
    with np.errstate(all="ignore"):
        kelvin = planck[1] / np.log(planck[0] / values + 1) if planck else values
        return np.where(kelvin > 0, np.rint((kelvin - _ZERO_CELSIUS) * 100).clip(-30000, 30000), NO_DATA).astype("i2")
