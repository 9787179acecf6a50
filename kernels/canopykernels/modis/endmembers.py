"""Vegetation, shade and soil, found at the corners of the data in minimum noise fraction space (Lu et al. 2011)."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery import spectra

VEGETATION, SHADE, SOIL = range(3)
# Where the search starts, as the paper's starts from Landsat, and what stands in for a corner that the data lack.
TYPICAL = np.stack([1.3 * spectra.FOREST, np.zeros(len(spectra.FOREST)), spectra.OPEN_LAND[0]])
_COMPONENTS = 3
# A corner is the mean of the pixels between these quantiles. Those beyond are more likely cloud than ground.
_CORNER = (0.99, 0.999)
_LEAST_PURITY = 0.6
_CLEAR_WATER = 500


def minimum_noise_fraction(patches: NDArray[np.float32]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the MNF transform, shape (component, band), and each component's variance over its noise, best first.

    `patches` has shape (band, patch, y, x), with NaN for no data. Noise is estimated from neighbours' differences.
    """
    from scipy.linalg import eigh

    signal, noise = _covariance(patches), _covariance(np.diff(patches, axis=-1)) / 2
    ratios, vectors = eigh(signal, noise + np.eye(len(noise)))  # one unit of rounding keeps the noise invertible
    return vectors.T[::-1], ratios[::-1]


def find_endmembers(patches: NDArray[np.float32]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the spectra of vegetation, shade and soil, shape (3, band), and which of them the data gave."""
    pixels = complete(patches)
    transform = minimum_noise_fraction(patches)[0][:_COMPONENTS]
    sides = transform @ (TYPICAL[[VEGETATION, SOIL]] - TYPICAL[SHADE]).T
    vegetation, soil = np.linalg.pinv(sides) @ transform @ (pixels - TYPICAL[SHADE, :, None])
    # Lush pasture can outshine forest, but would put forest outside the triangle, where soil stays at zero.
    wooded = soil <= np.median(soil)
    candidates = (pixels[:, wooded], vegetation[wooded]), (pixels, 1 - vegetation - soil), (pixels, soil)
    corners, purity = map(np.array, zip(*(_corner(*candidate) for candidate in candidates)))
    found = purity >= _LEAST_PURITY
    found[VEGETATION] &= spectra.FOREST[-1] * 2 > corners[VEGETATION][-1]
    found[SHADE] &= corners[SHADE].max() < _CLEAR_WATER
    return np.where(found[:, None], corners, TYPICAL), found


def complete(patches: NDArray[np.float32]) -> NDArray[np.float64]:
    """The pixels that have every band, shape (band, pixel)."""
    pixels = patches.reshape(len(patches), -1)
    return pixels[:, np.isfinite(pixels).all(axis=0)].astype(np.float64)


def _covariance(patches: NDArray[np.float32]) -> NDArray[np.float64]:
    pixels = complete(patches)
    return np.cov(pixels) if pixels.shape[1] > len(pixels) else np.zeros((len(pixels), len(pixels)))


def _corner(pixels: NDArray[np.float64], share: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    low, high = np.quantile(share, _CORNER, method="lower")
    near = (share >= low) & (share <= high)
    return pixels[:, near].mean(axis=1), share[near].mean()
