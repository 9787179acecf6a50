"""What a frontier is put together from: a map of clearings, and patches of imagery."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from canopycube.demo import Landscape

# Codes of `cleared_in`. Any larger one is the year of clearing, less 2000.
STANDING, RIVER, OLD_CLEARING = 0, 1, 7
LAST_YEAR = 2021


class Ingredients(NamedTuple):
    """Patches have shape (patch, band, y, x) and spectra (spectrum, band), in reflectance × 10,000."""

    cleared_in: np.ndarray
    forest: np.ndarray
    open_land: np.ndarray
    water: np.ndarray
    fresh_clearings: np.ndarray


class _Surface(NamedTuple):
    """For each band: the mean, the spread between and within patches, and how closely it follows their brightness."""

    mean: tuple
    between: tuple
    within: tuple
    loading: tuple


# Rounded statistics of Landsat 8 surface reflectance in Rondônia's dry season, from blue to SWIR2.
_FOREST = _Surface(
    mean=(190, 375, 235, 2970, 1310, 505),
    between=(16, 12, 11, 90, 28, 13),
    within=(10, 13, 10, 180, 72, 25),
    loading=(0.6, 0.8, 0.6, 0.4, 0.75, 0.75),
)
_OPEN_LAND = _Surface(
    mean=(530, 780, 980, 2380, 2930, 1930),
    between=(125, 200, 310, 580, 710, 530),
    within=(75, 115, 175, 305, 370, 315),
    loading=(0.92, 0.97, 0.98, 0.45, 0.86, 0.94),
)
_WATER = _Surface(
    mean=(650, 1120, 1410, 530, 50, 30),
    between=(60, 120, 175, 70, 8, 6),
    within=(4, 6, 7, 7, 8, 8),
    loading=(0.99, 0.99, 0.99, 0.92, 0, 0),
)
_FRESH_CLEARING = _Surface(
    mean=(305, 520, 525, 2660, 2170, 1090),
    between=(70, 100, 155, 370, 350, 245),
    within=(0,) * 6,
    loading=_OPEN_LAND.loading,
)


def load_ingredients(file):
    """Real ones, from a .npz file with an array for each field."""
    return Ingredients(**np.load(file))


def simulate_ingredients():
    rng = np.random.default_rng(0)
    return Ingredients(
        cleared_in=_clearings(),
        forest=_patches(rng, _FOREST, count=260, side=32, grain=0.5),
        open_land=_patches(rng, _OPEN_LAND, count=420, side=20, grain=1.3),
        water=_patches(rng, _WATER, count=40, side=12, grain=0.5),
        fresh_clearings=_patches(rng, _FRESH_CLEARING, count=1500, side=2, grain=0)[:, :, 0, 0],
    )


def _clearings():
    """The demo's fishbone at twice its scale, which gives lots of 100 ha as in Rondônia's settlements."""
    land = Landscape((1728, 1728), cleared_share=0.42)
    years = np.maximum(land.cleared_in - 2000, OLD_CLEARING)
    codes = np.select([land.water, land.cleared_in > LAST_YEAR], [RIVER, STANDING], years)
    return codes.astype("uint8").repeat(2, axis=0).repeat(2, axis=1)


def _patches(rng, surface, count, side, grain):
    """`grain` is the width of the texture in pixels."""
    mean, between, within, loading = (np.reshape(values, (6, 1, 1)) for values in surface)

    def correlated(pixels):
        shared, own = (rng.standard_normal((count, bands, pixels, pixels)) for bands in (1, 6))
        return loading * shared + np.sqrt(1 - loading**2) * own

    texture = ndimage.gaussian_filter(correlated(side), (0, 0, grain, grain))
    values = mean + between * correlated(1) + within * texture / texture.std()
    return np.maximum(values, mean / 4).astype("int16")
