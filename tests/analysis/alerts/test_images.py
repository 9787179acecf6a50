import numpy as np
import pandas as pd

from canopycube.analysis import open_cube
from canopycube.analysis.alerts.images import alert_images
from canopycube.analysis.readers import reader_of
from tests.analysis.alerts.watched import day
from tests.analysis.cubes import CLOUD, FOREST, OPEN, utm_grid, write_cube


def test_the_image_from_before_is_of_the_ground_and_not_of_a_later_cloud(tmp_path):
    states, years, grid = np.full((3, 20, 20), FOREST), (2018, 2019, 2020), utm_grid(20, 20)
    states[1:, 5:9, 5:9] = np.reshape([CLOUD, OPEN], (2, 1, 1))
    dates = np.broadcast_to(np.reshape([day(f"{year}-08-01") for year in years], (3, 1, 1)), states.shape)
    cube = open_cube(write_cube(tmp_path / "cube", states, years, more={"date": dates}))
    seen = pd.Timestamp("2020-08-01")
    alert = pd.Series({"geometry": grid[5:9, 5:9].extent.geom, "first_seen": seen, "last_grown": seen})
    images = alert_images(reader_of(cube), grid, alert)
    assert (images.before.day.year, images.after.day.year) == (2018, 2020)
