"""Training the cloud and shadow trees without anyone's labels.

Sure clouds come from the product's quality band or, without one, from physical tests. Their thin edges and the
shadows that went unflagged are then added, so that the trees learn more than the quality band knew.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from canopykernels.distances import USUAL_METRES, in_pixels
from canopykernels.imagery import spectra
from canopykernels.imagery.clouds import OPACITY_UNITS, CloudModel, cloud_features, water_like
from canopykernels.imagery.mode import NOISE
from canopykernels.imagery.observation import (
    BLUE,
    CLOUD,
    DOUBTFUL,
    FLAGS,
    MAYBE_SHADOW,
    N_BANDS,
    NIR,
    RED,
    SHADOW,
    SWIR1,
    SWIR2,
    THERMAL,
    UNSHADED,
    VALID,
)
from canopykernels.neighbourhood import local_max, local_min
from canopykernels.sampling import draw, labelled, rows_at
from canopykernels.trees import train

_ROWS = 4000
# How far a cloud's thin edge reaches beyond its sure part.
_EDGE_METRES = 180
# A roof is no wider than twice the first of these. The second restores the fringe that the test takes off a cloud.
_ROOF_METRES, _FRINGE_METRES = 60, 90
# From about this opacity, an analyst's mask says cloud and no longer haze.
THIN = 900
# Shade leaves a third to a half of the infrared light, so a half-shaded pixel keeps less than this.
HALF_SHADED = 0.74
# With less sure cloud than this, dark pixels are slopes, burns and swamps, not cloud shadow.
_CLOUDY_SHARE = 0.003


class SkyLabels(NamedTuple):
    cloud: NDArray[np.bool_]
    not_cloud: NDArray[np.bool_]
    shadow: NDArray[np.bool_]
    not_shadow: NDArray[np.bool_]


def fit_clouds(
    bands: NDArray[np.int16],
    flags: NDArray[np.int16],
    core: NDArray[np.bool_],
    *,
    has_qa: bool,
    has_forest: bool,
    trees: int,
    rng: np.random.Generator,
    pixel_metres: float = USUAL_METRES,
) -> tuple[CloudModel, NDArray[np.int16]]:
    """Return the model, and the features of the normalized sample that it was fitted on.

    `core` marks the pixels far enough from the sample's seams to train on.
    """
    valid = flags & VALID > 0
    sure = flags & CLOUD > 0 if has_qa else _physically_cloud(bands, valid, rng, pixel_metres)
    near, water = local_max(sure, in_pixels(_EDGE_METRES, pixel_metres)), water_like(bands, flags)
    land = valid & core & ~near & ~water & (flags & (SHADOW | MAYBE_SHADOW | DOUBTFUL) == 0)
    land_pixels = rows_at(bands[:N_BANDS], draw(land, 2 * _ROWS, rng)).astype(float)
    weights = _opacity_weights(land_pixels)
    features = cloud_features(bands, weights)
    # Shadow is judged against forest, the darkest lit land; where there is none, against the land at large.
    lit = spectra.FOREST if has_forest or not land_pixels.size else np.percentile(land_pixels, 60, axis=1)
    labels = _label(bands, flags, features, sure, near, water, lit)
    usable = valid & core & (flags & (CLOUD | SHADOW) == 0)

    def pick(mask: NDArray[np.bool_], count: int = _ROWS) -> NDArray[np.int16]:
        return rows_at(features, draw(mask, count, rng))

    # Bright ground is rare and most easily mistaken for cloud, so it is drawn apart.
    bright = features[0] > THIN / 2
    cloudy = [
        pick(labels.cloud & ~sure & usable),
        pick(sure & core, _ROWS // 2),
        _simulated_clouds(land_pixels, weights, rng),
    ]
    clear = [pick(labels.not_cloud & usable), pick(labels.not_cloud & usable & bright, _ROWS // 2)]
    dark = bands[NIR] < 0.75 * spectra.FOREST[NIR]
    sunny = [pick(labels.not_shadow & usable), pick(labels.not_shadow & usable & dark, _ROWS // 2)]
    if (flags & MAYBE_SHADOW).any():
        sunny.append(_simulated_burns(weights, rng))
    seed = int(rng.integers(2**32))
    cloud = train(*labelled(cloudy, clear), trees=trees, seed=seed)
    shadow = train(*labelled([pick(labels.shadow & valid & core)], sunny), trees=trees, seed=seed)
    return CloudModel(weights, cloud, shadow), features


def _label(
    bands: NDArray,
    flags: NDArray,
    features: NDArray,
    sure: NDArray,
    near: NDArray,
    water: NDArray,
    lit: NDArray,
) -> SkyLabels:
    hazy = (features[0] > THIN * 0.8) & (features[1] > THIN) & ~water
    is_cloudy = sure.sum() > _CLOUDY_SHARE * np.count_nonzero(flags)
    # Far from sure cloud, a hazy pixel may be a wisp or a roof. Roofs, sand and ash are warm, or brightest in SWIR.
    ground = (bands[THERMAL] > 200) | (bands[SWIR2] > bands[NIR]) | (not is_cloudy)
    not_cloud = ~sure & (~hazy | (~near & ground))
    dark = (bands[NIR] + bands[SWIR1] < HALF_SHADED * (lit[NIR] + lit[SWIR1])) & (bands[NIR] < 0.85 * lit[NIR])
    # Shade dims SWIR at least as much as NIR. Ash does the opposite.
    burnt = (bands[SWIR1] > 0.85 * lit[SWIR1]) | (bands[SWIR2] > lit[SWIR2])
    suspected = (flags & MAYBE_SHADOW > 0) & ~burnt
    shadow = (dark & is_cloudy | suspected & (bands[NIR] < 0.85 * lit[NIR])) & ~burnt & ~water & ~sure
    not_shadow = ~shadow & ~suspected & ~water & (flags & SHADOW == 0)
    # A dark slope looks just like shadow, so it teaches neither class.
    return SkyLabels(sure | (near & hazy), not_cloud, shadow & (flags & UNSHADED == 0), not_shadow)


def _physically_cloud(
    bands: NDArray[np.int16], valid: NDArray[np.bool_], rng: np.random.Generator, pixel_metres: float
) -> NDArray[np.bool_]:
    """Much bluer than the land, white and not warm, over more than a roof's width."""
    if not valid.any():
        return valid
    sample = rows_at(bands, draw(valid, 4 * _ROWS, rng))
    # The haze-optimized transform (Zhang et al. 2002): clear land keeps blue near half of red, whatever its cover.
    clear_line = np.percentile(sample[BLUE] - sample[RED] // 2, 20)
    hazy = bands[BLUE] - bands[RED] // 2 > clear_line + 350
    bright = (bands[BLUE] > np.percentile(sample[BLUE], 20) + 900) & (bands[NIR] > 2000) & (bands[SWIR2] > 800)
    # TM's blue band saturates in thick cloud, which then looks red.
    glaring = np.minimum(bands[BLUE], bands[RED]) > 3000
    candidate = valid & (hazy | glaring) & bright & (bands[SWIR2] < bands[NIR]) & (bands[THERMAL] < 100)
    wide = local_min(candidate, in_pixels(_ROOF_METRES, pixel_metres))
    return local_max(wide, in_pixels(_FRINGE_METRES, pixel_metres)) & candidate


def _opacity_weights(land: NDArray[np.float64]) -> NDArray[np.float64]:
    """The matched filter for cloud: the weights that respond to it fully, and least to the land's own variety."""
    pixels = np.concatenate(
        [land, np.repeat(np.vstack([spectra.FOREST, spectra.OPEN_LAND]).T, 1 + land.shape[1] // 100, axis=1)], axis=1
    )
    kept = np.ones(pixels.shape[1], bool)
    for _ in range(3):
        centre = pixels[:, kept].mean(axis=1)
        direction = spectra.THICK_CLOUD - centre
        weights = np.linalg.solve(np.cov(pixels[:, kept]) + np.diag(NOISE**2), direction)
        weights *= OPACITY_UNITS / (weights @ direction)
        response = weights @ pixels
        # Haze only adds, so the clear level and its scatter are read from the low side.
        low, level = np.percentile(response, [10, 40])
        kept = response < level + 3 * max(level - low, 50)
    return np.append(weights, -level)


def _simulated_clouds(land: NDArray, weights: NDArray, rng: np.random.Generator) -> NDArray[np.int16]:
    """Features of thick cloud over this land. A sample can be clear while the rest of the scene is not."""
    count = 60
    ground = land[:, rng.integers(land.shape[1], size=count)].T if land.size else spectra.FOREST
    opacity = rng.uniform(0.4, 1, (count, 1))
    spectrum = ground + opacity * (spectra.THICK_CLOUD * rng.uniform(0.8, 1.6, (count, 1)) - ground)
    return _features_of(spectrum, weights)


def _simulated_burns(weights: NDArray, rng: np.random.Generator) -> NDArray[np.int16]:
    """Features of char among leaves. Trees that saw shadow and no burn would call whatever is dark a shadow."""
    count = 150
    char = spectra.OPEN_LAND[-1] * rng.uniform(0.5, 1, (count, 1)) * rng.normal(1, 0.08, (count, N_BANDS))
    return _features_of(char + rng.uniform(0, 0.4, (count, 1)) ** 2 * (spectra.FOREST - char), weights)


def _features_of(spectrum: NDArray, weights: NDArray) -> NDArray[np.int16]:
    """Features of even land of each spectrum, shape (spectrum, band)."""
    count = len(spectrum)
    image = np.zeros((FLAGS, count * 4, 4), np.int16)
    image[:N_BANDS] = spectra.squares(spectrum, 4)
    return cloud_features(image, weights).reshape(-1, count, 4, 4)[:, :, 1:3, 1:3].reshape(-1, count * 4)
