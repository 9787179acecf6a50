"""Kinds of forest, status of loss, evidence and views, in each way that a cube is read."""

import pickle

import numpy as np
import pytest
import rasterio
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import canopycube
from canopycube.cube import views
from tests.analysis.cubes import CLOUD, FOREST, OPEN, lonlat, utm_grid, write_cube
from tests.analysis.maps.test_chart import dots

PIXEL_HA = 0.09 / 0.9996**2
GRID = utm_grid(10, 10)


@pytest.fixture(scope="module")
def location(tmp_path_factory):
    """Rows 0 to 3 are lost, of which row 0 was regrowth and rows 0 and 1 are provisional. Row 4 is regrowth.

    Cloud hides row 9 in 2020, and row 8 has too little evidence then.
    """

    def rows(*values):
        return np.repeat(np.array(values)[:, None], 10, axis=1)

    states = np.array([rows(*[FOREST] * 10), rows(*[OPEN] * 4, *[FOREST] * 5, CLOUD)])
    day = np.datetime64("2020-06-01").astype(int)
    seen = {day + 16 * step: (rows(*[9 * (step > 1)] * 4, *[0] * 6), step != 1, step != 3) for step in range(4)}
    more = {
        "forest_kind": np.array([rows(2, 1, 1, 1, 2, 1, 1, 1, 1, 1), rows(0, 0, 0, 0, 2, 1, 1, 1, 1, 255)]),
        "lost_forest": rows(2, 1, 1, 1, *[0] * 6)[None],
        "loss_status": rows(1, 1, 2, 2, *[0] * 6)[None],
        "change": rows(3, 3, 3, 3, 1, 1, 1, 1, 0, 0)[None],
        "evidence": np.array([rows(*[30] * 10), rows(*[30] * 7, 5, 4, 0)]),
        views.PATH: {int(at): views.encode_view(z, np.bool_(a), np.bool_(b)) for at, (z, a, b) in seen.items()},
    }
    return write_cube(tmp_path_factory.mktemp("kinds") / "cube", states, (2019, 2020), more=more)


def test_stats_split_forest_and_loss(location):
    cube = canopycube.open(location)
    loss = {"undisturbed_loss_ha": 30, "regrowth_loss_ha": 10, "confirmed_loss_ha": 20, "provisional_loss_ha": 20}
    forest = {"undisturbed_forest_ha": 40, "regrowth_forest_ha": 10}
    for by, pixels in (("zone", loss | forest), ("period", loss), ("epoch", forest)):
        found = cube.canopy.stats(by=by).iloc[-1][list(pixels)]
        assert (found / PIXEL_HA).to_dict() == pytest.approx(pixels, rel=1e-4)
    assert cube.canopy.stats(min_area=5).iloc[0][list(loss)].tolist() == [0] * 4


def test_the_published_evidence_decides_what_was_seen(location):
    cube = canopycube.open(location)
    # One clear view of forest after the day would settle row 8, had it enough evidence.
    for dataset, pixels in ((cube, 20), (cube.drop_vars("evidence"), 10)):
        assert dataset.canopy.stats(since="2020-01-01")["unchecked_ha"].item() == pytest.approx(pixels * PIXEL_HA, 1e-4)


@pytest.mark.parametrize(
    ("layer", "labels"),
    [
        ("forest_kind", {0: "non-forest", 4: "regrowth", 5: "undisturbed forest", 9: "unobserved"}),
        ("loss_status", {0: "provisional loss", 2: "confirmed loss", 5: "forest", 9: "unobserved"}),
        ("lost_forest", {0: "loss of regrowth forest", 1: "loss of undisturbed forest", 9: "unobserved"}),
        ("evidence", {0: "2 to 5", 7: "under 2 clear views", 8: "too little for change"}),
    ],
)
def test_each_class_has_the_colour_of_its_legend_entry(location, layer, labels):
    ax = canopycube.open(location).canopy.plot(layer, ax=Figure().add_subplot())
    legend, image = ax.get_legend(), ax.images[0].get_array()
    named = {to_hex(patch.get_facecolor()): text.get_text() for patch, text in zip(legend.get_patches(), legend.texts)}
    assert {row: named[to_hex(image[row, 0] / 255)] for row in labels} == labels


def test_at_names_the_classes_and_charts_the_views_of_a_clipped_cube(location):
    part = canopycube.open(location).canopy.clip([*lonlat(GRID, 7, 2), *lonlat(GRID, 3, 8)])
    history = part.canopy.at(*lonlat(GRID, 3.5, 5.5))
    assert history.loc["2020", ["lost_forest", "loss_status"]].tolist() == ["undisturbed", "confirmed"]
    heights = dots(history.chart)
    assert list(heights) == ["2020-06-01", "2020-07-03", "2020-07-19"]
    assert heights["2020-06-01"] < heights["2020-07-03"] and history.chart.count('fill="#fff"') == 1
    assert set(dots(part.canopy.at(*lonlat(GRID, 4.5, 5.5)).chart).values()) == {0}
    assert history.chart in pickle.loads(pickle.dumps(history))._repr_html_()
    assert "<table" in history.head(1)._repr_html_()


def test_the_export_and_the_report_have_the_new_layers(location, command, tmp_path):
    command("export", location, tmp_path, "--variable", "loss_status,evidence")
    with rasterio.open(tmp_path / "loss_status_2019-2020.tif") as raster:
        assert raster.read(1)[:5, 0].tolist() == [1, 1, 2, 2, 0] and raster.colormap(1)[1] == (230, 159, 0, 255)
    command("report", location, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "includes 1.8 provisional hectares" in page and "<td>3.6</td><td>2.7</td><td>0.9</td>" in page
