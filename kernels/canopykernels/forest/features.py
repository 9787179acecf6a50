"""The features of the forest trees: the paper's (Hansen et al. 2008, 4.6), and five more."""

import numpy as np
from numpy.typing import NDArray

from canopykernels.distances import USUAL_METRES, in_pixels
from canopykernels.forest.openness import MIXED_METRES
from canopykernels.imagery import spectra
from canopykernels.imagery.mode import DISTANCE_UNITS, Mode, distance
from canopykernels.imagery.observation import NIR, RED, SWIR1, SWIR2
from canopykernels.neighbourhood import local_max, local_mean, local_min, mean_and_spread, ratio

_INFRARED = {"nir": NIR, "swir1": SWIR1, "swir2": SWIR2}
_PAIRS = (("nir", "swir1"), ("nir", "swir2"), ("swir1", "swir2"))
PAPER_FEATURES = (
    *_INFRARED,
    *(f"{top}/{bottom}" for top, bottom in _PAIRS),
    *(f"{band}_{statistic}" for band in _INFRARED for statistic in ("mean", "spread")),
)
FEATURES = (*PAPER_FEATURES, "red", "brightness", "distance", "nearest_distance", "open_share")
DISTANCE, NEAREST, OPEN_SHARE = (FEATURES.index(name) for name in ("distance", "nearest_distance", "open_share"))


def forest_features(
    bands: NDArray[np.int16], mode: Mode, *, paper: bool = False, pixel_metres: float = USUAL_METRES
) -> NDArray[np.int16]:
    """The FEATURES of normalized bands, shape (feature, y, x). With `paper`, ratios are of counts."""
    features = np.empty((len(FEATURES), *bands.shape[1:]), np.int16)
    layer = dict(zip(FEATURES, features))
    offset = {
        name: 100.0 * spectra.UNITS_PER_COUNT[band] - spectra.FOREST[band] if paper else 0.0
        for name, band in _INFRARED.items()
    }
    for name, band in _INFRARED.items():
        layer[name][:] = bands[band]
        mean_and_spread(bands[band], layer[f"{name}_mean"], layer[f"{name}_spread"])
    for top, bottom in _PAIRS:
        ratio(layer[top], layer[bottom], offset[top], offset[bottom], layer[f"{top}/{bottom}"])
    layer["red"][:] = bands[RED]
    layer["brightness"][:] = local_mean(spectra.weighted_sum(bands, _brightness_weights(mode)))
    layer["distance"][:] = distance(bands, mode)
    reach = in_pixels(MIXED_METRES, pixel_metres)
    layer["nearest_distance"][:] = local_min(layer["distance"], reach)
    # Distance grows in step with the open part of a mixed pixel, so its share of the neighbours' is that part.
    ratio(layer["distance"], local_max(layer["distance"], reach), 0.0, 0.0, layer["open_share"])
    return features


def _brightness_weights(mode: Mode) -> NDArray[np.float64]:
    """Red and SWIR2 in the forest's standard deviations. Leaves absorb both, so slope light moves them least."""
    weights = np.zeros(len(mode.centre))
    weights[[RED, SWIR2]] = DISTANCE_UNITS / 2 / mode.spread[[RED, SWIR2]]
    return np.append(weights, -weights @ mode.centre)
