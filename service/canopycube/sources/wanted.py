"""What a job asks of a source, and the kinds of thing that a source gives back."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field
from typing import Protocol

import shapely

from canopycube.job.epochs import Epoch
from canopycube.job.inputs import ImagerySettings
from canopycube.sources.scene import Edition, PassedOver, Scene


class Named(Protocol):
    """What is known of a product before its files are looked at."""

    @property
    def id(self) -> str: ...
    @property
    def sensor(self) -> str: ...
    @property
    def date(self) -> dt.date: ...
    @property
    def place(self) -> str: ...
    @property
    def edition(self) -> Edition: ...


@dataclass(frozen=True, slots=True)
class Broken:
    """A scene that cannot be read, with as much as is known about it. It counts only if the job would have used it."""

    id: str
    reason: str
    sensor: str
    date: dt.date
    footprint: shapely.Geometry | None = None
    cloud_cover: float | None = None
    place: str | None = None
    edition: Edition | None = None

    @classmethod
    def of(
        cls, product: Named, error: Exception, footprint: shapely.Geometry | None = None, cloud: float | None = None
    ) -> Broken:
        named = product.id, str(error), product.sensor, product.date
        return cls(*named, footprint, cloud, product.place, product.edition)


Found = Scene | Broken | PassedOver


@dataclass(frozen=True)
class Wanted:
    """A job's dates, region, pixel size and the filters of one `table`. Made with no arguments, it wants everything."""

    epochs: list[Epoch] = field(default_factory=list)
    region: shapely.Geometry | None = None
    settings: ImagerySettings = field(default_factory=lambda: ImagerySettings.model_validate({"source": "."}))
    table: str = ""
    pixel_metres: float = 30
    is_open_ended: bool = False
    checks_spectra: bool = False

    def epoch_of(self, date: dt.date) -> Epoch | None:
        return next((epoch for epoch in self.epochs if epoch.start <= date <= epoch.end), None)

    def includes(self, date: dt.date) -> bool:
        return not self.epochs or self.epoch_of(date) is not None

    def touches(self, footprint: shapely.Geometry | None) -> bool:
        return self.region is None or footprint is None or self.region.intersects(footprint)
