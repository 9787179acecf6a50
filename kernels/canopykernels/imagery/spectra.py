"""Typical spectra, in units of 0.0001 of surface reflectance: blue, green, red, NIR, SWIR1, SWIR2."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.imagery.observation import BLUE, GREEN, N_BANDS, NIR, RED, SWIR1, SWIR2

# Closed humid forest. Every acquisition's forest is moved onto it, as the paper moves it onto the count 100.
FOREST = np.array([200, 380, 240, 3000, 1330, 520], float)
FOREST_SPREAD = np.array([50, 70, 60, 350, 170, 90], float)
# Half of that NIR. Below it, a pixel may be shade, water or ash as well as a canopy.
LEAFY_NIR = 1500
# The paper works in 8-bit TM counts, with forest at 100. One count is about this much reflectance.
UNITS_PER_COUNT = {NIR: 40, SWIR1: 22, SWIR2: 15}
THICK_CLOUD = np.array([5000, 5000, 5000, 5300, 4300, 3200], float)
OPEN_LAND = np.array(
    [
        [900, 1300, 1700, 2500, 3400, 2700],  # bare soil
        [550, 800, 1000, 2500, 3100, 1800],  # dry grass
        [350, 650, 500, 3400, 2400, 1150],  # green pasture
        [400, 500, 600, 1300, 1700, 1400],  # burnt ground
    ],
    float,
)
# Shade takes less from the short wavelengths, which the sky still lights.
SHADE = -FOREST * np.array([0.5, 0.65, 0.7, 0.9, 1, 1])
HAZE = THICK_CLOUD - FOREST

# Where a sensor lacks a band: the band that stands in, and how much more the missing one rises on cleared land.
_STAND_INS = {GREEN: (RED, 0.55), BLUE: (GREEN, 0.8), SWIR1: (RED, 2.6), SWIR2: (SWIR1, 0.75)}


def fill_missing_bands(bands: NDArray[np.int16], missing: NDArray[np.bool_]) -> None:
    """Overwrite normalized bands with stand-ins, so that one set of rules serves every sensor.

    `missing` has shape (band,) or (band, y, x). Red and NIR have no stand-in.
    """
    for band, (source, gain) in _STAND_INS.items():
        if missing[band].any():
            estimate = (FOREST[band] + gain * (bands[source] - FOREST[source])).clip(-2000, 16000)
            np.copyto(bands[band], estimate.astype(np.int16), where=missing[band])


def is_water(bands: NDArray[np.int16]) -> NDArray[np.bool_]:
    """Dark in the infrared, with no red edge. Shaded leaves keep theirs, and burnt ground is brighter in SWIR."""
    return (bands[SWIR1] < 600) & (bands[SWIR1] < bands[GREEN] + 150) & (bands[NIR] < bands[RED] + 450)


def squares(spectra: NDArray, side: int = 8) -> NDArray[np.float64]:
    """Paint spectra of shape (n, band) as a strip of squares, shape (band, n × side, side)."""
    return np.broadcast_to(np.repeat(spectra.T, side, axis=1)[..., None], (N_BANDS, len(spectra) * side, side))


def weighted_sum(bands: NDArray[np.int16], weights: NDArray[np.float64]) -> NDArray[np.int16]:
    """An index from six band weights and a constant."""
    out = np.empty(bands.shape[1:], np.int16)
    _weighted_sum(bands.reshape(len(bands), -1), weights.astype(np.float32), out.reshape(-1))
    return out


@kernel
def _weighted_sum(bands: NDArray, weights: NDArray, out: NDArray) -> None:
    for i in range(len(out)):
        total = weights[N_BANDS]
        for band in range(N_BANDS):
            total += weights[band] * np.float32(bands[band, i])
        out[i] = np.int16(min(max(total, np.float32(-32000)), np.float32(32000)))
