import datetime as dt

import numpy as np
import pytest

from canopycube.demo import write_case
from canopycube.demo.products import write_raster
from tests.pipelines.modis.jobs import FOREST, LAND, OPEN, RIVER, WEST, YEARS
from tests.pipelines.modis.simulator import eight_days, sensor_of


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    """A folder, to be read only, with Landsat and a year of MODIS about each epoch, and training over the west."""
    folder = tmp_path_factory.mktemp("modis-site")
    write_case(folder, LAND, YEARS)
    for year in YEARS:
        days = eight_days(dt.date(year, 2, 15), dt.date(year + 1, 2, 14), every=2)
        sensor_of(LAND, year).write(folder / "modis", days)
    classes = np.select([LAND.water, LAND.forest(YEARS[0])], [RIVER, FOREST], OPEN).astype(np.uint8)
    write_raster(folder / f"west-{YEARS[0]}.tif", classes[WEST], LAND.grid[WEST], 0)
    return folder
