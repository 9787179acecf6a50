"""What statistics add up. Each measure is a layer that holds every pixel's part of a figure."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from pyproj import Geod

from canopycube.analysis.objects.sieve import Sieve
from canopycube.analysis.seen import VIEW_VARIABLES, Evidence
from canopycube.analysis.stats.degradation import degradation_areas, forest_sums
from canopycube.analysis.stats.kinds import FOREST_SPLITS, LOSS_SPLITS, split_areas
from canopycube.analysis.windows import Window
from canopycube.cube.modis import pixel_shares
from canopycube.cube.schema import FOREST_LIKELIHOOD, Change
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.geometry import LONLAT, transformer

COVER_VARIABLES = ("clear_count", "forest_likelihood", "water", "date")
CHANGE_VARIABLES = ("change", "loss_after", "loss_by", *VIEW_VARIABLES)
SINCE_COLUMNS = ("loss_before_ha", "loss_after_ha", "loss_undetermined_ha")
_DAYS_A_YEAR = 365.25


@dataclass(frozen=True)
class Figure:
    """A cell of each zone's statistics. `step` is an epoch, a period, a pair of years, or None."""

    table: str
    step: Any
    column: str


Measures = Iterator[tuple[Figure, NDArray]]
Mask = NDArray[np.bool_]
Days = NDArray[np.float32]


@dataclass(frozen=True)
class Question:
    """What every window of one pass shares. Days count from 1970, and loss is split at `cutoff`."""

    grid: GeoBox
    epochs: list[str]
    periods: list[str]
    epoch_middles: list[float]
    cutoff: int
    evidence: Evidence
    has_fractions: bool = False
    has_degradation: bool = False
    modis_variable: str | None = None


