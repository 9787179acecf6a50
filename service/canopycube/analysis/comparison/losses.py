"""What a map says of loss, in the one form in which any two maps are compared. Days count from 1970."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from canopycube.analysis.readers import steps
from canopycube.analysis.windows import Window, epoch_days, require, require_joined_periods
from canopycube.cube.schema import Change

# A loss is dated by the day when it was first seen. If the forest was last seen more than this long before the edge
# of the comparison, the loss could as well lie on the other side of that edge.
_DATING_SLACK_DAYS = 366
_EPOCH = dt.date(1970, 1, 1)


class Losses(NamedTuple):
    """For each pixel, whether the map covers it, and the days between which its loss happened.

    The days are NaN without a date. `is_lost_outside` marks loss that lies outside the compared days.
    """

    is_covered: NDArray[np.bool_]
    is_lost: NDArray[np.bool_]
    is_lost_outside: NDArray[np.bool_]
    after: NDArray[np.float32]
    by: NDArray[np.float32]

    def seen_after(self, day: float) -> Losses:
        """The same, with any loss that was seen by that day counted as outside."""
        is_earlier = self.is_lost & (self.by <= day)
        return self._replace(is_lost=self.is_lost & ~is_earlier, is_lost_outside=self.is_lost_outside | is_earlier)


class Days(NamedTuple):
    """The days after `start`, up to and including `end`."""

    start: float = -np.inf
    end: float = np.inf

    def shared_with(self, other: Days) -> Days:
        return Days(max(self.start, other.start), min(self.end, other.end))


class Calendar(NamedTuple):
    """A map's years. PRODES's year 2019 runs from August 2018, so it starts five `months_early`."""

    months_early: int = 0

    def last_day(self, year: NDArray | int) -> NDArray[np.float32]:
        next_start = ((np.asarray(year, "int64") - 1969) * 12 - self.months_early).astype("datetime64[M]")
        return (next_start.astype("datetime64[D]").astype("int64") - 1).astype("float32")

    def year_of(self, days: NDArray) -> NDArray[np.int64]:
        months = np.asarray(days).astype("int64").astype("datetime64[D]").astype("datetime64[M]").astype("int64")
        return (months + self.months_early) // 12 + 1970

    def days_of(self, first: int | None, last: int | None) -> Days:
        start = -np.inf if first is None else float(self.last_day(first - 1))
        return Days(start, np.inf if last is None else float(self.last_day(last)))

    def years_within(self, days: Days) -> range:
        """The years of which most lies within some days."""
        half_year = 365 / 2
        first, end = self.year_of(np.array([days.start + half_year, days.end + half_year]))
        return range(int(first), int(end))


CALENDAR_YEARS = Calendar()


def as_date(day: float) -> dt.date:
    return _EPOCH + dt.timedelta(days=day)


@dataclass(frozen=True)
class CubeLosses:
    """Reads each pixel's first loss from a cube. `ends` are the last days of its epochs."""

    first_epoch: str
    periods: tuple[str, ...]
    ends: tuple[int, ...]

    @classmethod
    def of(cls, cube: xr.Dataset) -> Self:
        require(cube, ("change", "loss_after", "loss_by", "clear_count"), "Comparing loss")
        require_joined_periods(cube, "Make a comparison")
        ends = epoch_days(cube, "end").astype("int64").tolist()
        return cls(steps(cube, "epoch")[0], tuple(steps(cube, "period")), tuple(ends))

    @property
    def days(self) -> Days:
        return Days(self.ends[0], self.ends[-1])

    def read(self, window: Window, days: Days) -> Losses:
        after, by = window.read("loss_after"), window.read("loss_by")
        is_dated = np.isfinite(by)
        is_lost, is_unsure = is_dated.copy(), np.zeros(by.shape, bool)
        if days.start > self.days.start:
            is_lost &= by > days.start
            is_unsure |= (by > days.start) & (after < days.start - _DATING_SLACK_DAYS) & (after < days.end)
        if days.end < self.days.end:
            is_lost &= by <= days.end
            is_unsure |= (by > days.end) & (after < days.end - _DATING_SLACK_DAYS)
        is_covered = (is_lost | self._is_watched(window, days)) & ~is_unsure
        return Losses(is_covered, is_lost, is_dated & ~is_lost, after, by)

    def _is_watched(self, window: Window, days: Days) -> NDArray[np.bool_]:
        """Whether a pixel was seen both by the start of the days and from their end on."""
        is_seen_first = window.read("clear_count", self.first_epoch) > 0
        is_seen_last = np.zeros(is_seen_first.shape, bool)
        for period, start, end in zip(self.periods, self.ends, self.ends[1:]):
            # A period's change counts from the last observed state, so it bridges unobserved epochs.
            is_observed = window.read("change", period) > Change.UNOBSERVED.value
            if start <= days.start:
                is_seen_first |= is_observed
            if end + _DATING_SLACK_DAYS / 2 >= days.end:
                is_seen_last |= is_observed
        return is_seen_first & is_seen_last
