"""Normalization to intact forest, then along the cross-track axis (Hansen et al. 2008, 4.4)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.imagery import spectra
from canopykernels.imagery.observation import FLAGS, N_BANDS, NIR, NO_DATA, THERMAL, VALID
from canopykernels.neighbourhood import fill_edges

_TARGET = np.append(spectra.FOREST, 0)
# Forest must span this much of the swath, as a standard deviation, for its trend to be the sensor's and not the land's.
_MIN_SPREAD_KM = 3.0


class Normalization(NamedTuple):
    """For each band and temperature: normalized = observed + offset - slope × kilometres across track.

    Temperature becomes the difference from the forest's. `reach` is the span across track that the forest covered;
    the slope is not carried beyond it. `missing` marks the bands that the sensor lacks.
    """

    offset: NDArray[np.float64]
    slope: NDArray[np.float64]
    reach: NDArray[np.float64]
    missing: NDArray[np.bool_]


def unchanged(missing: NDArray[np.bool_], temperature: float = 0) -> Normalization:
    return Normalization(np.append(np.zeros(N_BANDS), -temperature), np.zeros(FLAGS), np.zeros(2), missing)


def without_path_radiance(pixels: NDArray, fit: Normalization) -> Normalization:
    """With no forest to go by, take from each visible band whatever lifts its darkest pixels above a forest's."""
    offset = fit.offset.copy()
    offset[:NIR] = np.minimum(spectra.FOREST[:NIR] - np.percentile(pixels[:NIR], 0.5, axis=1), 0)
    # Path radiance falls with wavelength. Bare soil, which may be all there is, rises.
    offset[:NIR] = np.maximum(offset[:NIR], offset[0] * np.array([1, 0.6, 0.35]))
    return fit._replace(offset=offset)


def fit_normalization(forest: NDArray, across_km: NDArray, missing: NDArray[np.bool_], *, tilt: bool) -> Normalization:
    """Fit to clear intact-forest pixels of shape (layer, n). Without `tilt`, this is dark-object subtraction alone."""
    offset, slope = np.zeros(FLAGS), np.zeros(FLAGS)
    for layer in range(FLAGS):
        known = forest[layer] != NO_DATA
        if not known.any():
            continue
        values, x = forest[layer, known].astype(float), across_km[known].astype(float)
        if tilt and x.std() > _MIN_SPREAD_KM:
            slope[layer] = np.mean((x - x.mean()) * values) / x.var()
        offset[layer] = _TARGET[layer] - np.median(values - slope[layer] * x)
    margin = np.ptp(across_km) / 4
    return Normalization(offset, slope, np.array([across_km.min() - margin, across_km.max() + margin], float), missing)


def normalize(observed: NDArray[np.int16], across_km: NDArray[np.float32], fit: Normalization) -> NDArray[np.int16]:
    """Return the six bands and temperature, shape (7, y, x). Pixels without data look like their neighbours."""
    out = np.empty((FLAGS, *observed.shape[1:]), np.int16)
    across = np.clip(across_km, *fit.reach.astype(np.float32)).reshape(-1)
    for layer in range(FLAGS):
        _adjust(
            observed[layer].reshape(-1),
            across,
            fit.offset[layer],
            fit.slope[layer],
            _TARGET[layer],
            out[layer].reshape(-1),
        )
    valid = observed[FLAGS] & VALID > 0
    if not valid.all():
        fill_edges(out, valid)
    spectra.fill_missing_bands(out[:THERMAL], fit.missing)
    return out


@kernel
def _adjust(values: NDArray, across: NDArray, offset: float, slope: float, otherwise: float, out: NDArray) -> None:
    for i in range(len(out)):
        value = np.rint(np.float32(values[i]) + np.float32(offset) - np.float32(slope) * across[i])
        bounded = min(max(value, np.float32(-16000)), np.float32(16000))
        out[i] = np.int16(otherwise) if values[i] == NO_DATA else np.int16(bounded)
