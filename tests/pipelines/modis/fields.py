"""Forest and fields as arrays, blurred as MODIS sees them."""

import numpy as np
from scipy import ndimage

from canopykernels.imagery import spectra
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis import fraction
from canopykernels.modis.metrics import PLAIN_METRICS, steady_metrics

SETTINGS = fraction.Settings(None, 0.8, 0.8, 20)


def fields(seed, shape=(16, 15, 15), *, open_share=0.4, contrast=1, grain=4):
    """Spectra of shape (band, *shape), and the share of forest. `grain` is the fields' size in thirds of a pixel."""
    rng, flat = np.random.default_rng(seed), (0,) * (len(shape) - 2)
    noise = ndimage.gaussian_filter(rng.normal(size=(*shape[:-2], 3 * shape[-2], 3 * shape[-1])), (*flat, grain, grain))
    is_open = (noise < np.quantile(noise, open_share)).astype(np.float32)
    centres = np.s_[..., 1::3, 1::3]
    truth = 1 - ndimage.uniform_filter(is_open, (*(1 for _ in flat), 3, 3))[centres].clip(0, 1)
    seen = contrast * ndimage.gaussian_filter(is_open, (*flat, 1.8, 1.8))[centres]
    bands = np.multiply.outer(spectra.FOREST, 1 - seen) + np.multiply.outer(spectra.OPEN_LAND[0], seen)
    return (bands + rng.normal(0, 20, bands.shape)).round().astype(np.float32), truth


def metrics_of(bands):
    """The metrics of land that looks the same all year, without temperature."""
    metrics = steady_metrics(bands.reshape(len(bands), -1).T).T.reshape(-1, *bands.shape[1:]).astype(np.float32)
    metrics[len(PLAIN_METRICS) :] = NO_DATA
    return metrics.astype(np.int16)


def chessboard(like):
    return np.indices(like.shape).sum(axis=0) % 2 == 0
