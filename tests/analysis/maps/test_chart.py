import datetime as dt
import io
from xml.etree import ElementTree

import numpy as np
import shapely
from PIL import Image

from canopycube.analysis.history import view_history
from canopycube.analysis.maps.chart import chip_box, image_chip, views_chart
from canopycube.analysis.readers import reader_of
from canopycube.analysis.windows import Window
from canopycube.geo.boxes import Box


def dots(chart):
    """Each dot's height above the lowest, by its day."""
    circles = ElementTree.fromstring(chart).findall("{*}circle")
    lowest = max((float(circle.get("cy")) for circle in circles), default=0)
    return {circle[0].text: lowest - float(circle.get("cy")) for circle in circles}


def test_a_cube_without_views_is_charted_by_epoch(cube):
    history = view_history(Window(reader_of(cube), Box.of(300, 300, 310, 330)))
    heights = dots(views_chart(history, since=dt.date(2020, 12, 31)))
    assert list(heights) == ["2010-08-01", "2018-08-01", "2020-08-01"]
    assert heights["2010-08-01"] == heights["2018-08-01"] < heights["2020-08-01"]
    assert "Lost between 2018-08-01 and 2020-08-01" in views_chart(history)


def test_a_place_is_charted_by_the_pixels_inside_it(cube):
    window, inside = Window(reader_of(cube), Box.of(0, 0, 400, 400)), np.zeros((400, 400), bool)
    inside[200:210, 200:220] = True
    assert [str(loss.first_seen) for loss in view_history(window, inside).losses] == ["2018-08-01"]
    assert view_history(window).losses == ()
    assert "No usable view" in views_chart(view_history(Window(window.reader, Box.of(700, 700, 701, 701))))


def test_a_chip_shows_the_outline_and_is_grey_past_the_cube(cube):
    box = chip_box(Box.of(0, 100, 10, 110))
    assert box == Box.of(-15, 85, 25, 125)
    png = image_chip(Window(reader_of(cube), box), "2020", shapely.box(100, 5, 110, 10))
    chip = np.asarray(Image.open(io.BytesIO(png)))[::7, ::7]
    beyond, open_land, forest, outline = (chip[at].tolist() for at in ((5, 5), (30, 5), (30, 30), (20, 20)))
    assert beyond == [140] * 3 and outline == [255] * 3
    assert open_land[0] > open_land[1] and forest[1] > forest[0]
