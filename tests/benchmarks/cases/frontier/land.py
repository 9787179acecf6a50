"""A frontier's ground, year by year."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from tests.benchmarks.cases.frontier.ingredients import OLD_CLEARING, RIVER, STANDING

_REGROWN_BY = 2016
# A young forest's reflectance over an old one's.
_YOUNG = np.array([1.0, 1.08, 1.0, 1.12, 1.08, 1.05], "float32")[:, None]


class Land(NamedTuple):
    """The ground in one dry season. `reflectance` has shape (band, y, x)."""

    reflectance: np.ndarray
    forest: np.ndarray
    water: np.ndarray


class Frontier:
    """A square of `size` pixels with much forest, some old open land, and clearing between `years`."""

    def __init__(self, rng, ingredients, size, years):
        self._rng, self._ingredients, self._size = rng, ingredients, size
        self._cleared_in = _active_window(rng, ingredients.cleared_in, size, years)
        self._canopy = self._quilt(ingredients.forest)
        self._abandoned = (self._cleared_in == OLD_CLEARING) & (noise(rng, (size, size), 32, 2) > 1.9)
        self.water = self._cleared_in == RIVER

    def uncleared(self, year):
        return (self._cleared_in == STANDING) | (self._cleared_in > year - 2000)

    def land_in(self, year):
        """Open land is drawn afresh each year, so it changes much without being a loss."""
        standing = self.uncleared(year)
        ground = self._quilt(self._ingredients.open_land)
        is_fresh = ~standing & (self._cleared_in >= max(OLD_CLEARING + 1, year - 2001))
        fields, count = ndimage.label(is_fresh)
        spectra = self._ingredients.fresh_clearings
        of_field = spectra[self._rng.integers(len(spectra), size=count + 1)]
        grain = 1 + 0.06 * self._rng.standard_normal(is_fresh.sum(), "float32")
        ground[:, is_fresh] = of_field[fields[is_fresh]].T / 1e4 * grain
        regrown = self._abandoned & (year >= _REGROWN_BY)
        ground[:, regrown] = self._canopy[:, regrown] * _YOUNG
        ground[:, self.water] = self._quilt(self._ingredients.water)[:, self.water]
        canopy_share = ndimage.gaussian_filter(standing.astype("float32"), 0.55)
        return Land(self._canopy * canopy_share + ground * (1 - canopy_share), standing | regrown, self.water)

    def _quilt(self, patches):
        """Cover the square with randomly turned patches."""
        side = patches.shape[-1]
        turned = np.concatenate([np.rot90(patches, turns, (2, 3)) for turns in range(4)])
        count = -(-self._size // side)
        picked = turned[self._rng.integers(len(turned), size=(count, count))]
        sheet = picked.transpose(2, 0, 3, 1, 4).reshape(6, count * side, count * side)
        return sheet[:, : self._size, : self._size].astype("float32") / 1e4


def noise(rng, shape, scale, octaves=4):
    """Fractal noise of unit variance whose largest features span `scale` pixels."""
    total = np.zeros(shape, "float32")
    for octave in range(octaves):
        step = max(scale >> octave, 1)
        coarse = rng.standard_normal((shape[0] // step + 2, shape[1] // step + 2), "float32")
        rows, cols = (np.arange(side, dtype="float32") / step for side in shape)
        above, left = rows.astype(int), cols.astype(int)
        down, right = (rows - above)[:, None].astype("float32"), (cols - left).astype("float32")
        wide = coarse[:, left] * (1 - right) + coarse[:, left + 1] * right
        total += (wide[above] * (1 - down) + wide[above + 1] * down) * 0.6**octave
    return total / total.std()


def _active_window(rng, cleared_in, size, years):
    mirrored = np.pad(cleared_in, ((0, size), (0, size)), mode="symmetric")
    first, last = years[0] - 2000, years[-1] - 2000
    for _ in range(1000):
        row, col = (rng.integers(side) for side in cleared_in.shape)
        window = mirrored[row : row + size, col : col + size]
        thinned = window[::8, ::8]
        old_share = np.mean((thinned > RIVER) & (thinned <= first))
        new_share = np.mean((thinned > first) & (thinned <= last))
        if 0.12 < old_share < 0.35 and new_share > 0.03 * min(1, (last - first) / 8):
            return np.ascontiguousarray(np.rot90(window, rng.integers(4)))
    raise ValueError("no part of the map of clearings fits this size and these years")
