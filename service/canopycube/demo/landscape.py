"""A simulated frontier: forest, a river, and fields that spread from side roads year by year."""

import datetime as dt
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from scipy import ndimage

from canopykernels.imagery import spectra

NEVER = 9999
_RIVER = np.array([500, 800, 900, 500, 90, 50])
# Fields are cleared from the first of these years to the last.
_CLEARING_YEARS = (2005, 2025)
# At the height of the rains, the lushest fields are hardly brighter than forest.
_LUSH = spectra.FOREST * np.array([1.1, 1.2, 1.1, 1.1, 1.08, 1.08])
_WETTEST_DAY = 45
_BARE_DAYS = 60


def smooth_noise(rng: np.random.Generator, shape_yx: tuple[int, int], pixels: int) -> NDArray[np.float32]:
    """Noise of unit variance whose features are about `pixels` wide."""
    coarse = rng.standard_normal([side // pixels + 2 for side in shape_yx], np.float32)
    field = ndimage.uniform_filter(np.kron(coarse, np.ones((pixels, pixels), np.float32)), pixels)
    field = ndimage.uniform_filter(field, pixels // 2 + 1)[: shape_yx[0], : shape_yx[1]]
    return field / field.std()


@dataclass(frozen=True)
class Landscape:
    """30 m pixels in UTM zone 20, inside Landsat path 232, row 66. `cleared_share` is reached in 2025.

    With `has_seasons`, fields are cleared on any day of their year, and are green from November to May.
    """

    shape_yx: tuple[int, int] = (600, 700)
    seed: int = 0
    cleared_share: float = 0.35
    has_seasons: bool = False

    @property
    def grid(self) -> GeoBox:
        return GeoBox(self.shape_yx, Affine(30, 0, 420_015, 0, -30, -930_015), "EPSG:32620")

    @cached_property
    def water(self) -> NDArray[np.bool_]:
        rows, cols = np.indices(self.shape_yx)
        course = 0.8 * self.shape_yx[0] + 35 * np.sin(cols / 45) + 14 * np.sin(cols / 17 + self.seed)
        return np.abs(rows - course) < 7

    @cached_property
    def _fields(self) -> NDArray[np.int64]:
        """Each pixel's lot, in a slightly turned pattern of strips."""
        rows, cols = np.indices(self.shape_yx)
        return (rows + cols // 8) // 22 * 10_000 + (cols + (self.shape_yx[0] - rows) // 8) // 13

    @cached_property
    def cleared_in(self) -> NDArray[np.int16]:
        """The year from whose first day each pixel is open, or NEVER."""
        rng = np.random.default_rng(self.seed)
        lots, first, lot_of = np.unique(self._fields, return_index=True, return_inverse=True)
        from_road = np.abs((lots // 10_000) % 6 - 2.5)
        pressure = (
            smooth_noise(rng, self.shape_yx, 160).ravel()[first] - 0.9 * from_road + rng.normal(0, 0.7, len(lots))
        )
        turn = np.argsort(np.argsort(-pressure)) / len(lots) / max(self.cleared_share, 1e-9)
        years = np.where(turn < 1, np.interp(turn, [0.3, 1], _CLEARING_YEARS), NEVER) + NEVER * (
            self.cleared_share == 0
        )
        return np.minimum(years, NEVER).astype(np.int16)[lot_of.reshape(self.shape_yx)]

    def forest(self, year: int) -> NDArray[np.bool_]:
        return (self.cleared_in > year) & ~self.water

    @cached_property
    def cleared_on(self) -> NDArray[np.datetime64]:
        """The day from which each pixel is open."""
        days = np.random.default_rng(self.seed).integers(365, size=997)[self._fields % 997] * self.has_seasons
        return (self.cleared_in.astype(int) - 1970).astype("datetime64[Y]").astype("datetime64[D]") + days

    def reflectance(self, year: int, day: dt.date | None = None) -> NDArray[np.float32]:
        """The ground on a day or, without one, in the year's dry season. Shape (band, y, x), from 0 to 1.

        Fields look different every year.
        """
        texture, rng = np.random.default_rng(self.seed), np.random.default_rng([self.seed, year])
        canopy = 1 + 0.06 * smooth_noise(texture, self.shape_yx, 2) + 0.03 * smooth_noise(texture, self.shape_yx, 30)
        mixtures = rng.dirichlet([0.6, 1.2, 0.8, 0.3], 997) @ spectra.OPEN_LAND
        fields, forest = mixtures.T[:, self._fields % 997], self.forest(year)
        if self.has_seasons and day:
            days_open = (np.datetime64(day) - self.cleared_on).astype(int)
            rains = 0.5 + np.cos(2 * np.pi * (day.timetuple().tm_yday - _WETTEST_DAY) / 365)
            greenness = np.clip(rains * rng.uniform(0.5, 1.2, 997), 0, 1)[self._fields % 997]
            fields = fields + (_LUSH[:, None, None] - fields) * greenness * (days_open > _BARE_DAYS)
            forest = (days_open < 0) & ~self.water
        ground = np.where(self.water, _RIVER[:, None, None], fields)
        share = ndimage.gaussian_filter(forest.astype(np.float32), 0.5)
        return ((spectra.FOREST[:, None, None] * share + ground * (1 - share)) * canopy / 10_000).astype(np.float32)
