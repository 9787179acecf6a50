import datetime as dt
from itertools import combinations

import numpy as np
import odc.geo.xr  # noqa: F401
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from odc.geo.geom import box
from skimage.color import deltaE_ciede2000, rgb2lab

import canopycube
from canopycube import InputError
from canopycube.analysis.maps import plotting
from canopycube.analysis.maps.colours import CHANGE_COLOURS
from tests.analysis.cubes import FOREST, OPEN, lonlat, pixel_box, utm_grid, write_cube

GRID = utm_grid(1100, 1200)


def test_opening_and_clipping_are_lazy(planted, chunks_read):
    cube = canopycube.open(planted)
    cube.canopy.clip(pixel_box(GRID, 100, 900, 100, 900))
    assert cube.chunks["x"] == (512, 512, 176)
    # xarray looks at the first and last value of each of the three layers of dates, to choose their type.
    assert len(chunks_read) <= 6


def test_a_version_is_chosen_by_tag_or_by_date(tmp_path):
    for state in (FOREST, OPEN):
        write_cube(tmp_path, np.full((1, 2, 2), state), (2020,))
    assert canopycube.open(tmp_path, "v1").forest_likelihood.max() == 50
    assert canopycube.open(tmp_path, dt.date.today() + dt.timedelta(2)).forest_likelihood.max() == 49


@pytest.mark.parametrize("rows_and_cols", [(0, 1100, 0, 1200), (600, 640, 500, 530), (7, 8, 9, 10)])
def test_rioxarray_and_odc_geo_find_the_grid_of_a_clip(cube, rows_and_cols):
    top, bottom, left, right = rows_and_cols
    clipped, expected = cube.canopy.clip(pixel_box(GRID, *rows_and_cols)), GRID[top:bottom, left:right]
    assert clipped.rio.crs.to_epsg() == clipped.odc.crs.epsg == 32720
    assert clipped.rio.transform().almost_equals(expected.transform)
    assert clipped.odc.geobox == expected


def test_a_cube_clipped_by_rioxarray_still_answers(cube):
    part = cube.rio.clip_box(*GRID[190:220, 190:230].boundingbox).rio.clip([GRID[195:215, 195:210].extent.geom])
    assert part.canopy.stats()["loss_ha"][0] == pytest.approx(100 * 0.09, rel=0.002)


def test_a_clip_blanks_what_lies_outside_and_reads_only_its_chunks(cube, chunks_read):
    triangle = shapely.Polygon([lonlat(GRID, *at) for at in ((199.8, 200), (199.8, 220.1), (219.9, 200))])
    clipped = cube.canopy.clip(triangle).compute()
    assert {key[-3:] for key in chunks_read} == {"0/0"}
    assert clipped.loss_year[0, 0] == 2018
    assert all(layer[..., -1, -1].isnull().all() for layer in clipped.data_vars.values())
    assert clipped.change.attrs["flag_meanings"] == cube.change.attrs["flag_meanings"]


def test_a_region_may_carry_its_own_crs(cube):
    assert cube.canopy.clip(box(*GRID[10:20, 30:50].boundingbox, crs=GRID.crs)).odc.geobox == GRID[10:20, 30:50]


def test_a_pixels_history_is_a_table_from_one_chunk(cube, chunks_read):
    history = cube.canopy.at(*lonlat(GRID, 309.9, 329.9))
    assert {key[-3:] for key in chunks_read} == {"0/0"}
    assert history.index.tolist() == ["2010", "2018", "2019", "2020"]
    assert history["change"].tolist()[1:] == ["stable_forest", "unobserved", "loss"]
    np.testing.assert_array_equal(history["forest_likelihood"], [50, 50, np.nan, 49])
    assert history.loc["2020", "loss_after"] == pd.Timestamp("2018-08-01")
    assert cube.canopy.at(*lonlat(GRID, 310.1, 329.9)).loc["2020", "change"] == "stable_forest"


def test_places_that_the_cube_does_not_map_are_refused(cube):
    lon, lat = lonlat(GRID, 5, 5)
    with pytest.raises(InputError, match=r"spans longitude -63\.1"):
        cube.canopy.at(lat, lon)
    with pytest.raises(InputError, match="outside the region"):
        cube.canopy.at(*lonlat(GRID, 5, 1190))
    with pytest.raises(InputError, match="outside the cube"):
        cube.canopy.clip([10, 0, 11, 1])


def label_at(ax, row, col):
    """The legend's entry for the colour drawn at a pixel of GRID, or None where nothing is drawn."""
    image, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    x, y = GRID.transform * (col + 0.5, row + 0.5)
    colour = image[int((top - y) / (top - bottom) * image.shape[0]), int((x - left) / (right - left) * image.shape[1])]
    legend = ax.get_legend()
    labels = {to_hex(patch.get_facecolor()): text.get_text() for patch, text in zip(legend.get_patches(), legend.texts)}
    return labels[to_hex(colour / 255)] if colour[3] else None


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"layer": "cover", "epoch": 2019}, ["non-forest", "unobserved", "water", "forest", None]),
        ({"layer": "change"}, ["stable non-forest", "loss", "water", "stable forest", None]),
        ({}, ["2010 to 2018", "2019 to 2020, or hidden longer", "not forest at first", "forest, no loss seen", None]),
    ],
)
def test_each_place_has_the_colour_of_its_legend_entry(cube, options, labels):
    ax = cube.canopy.plot(ax=Figure().add_subplot(), **options)
    assert [label_at(ax, *at) for at in ((205, 205), (305, 305), (1090, 10), (900, 900), (5, 1190))] == labels


@pytest.mark.parametrize(
    "vision",
    [
        pytest.param([[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]], id="protanopia"),
        pytest.param([[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]], id="deuteranopia"),
        pytest.param([[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]], id="tritanopia"),
    ],
)
def test_classes_stay_apart_for_colour_blind_readers(vision):
    linear = np.array([to_rgb(colour) for colour in CHANGE_COLOURS.values()]) ** 2.2
    seen = rgb2lab((linear @ np.transpose(vision)).clip(0, 1) ** (1 / 2.2))
    assert min(deltaE_ciede2000(*pair) for pair in combinations(seen, 2)) > 20


def test_loss_from_before_the_selected_epochs_still_shows(cube):
    ax = cube.sel(epoch=["2019", "2020"]).canopy.plot("loss_year", ax=Figure().add_subplot())
    assert [label_at(ax, 205, 205), label_at(ax, 305, 305)] == ["other years", "2019 to 2020, or hidden longer"]


def test_false_colour_shows_forest_green(cube):
    red, green, blue, _ = cube.canopy.plot("false color", ax=Figure().add_subplot()).images[0].get_array()[900, 900]
    assert green > red > blue


def test_a_large_cube_is_drawn_from_overviews_unless_its_pixels_were_changed(cube, chunks_read, monkeypatch):
    monkeypatch.setattr(plotting, "MAX_PIXELS", 400)
    clipped = cube.canopy.clip(pixel_box(GRID, 100, 1000, 100, 1000).difference(pixel_box(GRID, 500, 600, 500, 600)))
    ax = clipped.canopy.plot("change", ax=Figure().add_subplot())
    assert sorted(chunks_read) == ["overviews/4/change/c/2/0/0", "overviews/4/clear_count/c/0/0/0"]
    assert [label_at(ax, 305, 310), label_at(ax, 550, 550)] == ["loss", None]
    cube["change"] = cube.change.where(cube.change != 3, 4)
    assert label_at(cube.canopy.plot("change", ax=Figure().add_subplot()), 305, 310) == "gain"
