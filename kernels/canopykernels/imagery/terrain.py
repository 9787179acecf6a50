"""Correcting the light on slopes: C-correction (Teillet et al. 1982), SCS+C (Soenen et al. 2005) and Minnaert."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import N_BANDS, NO_DATA

METHODS = ("c", "scs+c", "minnaert")
MIN_PIXELS = 500
# Under this spread of illumination the land is flat, and a fit would only follow the DEM's noise.
_MIN_SPREAD = 0.02
# A slope that the sun grazes or misses is lit by the sky, which these models leave out.
_DIMMEST, _MAX_GAIN = 0.1, 4.0
# Past this, the sky gives nearly all of the light, and the correction does next to nothing.
_MAX_C = 16.0


class Light(NamedTuple):
    """The cosines of the sun's incidence on each pixel, of the pixel's slope, and of the sun's zenith angle."""

    incidence: NDArray[np.float32]
    slope: NDArray[np.float32]
    zenith: float


def light_on(gradient: NDArray, sun_azimuth: float, sun_elevation: float) -> Light:
    """`gradient` holds the rise per metre to the east and to the north, shape (2, ...). NaN counts as level."""
    east, north = np.nan_to_num(gradient).astype(np.float32)
    azimuth, zenith = np.radians([sun_azimuth, 90 - sun_elevation]).astype(np.float32)
    slope = 1 / np.sqrt(1 + east**2 + north**2)
    towards_sun = east * np.sin(azimuth) + north * np.cos(azimuth)
    return Light(slope * (np.cos(zenith) - np.sin(zenith) * towards_sun), slope, float(np.cos(zenith)))


def fit_constants(forest: NDArray, light: Light, method: str) -> NDArray[np.float64]:
    """Each band's C, or Minnaert's k, from forest pixels of shape (band, n); NaN for a band to leave as it is."""
    constants, incidence = np.full(N_BANDS, np.nan), light.incidence
    for band, values in enumerate(forest[:N_BANDS]):
        usable = (values > 0) & (incidence > _DIMMEST)
        if usable.sum() < MIN_PIXELS or incidence[usable].std() < _MIN_SPREAD:
            continue
        x, y = incidence[usable].astype(float), values[usable].astype(float)
        slope, intercept = _trimmed_line(np.log(x), np.log(y)) if method == "minnaert" else _trimmed_line(x, y)
        if slope > 0 and method == "scs+c":
            constants[band] = _canopy_constant(y, Light(x, light.slope[usable], light.zenith))
        elif slope > 0:
            constants[band] = slope if method == "minnaert" else max(intercept / slope, 0)
    return constants


def gain(light: Light, constant: float, method: str) -> NDArray[np.float32]:
    """The factor that brings a band to what it would be on level ground.

    Examples
    --------
    >>> facing_away = light_on(np.array([[np.tan(np.radians(20))], [0]]), 90, 50)
    >>> [round(0.2 * float(gain(facing_away, 0.5, method)[0]), 5) for method in METHODS]
    [0.25321, 0.24397, 0.24756]
    """
    incidence = np.maximum(light.incidence, _DIMMEST)
    if method == "minnaert":
        return np.minimum((light.zenith / incidence) ** constant, _MAX_GAIN)
    level = light.zenith * light.slope if method == "scs+c" else light.zenith
    return np.minimum((level + constant) / (incidence + constant), _MAX_GAIN)


def correct(observed: NDArray[np.int16], light: Light, constants: NDArray[np.float64], method: str) -> None:
    """Correct an observation's bands in place."""
    for values, constant in zip(observed, constants.tolist()):
        if not np.isnan(constant):
            lit = np.rint(values * gain(light, constant, method)).clip(-32000, 32000)
            np.copyto(values, lit, casting="unsafe", where=values != NO_DATA)


def _canopy_constant(values: NDArray, light: Light) -> float:
    """The C that leaves no trend with the light. The C-correction's own would leave some under SCS+C."""
    low, high = 0.0, _MAX_C
    for _ in range(14):
        middle = (low + high) / 2
        is_short = _trimmed_line(light.incidence, values * gain(light, middle, "scs+c"))[0] > 0
        low, high = (low, middle) if is_short else (middle, high)
    return high


def _trimmed_line(x: NDArray, y: NDArray) -> tuple[float, float]:
    """Least squares without the clearings and unflagged clouds among the forest's pixels."""
    kept = np.ones(len(x), bool)
    for _ in range(4):
        slope, intercept = np.polyfit(x[kept], y[kept], 1)
        miss = np.abs(y - slope * x - intercept)
        kept = miss <= 4.5 * np.median(miss)
    return float(slope), float(intercept)
