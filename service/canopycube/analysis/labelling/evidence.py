"""What a person is shown of a point. It reads images and views alone, so the map's answer cannot sway them."""

from typing import NamedTuple

import xarray as xr

from canopycube.analysis.accuracy.strata import Theme
from canopycube.analysis.history import measured_history
from canopycube.analysis.maps.chart import Span, image_chip, views_chart
from canopycube.analysis.readers import reader_of, steps
from canopycube.analysis.windows import Window, epoch_days, grid_of, require
from canopycube.cube.schema import FALSE_COLOUR_BANDS
from canopycube.geo.boxes import Box
from canopycube.geo.geometry import LONLAT, transformer

# In pixels of the cube. It is odd, so that the point is at the centre.
CHIP_SIDE = 105


class Evidence(NamedTuple):
    """`chips` holds a PNG for each epoch, with one pixel for each of the cube's. `chart` is SVG."""

    lon: float
    lat: float
    chips: list[bytes]
    chart: str


class EvidenceReader:
    """`epochs` gives each epoch's days. `asked` indexes those that a label is about: before and after, or the one."""

    def __init__(self, cube: xr.Dataset, theme: Theme) -> None:
        require(cube, (*FALSE_COLOUR_BANDS, "date", "clear_count"), "Labelling")
        self.grid, self._reader = grid_of(cube), reader_of(cube)
        self.epochs = list(map(Span, steps(cube, "epoch"), epoch_days(cube, "start"), epoch_days(cube, "end")))
        if theme.kind == "cover":
            self.asked = {"this epoch": steps(cube, "epoch").index(theme.step)}
        else:
            before = steps(cube, "period").index(theme.step)
            self.asked = {"before": before, "after": before + 1}

    def read(self, row: int, col: int) -> Evidence:
        pixel = Box.of(row, col, row + 1, col + 1)
        around = Window(self._reader, pixel.grown(CHIP_SIDE // 2))
        chips = [image_chip(around, epoch, side=CHIP_SIDE) for epoch in self._reader.epochs]
        spans = [self.epochs[at]._replace(title=role) for role, at in self.asked.items()]
        chart = views_chart(measured_history(Window(self._reader, pixel)), spans=spans)
        centre = self.grid.transform * (col + 0.5, row + 0.5)
        lon, lat = transformer(str(self.grid.crs), LONLAT).transform(*centre)
        return Evidence(lon, lat, chips, chart)
