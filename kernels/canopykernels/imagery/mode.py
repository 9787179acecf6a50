"""The spectral mode of forest, and each pixel's distance from it.

Reference labels are coarse, old and partly wrong, but closed forest is the tightest cluster in any image. Finding
that cluster among the labels gives a yardstick that wrong labels do not move.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.compiled import kernel
from canopykernels.imagery import spectra
from canopykernels.imagery.observation import N_BANDS, NIR, RED, SWIR1, SWIR2

DISTANCE_UNITS = 100
# Sensor noise and rounding. Without it, a uniform or simulated canopy would make every speck an outlier.
NOISE = np.array([40, 40, 40, 80, 50, 40], float)
# 99 % of a six-band normal cluster lies within this distance.
_CORE_DISTANCE = 4.1
_ROUNDS = 6
MAX_SHADE, MAX_HAZE = 0.7, 0.04


class Mode(NamedTuple):
    """A cluster: `whitening @ (pixel - centre)` has unit variance in every direction."""

    centre: NDArray[np.float64]
    whitening: NDArray[np.float64]

    @property
    def spread(self) -> NDArray[np.float64]:
        """Each band's standard deviation."""
        return np.linalg.norm(np.linalg.inv(self.whitening), axis=1)

    def lengths(self, pixels: NDArray) -> NDArray[np.float64]:
        """The Mahalanobis distance of pixels of shape (band, n)."""
        return np.sqrt(np.square(self.whitening @ (pixels - self.centre[:, None])).sum(axis=0))


def mode_from(centre: NDArray, covariance: NDArray) -> Mode:
    return Mode(centre, np.linalg.inv(np.linalg.cholesky(covariance + np.diag(NOISE**2))))


def typical_forest() -> Mode:
    """A broad mode for an acquisition that shows no forest to learn from."""
    spread = 1.5 * spectra.FOREST_SPREAD
    return mode_from(spectra.FOREST, 0.5 * np.outer(spread, spread) + 0.5 * np.diag(spread**2))


def could_be_forest(bands: NDArray, has_swir: bool) -> NDArray[np.bool_]:
    """Limits wide enough for dry-season canopy, hazy or not, which keep soil, water and cloud out of the mode."""
    green_leaves = (bands[NIR] > 1200) & (bands[NIR] // 2 > bands[RED])
    return green_leaves & (bands[SWIR2] < 1300) & (bands[SWIR1] < bands[NIR]) if has_swir else green_leaves


def find_mode(pixels: NDArray, start: NDArray[np.bool_] | None = None) -> tuple[Mode, NDArray[np.bool_]]:
    """Return the main cluster of pixels of shape (band, n), and which of them belong to it.

    It grows from the densest third, so it holds even when fewer than half of the pixels belong.
    """
    values = pixels.astype(np.float64)
    member = _densest_third(values[RED] + values[SWIR1] + values[SWIR2]) if start is None else start
    for _ in range(_ROUNDS):
        kept = values.compress(member, axis=1)
        mode = mode_from(kept.mean(axis=1), np.cov(kept))
        member = mode.lengths(values) < _CORE_DISTANCE
    return mode, member


def _densest_third(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    ordered, third = np.sort(values), len(values) // 3
    first = np.argmin(ordered[third:] - ordered[: len(values) - third])
    return (values >= ordered[first]) & (values <= ordered[first + third])


def distance(bands: NDArray[np.int16], mode: Mode) -> NDArray[np.int16]:
    """Each pixel's distance from the mode, in DISTANCE_UNITS, after allowing for some shade and thin haze.

    Both are allowed one way only, so a brighter canopy is not excused as negative shade.
    """
    nuisances = np.stack([spectra.SHADE * MAX_SHADE, spectra.HAZE * MAX_HAZE]) @ mode.whitening.T
    out = np.empty(bands.shape[1:], np.int16)
    parts = (part.astype(np.float32) for part in (mode.centre, mode.whitening, nuisances))
    _distance(bands.reshape(len(bands), -1), *parts, out.reshape(-1))
    return out


@kernel
def _distance(bands: NDArray, centre: NDArray, whitening: NDArray, nuisances: NDArray, out: NDArray) -> None:
    run = 1024
    white, along = np.empty((N_BANDS, run), np.float32), np.empty(run, np.float32)
    for start in range(0, len(out), run):
        count = min(run, len(out) - start)
        white[:] = 0
        for axis in range(N_BANDS):
            target = white[axis]
            for band in range(axis + 1):
                source, weight, middle = bands[band, start : start + count], whitening[axis, band], centre[band]
                for i in range(count):
                    target[i] += weight * (np.float32(source[i]) - middle)
        for nuisance in nuisances:
            along[:] = 0
            for axis in range(N_BANDS):
                target, weight = white[axis], nuisance[axis] / (nuisance * nuisance).sum()
                for i in range(count):
                    along[i] += weight * target[i]
            for axis in range(N_BANDS):
                target, weight = white[axis], nuisance[axis]
                for i in range(count):
                    target[i] -= weight * min(max(along[i], np.float32(0)), np.float32(1))
        along[:] = 0
        for axis in range(N_BANDS):
            target = white[axis]
            for i in range(count):
                along[i] += target[i] * target[i]
        result = out[start : start + count]
        for i in range(count):
            result[i] = np.int16(min(np.sqrt(along[i]) * np.float32(DISTANCE_UNITS), np.float32(32000)))
