"""Tie points: how far each small chip of one image lies from the same ground in another.

Only fine texture is compared, with its contrast evened out, so haze, another sensor, a new clearing or a cloud's edge
cannot outweigh the canopy and the field edges that stayed.
"""

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.observation import NO_DATA

# The largest shift that is looked for, in pixels.
REACH = 20
# A peak counts if it stands this many standard deviations above the rest, and no rival comes near it. A straight
# road gives a ridge of rivals, and so no tie point.
_MIN_SCORE, _MAX_RIVAL = 6.0, 0.6
_PEAK_RADIUS = 2
_BLUR_PIXELS = 0.5
# Keeps the logarithm of water and deep shade from being mere noise.
_DARK = 200


def texture_spectra(chips: NDArray[np.int16]) -> NDArray[np.complex64]:
    """The Fourier transform of the texture of square chips of shape (chip, y, x). NO_DATA marks what is hidden."""
    seen = (chips != NO_DATA).astype(np.float32)
    level = np.log((np.maximum(chips, 0) + np.float32(_DARK)) / np.float32(_DARK)) * seen
    detail = (level - _box_sum(level) / np.maximum(_box_sum(seen), 1)) * seen
    size = np.abs(detail)
    typical = size.sum(axis=(1, 2), keepdims=True) / np.maximum(seen.sum(axis=(1, 2), keepdims=True), 1)
    # The floor keeps the rounding errors of a flat chip from passing for texture.
    detail *= size > 1e-4
    detail /= size + typical + np.float32(1e-4)
    side = chips.shape[1]
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    return np.fft.rfft2(detail) * np.exp(-2 * (np.pi * _BLUR_PIXELS * frequency) ** 2).astype(np.float32)


def measure_shifts(scene: NDArray[np.complex64], base: NDArray[np.complex64]) -> NDArray[np.float64]:
    """Where each chip of the base shows up in the scene, as rows and columns from its own place.

    Both are `texture_spectra`. The result has shape (chip, 2), with NaN where no match is beyond doubt.
    """
    count, side = scene.shape[:2]
    lags = np.arange(-REACH, REACH + 1)
    surface = np.fft.irfft(np.fft.ifft(scene * base.conj(), axis=1)[:, lags], side, axis=2)[:, :, lags]
    row, col = np.divmod(surface.reshape(count, len(lags) ** 2).argmax(axis=1), len(lags))
    near_row, near_col = (np.abs(np.arange(len(lags)) - at[:, None]) <= _PEAK_RADIUS for at in (row, col))
    rest = surface * ~(near_row[:, :, None] & near_col[:, None])
    chip = np.arange(count)
    peak, noise = surface[chip, row, col], np.sqrt(np.square(rest).mean(axis=(1, 2)))
    sure = (peak > _MIN_SCORE * noise) & (rest.max(axis=(1, 2)) < _MAX_RIVAL * peak)
    sure &= np.maximum(np.abs(lags[row]), np.abs(lags[col])) < REACH
    chip, row, col, peak = chip[sure], row[sure], col[sure], peak[sure]
    shifts = np.full((count, 2), np.nan)
    shifts[sure, 0] = lags[row] + _vertex(surface[chip, row - 1, col], peak, surface[chip, row + 1, col])
    shifts[sure, 1] = lags[col] + _vertex(surface[chip, row, col - 1], peak, surface[chip, row, col + 1])
    return shifts


def _vertex(before: NDArray, peak: NDArray, after: NDArray) -> NDArray:
    """The top of a bell through three values. It is lifted, because removing the local mean digs a moat around it."""
    low, top, high = (np.log(np.maximum(value / peak + 0.5, 0.05)) for value in (before, peak, after))
    return (high - low) / np.maximum(2 * (2 * top - low - high), 1e-6)


def _box_sum(images: NDArray[np.float32]) -> NDArray[np.float32]:
    """Over 5 × 5 pixels, within each image."""
    for _ in range(2):
        total = images.copy()
        for gap in (1, 2):
            total[:, gap:] += images[:, :-gap]
            total[:, :-gap] += images[:, gap:]
        images = total.swapaxes(1, 2)
    return images
