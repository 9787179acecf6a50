"""A Landsat scene's forest by an NDVI range and clusters (Lu et al. 2011, 2.2 and Figure 3).

The paper's analyst draws plots of primary forest and assigns the clusters. Here the plots are the scene's spectral
mode of forest, and a cluster is forest if its centre lies within that mode.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.imagery.mode import could_be_forest, find_mode
from canopykernels.imagery.observation import NIR, RED
from canopykernels.modis.isodata import isodata, nearest
from canopykernels.modis.labels import TooLittleTrainingError

_NDVI_DEVIATIONS = 2.5
_CLUSTERS, _LEAST_CLUSTER_DISTANCE = 50, 100
_FOREST_WITHIN = 4.0
_LEAST_PLOT_PIXELS = 500


class ForestMap(NamedTuple):
    least_ndvi: NDArray[np.float64]
    centres: NDArray[np.float64]
    is_forest: NDArray[np.bool_]


def fit(pixels: NDArray[np.int16]) -> ForestMap:
    """Learn from a scene's clear pixels, shape (band, pixel). Raises TooLittleTrainingError."""
    green = pixels[:, could_be_forest(pixels, has_swir=True)]
    if green.shape[1] < _LEAST_PLOT_PIXELS:
        raise TooLittleTrainingError("it shows too little clear forest")
    mode, member = find_mode(green)
    plots = _ndvi(green[:, member])
    # As in the paper, the range is widened until it holds all of the plots' forest.
    least = min(plots.mean() - _NDVI_DEVIATIONS * plots.std(), plots.min())
    centres = isodata(pixels[:, _ndvi(pixels) >= least], _CLUSTERS, _LEAST_CLUSTER_DISTANCE)
    return ForestMap(np.array(least), centres, mode.lengths(centres.T) < _FOREST_WITHIN)


def apply(model: ForestMap, pixels: NDArray[np.int16]) -> NDArray[np.bool_]:
    """Return which pixels, shape (band, pixel), are forest."""
    forest = _ndvi(pixels) >= model.least_ndvi
    forest[forest] = model.is_forest[nearest(pixels[:, forest], model.centres)]
    return forest


def _ndvi(pixels: NDArray[np.int16]) -> NDArray[np.float64]:
    red, nir = pixels[[RED, NIR]].clip(1).astype(np.float64)
    return (nir - red) / (nir + red)
