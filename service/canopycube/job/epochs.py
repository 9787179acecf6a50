"""Epochs: named date ranges, listed one by one or as a run of years."""

import calendar
import datetime as dt
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from canopycube.io.text import parse_date
from canopycube.job.table import Table

MAX_EPOCHS = 200
Year = Annotated[int, Field(ge=1982, le=2080)]


def _as_day(value: Any) -> dt.date:
    return parse_date(str(value))


Day = Annotated[dt.date, BeforeValidator(_as_day)]


def today() -> dt.date:
    """The day in UTC, by which scenes are dated."""
    return dt.datetime.now(dt.UTC).date()


class Epoch(Table):
    """A named span of dates. Without an `end`, it runs up to the newest scene."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    name: str = Field(min_length=1, max_length=64)
    start: Day
    end: Day = Field(default_factory=today)

    @model_validator(mode="after")
    def _runs_forwards(self) -> Self:
        if self.end < self.start and self.is_open_ended:
            raise ValueError(f"epoch {self.name!r} has no end and starts after today, on {self.start}; correct it")
        if self.end < self.start:
            raise ValueError(f"epoch {self.name!r} ends ({self.end}) before it starts ({self.start}); swap the dates")
        return self

    @property
    def is_open_ended(self) -> bool:
        return "end" not in self.model_fields_set

    @property
    def middle(self) -> dt.date:
        return self.start + (self.end - self.start) / 2


class Yearly(Table):
    """One epoch a year, named after the year in which its season starts. Without `last`, up to the newest scene."""

    first: Year
    last: Year | None = None
    step: int = Field(1, ge=1)
    season: tuple[str, str] = ("01-01", "12-31")

    def epochs(self) -> list[Epoch]:
        start, end = (_month_and_day(text) for text in self.season)
        last = self.last or _year_of_latest_start(*start)
        if last < self.first and self.last is None:
            raise ValueError(f"the season of yearly.first ({self.first}) has not begun; give an earlier year")
        if last < self.first:
            raise ValueError(f"yearly.last ({self.last}) is before yearly.first ({self.first}); swap them")
        years_to_end = 1 if end < start else 0
        return [
            Epoch(name=str(year), start=_day_in(year, *start), end=_day_in(year + years_to_end, *end))
            for year in range(self.first, last + 1, self.step)
        ]


def in_order(epochs: list[Epoch]) -> list[Epoch]:
    """Sort epochs by date, and refuse a set that cannot label a cube."""
    if not 1 <= len(epochs) <= MAX_EPOCHS:
        raise ValueError(f"a job needs 1 to {MAX_EPOCHS} epochs; add [[epochs]] tables or a [yearly] table")
    ordered = sorted(epochs, key=lambda epoch: epoch.start)
    for earlier, later in pairwise(ordered):
        if earlier.is_open_ended:
            raise ValueError(f"epoch {earlier.name!r} has no end, which only the last epoch may lack; give it one")
        if later.start <= earlier.end:
            raise ValueError(f"epochs {earlier.name!r} and {later.name!r} overlap; end one before the next starts")
    names = [epoch.name for epoch in ordered]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"two epochs are named {repeated[0]!r}; rename one")
    return ordered


def _month_and_day(text: str) -> tuple[int, int]:
    try:
        day = dt.datetime.strptime(f"2000-{text}", "%Y-%m-%d")
    except ValueError:
        raise ValueError(f'yearly.season has {text!r}; write month and day, as in ["06-01", "10-31"]') from None
    return day.month, day.day


def _year_of_latest_start(month: int, day: int) -> int:
    """The last year in which a season that starts on this day has begun."""
    now = today()
    return now.year if now >= _day_in(now.year, month, day) else now.year - 1


def _day_in(year: int, month: int, day: int) -> dt.date:
    return dt.date(year, month, min(day, calendar.monthrange(year, month)[1]))
