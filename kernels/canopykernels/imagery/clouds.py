"""Cloud and shadow trees, and the four quality states (Hansen et al. 2008, 4.5)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.distances import USUAL_METRES, in_pixels
from canopykernels.imagery import spectra
from canopykernels.imagery.observation import (
    BLUE,
    CLOUD,
    DOUBTFUL,
    NIR,
    SHADOW,
    SWIR1,
    SWIR2,
    THERMAL,
    UNSHADED,
    VALID,
    WATER,
)
from canopykernels.neighbourhood import local_max, local_mean, ratio
from canopykernels.trees import Ensemble, predict

FEATURES = (
    "opacity",
    "opacity_mean",
    "blue",
    "nir",
    "swir1",
    "swir2",
    "temperature",
    "nir/swir1",
    "swir2/nir",
    "nir_mean",
)
OPACITY_UNITS = 10_000
HIGH, BUFFER, MEDIUM, LOW = 1, 2, 3, 4
# Through more cloud than this, no allowance for haze recovers the ground.
OPAQUE = 1500
# Haze past this is more than the forest distance allows for. It counts only beside cloud, as roofs look the same.
HAZY, _HAZE_REACH_METRES = 500, 120
# Half of the forest's NIR. Lighter shade may be a slope's, which no other date would lift.
_DEEP_SHADE = 1500
SUSPECT, LIKELY, CERTAIN = 30, 50, 90


class CloudModel(NamedTuple):
    """`opacity` holds six band weights and a constant, which estimate how much of a pixel is cloud."""

    opacity: NDArray[np.float64]
    cloud: Ensemble
    shadow: Ensemble


class Screening(NamedTuple):
    """Layers of shape (y, x). `quality` is 0 where nothing was observed."""

    quality: NDArray[np.uint8]
    cloud: NDArray[np.uint8]
    shadow: NDArray[np.uint8]
    water: NDArray[np.bool_]


def cloud_features(bands: NDArray[np.int16], opacity_weights: NDArray[np.float64]) -> NDArray[np.int16]:
    """The FEATURES of normalized bands and temperature, shape (feature, y, x)."""
    features = np.empty((len(FEATURES), *bands.shape[1:]), np.int16)
    features[0] = spectra.weighted_sum(bands, opacity_weights)
    features[1] = local_mean(features[0])
    for position, layer in enumerate((BLUE, NIR, SWIR1, SWIR2, THERMAL), start=2):
        features[position] = bands[layer]
    ratio(bands[NIR], bands[SWIR1], 0.0, 0.0, features[7])
    ratio(bands[SWIR2], bands[NIR], 0.0, 0.0, features[8])
    features[9] = local_mean(bands[NIR])
    return features


def water_like(bands: NDArray[np.int16], flags: NDArray[np.int16]) -> NDArray[np.bool_]:
    # The quality band also calls deep shade water, so the image must at least be as dark as water.
    return spectra.is_water(bands) | ((flags & WATER > 0) & (bands[NIR] < 1500) & (bands[SWIR1] < 700))


def screen(
    bands: NDArray[np.int16],
    flags: NDArray[np.int16],
    model: CloudModel,
    *,
    buffer: int,
    pixel_metres: float = USUAL_METRES,
    features: NDArray[np.int16] | None = None,
) -> Screening:
    """Grade each pixel of a normalized observation. What the product's quality band flags stays flagged."""
    features = cloud_features(bands, model.opacity) if features is None else features
    valid, flagged_cloud, flagged_shadow = (flags & bit > 0 for bit in (VALID, CLOUD, SHADOW))
    water = water_like(bands, flags) & valid & ~flagged_cloud
    undecided = valid & ~flagged_cloud & ~flagged_shadow
    cloud = predict(model.cloud, features, undecided) | flagged_cloud * np.uint8(100)
    shadow = predict(model.shadow, features, undecided & ~water & (flags & UNSHADED == 0))
    shadow |= flagged_shadow * np.uint8(100)
    cloudy = cloud >= LIKELY
    opaque = cloudy & ((features[0] > OPAQUE) | (bands[BLUE] > OPAQUE))
    high = flagged_cloud | flagged_shadow | opaque | ((shadow >= CERTAIN) & (bands[NIR] < _DEEP_SHADE))
    buffered = local_max(high, buffer) | (flags & DOUBTFUL > 0)
    hazy = (features[0] > HAZY) & local_max(cloudy, in_pixels(_HAZE_REACH_METRES, pixel_metres)) & undecided & ~water
    cloud = np.maximum(cloud, hazy * np.uint8(SUSPECT))
    medium = (cloud >= SUSPECT) | (shadow >= SUSPECT)
    demotion = np.maximum(np.maximum(high * np.uint8(3), buffered * np.uint8(2)), medium)
    return Screening((LOW - demotion) * valid, cloud, shadow, water)
