"""An alert's images from before and after it, and the chart of its views."""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from shapely.affinity import affine_transform

from canopycube.analysis.history import view_history
from canopycube.analysis.maps.chart import chip_box, image_chip, views_chart
from canopycube.analysis.objects.polygons import burn
from canopycube.analysis.readers import StoreReader
from canopycube.analysis.windows import Window
from canopycube.geo.boxes import Box


class Chip(NamedTuple):
    """`day` is when most of the alert's pixels were seen."""

    day: dt.date
    png: bytes


class AlertImages(NamedTuple):
    """A chip is None if no epoch's composite shows that side of the alert."""

    before: Chip | None
    after: Chip | None
    chart: str


def alert_images(reader: StoreReader, grid: GeoBox, alert: pd.Series) -> AlertImages:
    """Choose the last epoch that shows the patch before it was seen open, and the first that shows all of it since."""
    outline = affine_transform(alert["geometry"], (~grid.transform).to_shapely())
    left, top, right, bottom = np.round(shapely.bounds(outline))
    window = Window(reader, Box.of(top, left, bottom, right))
    inside = burn(np.array([alert["geometry"]]), [1], grid[window.box]) > 0
    days = {epoch: day for epoch in reader.epochs if (day := _day_shown(window, epoch, inside))}
    before = [epoch for epoch, day in days.items() if day < alert["first_seen"].date()]
    since = [epoch for epoch, day in days.items() if day >= alert["first_seen"].date()]
    whole = [epoch for epoch in since if days[epoch] >= alert["last_grown"].date()]
    after = whole[:1] or since[-1:]

    def chip(epochs: list[str]) -> Chip | None:
        around = Window(reader, chip_box(window.box))
        return Chip(days[epochs[-1]], image_chip(around, epochs[-1], outline)) if epochs else None

    return AlertImages(chip(before), chip(after), views_chart(view_history(window, inside)))


def _day_shown(window: Window, epoch: str, inside: NDArray[np.bool_]) -> dt.date | None:
    # A pixel that was under cloud all through an epoch has an image and a date, but no likelihood.
    is_seen = np.isfinite(window.read("forest_likelihood", epoch))
    days = np.where(is_seen, window.read("date", epoch), np.nan)[inside]
    if np.isnan(days).mean() > 0.5:
        return None
    return np.datetime64(int(np.nanquantile(days, 0.5, method="lower")), "D").item()