class Survey:
    """Goes through one window's epochs in order, remembering each pixel's last view that was good enough for change."""

    def __init__(self, window: Window, question: Question, sieve: Sieve | None = None) -> None:
        self.sieve = sieve
        self.window = window
        self.question = question
        self.grid = question.grid[window.box]
        self.first_count = window.read("clear_count", question.epochs[0])
        self.inside = ~np.isnan(self.first_count)
        self.hectares = pixel_hectares(self.grid) * self.inside
        shape = self.inside.shape
        self.last_seen = np.full(shape, np.nan, "float32")
        self.last_forest = np.full(shape, np.nan, "float32")
        # Whether some period has observed the pixel, and whether the last that did ended with forest.
        self.compared = np.zeros(shape, bool)
        self.standing = np.zeros(shape, bool)
        # Whether its state at the cutoff is known, and whether a loss is mapped that may lie after the cutoff.
        self.start_known = np.zeros(shape, bool)
        self.lost_since = np.zeros(shape, bool)

    def measures(self) -> Measures:
        yield Figure("zone", None, "beyond_region"), ~self.inside
        if not self.inside.any():
            return
        yield Figure("zone", None, "area_ha"), self.hectares
        for index, epoch in enumerate(self.question.epochs):
            if self.question.modis_variable:
                yield from self._modis_cover(epoch, self.question.modis_variable)
                continue
            likelihood = self.window.read("forest_likelihood", epoch)
            forest = likelihood >= FOREST_LIKELIHOOD
            yield from self._cover(epoch, ~np.isnan(likelihood), forest)
            if not self.question.periods:
                continue
            day = self.window.read("date", epoch)
            clear_count = self.window.read("clear_count", epoch) if index else self.first_count
            seen = self.question.evidence.seen(self.window, epoch, likelihood, clear_count)
            forest &= seen
            if index:
                framed = self.window.read("change", self.question.periods[index - 1], margin=1)
                if self.sieve:
                    yield from self._drop_small_loss(self.sieve, self.question.periods[index - 1], framed)
                yield from self._change(index - 1, framed, day)
                self._follow(framed[1:-1, 1:-1])
            np.copyto(self.last_seen, day, where=seen)
            np.copyto(self.last_forest, day, where=forest)
        if self.question.periods:
            yield Figure("zone", None, "unchecked_ha"), self.hectares * self._unchecked(framed[1:-1, 1:-1], forest)

    def _drop_small_loss(self, sieve: Sieve, period: str, framed: NDArray) -> Measures:
        small = sieve.too_small(self.window, period, framed == Change.LOSS.value)
        framed[small] = Change.STABLE_FOREST.value
        yield Figure("period", period, "small_loss_ha"), self.hectares * small[1:-1, 1:-1]

    def _follow(self, change: NDArray) -> None:
        """Note what a period settles. `change` decides, since a view may be too doubtful to have been compared."""
        compared = change > Change.UNOBSERVED.value
        stable = change == Change.STABLE_FOREST.value
        # Land that is forest at its first view cannot have been cleared shortly before, however late that view is.
        in_time = (self.last_seen <= self.question.cutoff) | stable | (change == Change.LOSS.value)
        self.start_known |= compared & ~self.compared & in_time
        self.compared |= compared
        np.copyto(self.standing, stable | (change == Change.GAIN.value), where=compared)

    def _unchecked(self, last_change: NDArray, forest_now: Mask) -> Mask:
        """Where no loss since the cutoff is mapped, yet the views cannot rule it out."""
        late = self.last_seen >= self.question.cutoff
        early = self.last_seen <= self.question.cutoff
        seen_to_the_end = late & (last_change > Change.UNOBSERVED.value)
        followed = self.start_known & (~self.standing | seen_to_the_end)
        was_open = self.last_forest != self.last_seen
        one_view_settles = (forest_now & late) | (early & was_open)
        return ~np.where(self.compared, followed, one_view_settles) & ~self.lost_since

    def _cover(self, epoch: str, seen: Mask, forest: Mask) -> Measures:
        water = (self.window.read("water", epoch) == 1) & seen & ~forest
        masks = {"forest": forest, "non_forest": seen & ~forest & ~water, "water": water, "unobserved": ~seen}
        for name, mask in masks.items():
            yield Figure("epoch", epoch, f"{name}_ha"), self.hectares * mask
        for column, layer in split_areas(FOREST_SPLITS, self.window, epoch, self.hectares * forest):
            yield Figure("epoch", epoch, column), layer
        if self.question.has_fractions:
            for column, layer in forest_sums(self.window, epoch, self.hectares * forest):
                yield Figure("epoch", epoch, column), layer

    def _modis_cover(self, epoch: str, variable: str) -> Measures:
        pixels = {name: self.window.read(name, epoch) for name in (variable, "water")}
        for name, share in pixel_shares(variable, pixels).items():
            yield Figure("epoch", epoch, f"{name}_ha"), self.hectares * share

    def _change(self, index: int, framed: NDArray, day: Days) -> Measures:
        """The figures of one period. `framed` is its `change` with a margin of one pixel."""
        period = self.question.periods[index]
        change = framed[1:-1, 1:-1]
        for kind in Change:
            yield Figure("period", period, f"{kind.name.lower()}_ha"), self.hectares * (change == kind.value)
        if self.question.has_degradation:
            for column, layer in degradation_areas(self.window, period, change, self.hectares).items():
                yield Figure("period", period, column), layer
        stable = framed == Change.STABLE_FOREST.value
        observed = framed > Change.UNOBSERVED.value
        sides_km = _pixel_sides_km(self.grid)
        for column, changed in (("edge_before_km", Change.LOSS), ("edge_after_km", Change.GAIN)):
            yield Figure("period", period, column), _edge(stable | (framed == changed.value), observed, *sides_km)
        if (lost := change == Change.LOSS.value).any():
            for column, layer in split_areas(LOSS_SPLITS, self.window, period, self.hectares * lost):
                yield Figure("period", period, column), layer
            # A clearing seen to happen inside an epoch may have no earlier view.
            previous = np.nan_to_num(self.last_seen[lost], nan=self.question.epoch_middles[index])
            years = (day[lost] - previous).astype(float) / _DAYS_A_YEAR
            yield Figure("period", period, "loss_ha_years"), _spread(self.hectares[lost] * years, lost)
            yield Figure("period", period, "loss_ha_per_year"), _spread(self.hectares[lost] / years, lost)
            yield from self._dated_loss(lost, previous, day[lost], is_first_period=index == 0)

    def _dated_loss(self, lost: Mask, previous: Days, day: Days, *, is_first_period: bool) -> Measures:
        # loss_after and loss_by describe a pixel's first loss; a later one lies between its own two views.
        first_after, first_by = (self.window.read(name)[lost] for name in ("loss_after", "loss_by"))
        # The first period also holds the clearings inside the first epoch, which are no later than its view.
        is_first = (first_by > previous) | is_first_period
        after = np.where(is_first, first_after, np.fmax(self.last_forest[lost], first_by))
        # Trees taught by change.labels can find loss where no view showed forest.
        after = np.where(np.isnan(after), previous, after)
        by = np.where(is_first, first_by, day)
        hectares = self.hectares[lost]
        # Both years as one number, as in 20082019.
        spans = _year_of(after) * 10_000 + _year_of(by)
        for span in np.unique(spans).tolist():
            yield Figure("year", divmod(span, 10_000), "loss_ha"), _spread(hectares * (spans == span), lost)
        before = by <= self.question.cutoff
        later = (after >= self.question.cutoff) & ~before
        self.lost_since[lost] |= ~before
        for column, mask in zip(SINCE_COLUMNS, (before, later, ~before & ~later)):
            yield Figure("zone", None, column), _spread(hectares * mask, lost)


def _spread(values: NDArray, where: Mask) -> NDArray[np.float64]:
    layer = np.zeros(where.shape)
    layer[where] = values
    return layer


def _year_of(days: Days) -> NDArray[np.int64]:
    return days.astype("int64").astype("datetime64[D]").astype("datetime64[Y]").astype("int64") + 1970


def _edge(forest: Mask, observed: Mask, width: NDArray, height: NDArray) -> NDArray[np.float64]:
    """The length of each forest pixel's sides that face open land or water. The masks have a margin of one."""
    facing = (observed & ~forest).view("uint8")
    centre = forest[1:-1, 1:-1]
    above_and_below = (facing[:-2, 1:-1] + facing[2:, 1:-1]) * centre
    left_and_right = (facing[1:-1, :-2] + facing[1:-1, 2:]) * centre
    return above_and_below * width + left_and_right * height


def _pixel_sides_km(grid: GeoBox) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The true width and height of a pixel in each row, shape (y, 1). In an equal-area CRS they are not the same."""
    to_degrees = transformer(str(grid.crs), LONLAT)
    rows: Any = np.arange(grid.height, dtype=float)[:, None]
    cols: Any = np.full_like(rows, grid.width // 2)
    corner, right, below = (
        to_degrees.transform(*(grid.transform * (cols + across, rows + down)))
        for across, down in ((0, 0), (1, 0), (0, 1))
    )
    width, height = (Geod(ellps="WGS84").inv(*corner, *end)[2] / 1000 for end in (right, below))
    return np.nan_to_num(width), np.nan_to_num(height)
