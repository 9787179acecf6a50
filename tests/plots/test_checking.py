"""Plots on cubes with known answers."""

import csv
import datetime as dt
import json
import zipfile

import numpy as np
import pyogrio
import pytest
import shapely

import canopycube
from canopycube.analysis.stats.measures import SINCE_COLUMNS
from canopycube.cube import views
from canopycube.cube.schema import Change, LossStatus
from canopycube.io.spreadsheets import read_rows
from canopycube.plots.request import read_request
from canopycube.plots.verdicts import judge
from tests.analysis.cubes import CLOUD, FOREST, OPEN, WATER, lonlat, pixel_box, utm_grid, write_cube, write_zones

GRID = utm_grid(60, 80)
PIXEL_HA = 0.09 / 0.9996**2
SINCE = "2018-12-31"
NAME = '=1+1 <script>alert("São")</script>'
# Each plot's top, bottom, left and right in pixels, its result, and words of its reason.
PLOTS = {
    "standing": ((40, 45, 40, 45), "no loss seen", "still standing"),
    "cleared": ((8.5, 12, 8, 12.25), "loss", "after the cut-off"),
    "beside a clearing": ((10, 20, 5, 10.3), "undetermined", "edge pixels alone"),
    "touching a clearing": ((10, 12, 5, 10.1), "no loss seen", "within the tolerance"),
    "tiny": ((15.2, 15.7, 15.2, 15.7), "loss", "after the cut-off"),
    "across": ((10, 13, 30, 33), "undetermined", "between a view before"),
    "before": ((10, 13, 50, 53), "no loss seen", "no tree cover at the cut-off"),
    "in a lake": ((31, 34, 51, 54), "no loss seen", "no tree cover at the cut-off"),
    "clouded": ((30, 33, 10, 13), "undetermined", "not seen well enough"),
    "clouded speck": ((31.5, 31.55, 11.5, 11.55), "undetermined", "not seen well enough"),
    "overhanging": ((-0.1, 5, 40, 45), "undetermined", "outside the cube"),
    "elsewhere": ((500, 505, 40, 45), "not checked", "outside the cube"),
}


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    """Seen on 1 August of 2010, 2018, 2019 and 2020."""
    states = np.full((4, *GRID.shape.yx), FOREST)
    states[3:, 10:20, 10:20] = states[2:, 10:20, 30:40] = states[1:, 10:20, 50:60] = OPEN
    states[3, 30:40, 10:20] = CLOUD
    states[:, 30:40, 50:60] = WATER
    return write_cube(tmp_path_factory.mktemp("plots") / "cube", states)


@pytest.fixture(scope="module")
def checked(cube, tmp_path_factory):
    folder = tmp_path_factory.mktemp("checked")
    holed = pixel_box(GRID, 40, 50, 60, 70).difference(pixel_box(GRID, 44, 46, 64, 66))
    rows = [[name, pixel_box(GRID, *box).wkt, "", "007"] for name, (box, _, _) in PLOTS.items()]
    rows += [[NAME, "", "", ""], ["holed", holed.wkt, "", ""]]
    rows += [[name, shapely.Point(lonlat(GRID, 48, 20)).wkt, area, ""] for name, area in (("point", ""), ("wide", 5))]
    with (folder / "plots.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["name", "wkt", "area_ha", "=code"], *rows])
    return folder, canopycube.check_plots(folder / "plots.csv", folder, cube=cube, since=SINCE)


@pytest.mark.parametrize("name", PLOTS)
def test_each_history_has_its_result_and_reason(checked, name):
    plot = checked[1].set_index("id").loc[name]
    assert plot["result"] == PLOTS[name][1]
    assert PLOTS[name][2] in plot["reason"]


def test_hectares_are_exact_shares_of_pixels(checked):
    table = checked[1].set_index("id")
    columns = ["area_ha", "forest_at_cutoff_ha", "loss_after_ha", "loss_inside_ha", "loss_edge_ha"]
    assert table.loc["cleared", columns].tolist() == pytest.approx(
        [pixels * PIXEL_HA for pixels in (14.875, 14.875, 4.5, 4, 0.5)], abs=2e-4
    )
    assert table.loc["tiny", "loss_after_ha"] == pytest.approx(PIXEL_HA / 4, abs=1e-4)
    assert table.loc[["point", "wide"], "forest_at_cutoff_ha"].tolist() == pytest.approx([4, 5], abs=1e-3)
    assert table.loc["cleared", ["last_forest", "first_seen"]].tolist() == [dt.date(2019, 8, 1), dt.date(2020, 8, 1)]
    assert table.loc["clouded", ["clear_views_before", "clear_views_after"]].tolist() == [6, 3]
    assert table.loc[["elsewhere", NAME], ["loss_after_ha", "unchecked_ha"]].isna().all(axis=None)


def test_batches_of_plots_give_the_figures_of_one_pass(cube, checked, monkeypatch):
    request = read_request(checked[0] / "plots.csv", SINCE)
    whole = judge(request, canopycube.open(cube))
    monkeypatch.setattr("canopycube.plots.measuring._PLOTS_IN_BATCH", 3)
    monkeypatch.setattr("canopycube.plots.measuring._PLOTS_AT_ONCE", 2)
    assert judge(request, canopycube.open(cube)).equals(whole)


def test_plots_of_whole_pixels_have_the_figures_of_stats(planted, tmp_path):
    boxes = [(195, 205, 195, 205), (1010, 1030, 1000, 1030), (295, 305, 295, 305), (395, 405, 395, 405)]
    boxes.append((595, 605, 595, 605))
    file = write_zones(tmp_path / "a.json", {str(box): pixel_box(utm_grid(1100, 1200), *box) for box in boxes})
    cube, columns = canopycube.open(planted), ["area_ha", *SINCE_COLUMNS, "unchecked_ha"]
    expected = cube.canopy.stats(file, since=SINCE)[columns]
    assert expected.sum().all()
    np.testing.assert_allclose(judge(read_request(file, SINCE), cube)[columns], expected, atol=2e-3)


def test_stored_views_are_counted_and_charted_and_a_provisional_loss_is_named(tmp_path):
    states = np.full((2, *GRID.shape.yx), FOREST)
    states[1, 10:20, 10:20] = OPEN
    usable = np.ones(GRID.shape.yx, bool)
    days = np.array(["2019-08-01", "2020-03-01", "2020-06-01", "2020-08-01"], "datetime64[D]").astype(int).tolist()
    stored = {day: views.encode_view(0 * states[0], usable, usable & (day != days[1])) for day in days}
    more = {views.PATH: stored, "loss_status": (states[1:] == OPEN) * LossStatus.PROVISIONAL}
    cube = write_cube(tmp_path / "cube", states, (2019, 2020), more=more)
    file = write_zones(tmp_path / "a.json", {"a": pixel_box(GRID, 12, 14, 12, 14)})
    plot = canopycube.check_plots(file, tmp_path, cube=cube, since="2019-08-01").iloc[0]
    assert (plot["result"], plot["clear_views_before"], plot["clear_views_after"]) == ("loss", 1, 2)
    assert "provisional" in plot["reason"] and plot["loss_provisional_ha"] == plot["loss_after_ha"]
    assert (tmp_path / "report.html").read_text("utf-8").count("<circle") == 4


def day_of(text):
    return int(np.datetime64(text).astype(int))


def test_a_clearing_inside_the_first_epoch_is_split_by_its_own_two_views(tmp_path):
    states = np.full((2, *GRID.shape.yx), OPEN)
    dates = {"loss_after": day_of("2019-06-10"), "loss_by": day_of("2019-07-20"), "change": [Change.LOSS]}
    more = {name: np.multiply.outer(value, np.ones(GRID.shape.yx, int)) for name, value in dates.items()}
    cube = canopycube.open(write_cube(tmp_path / "cube", states, (2019, 2020), more=more))
    file = write_zones(tmp_path / "a.json", {"a": pixel_box(GRID, 12, 14, 12, 14)})
    cut_offs = "2019-06-10", "2019-07-01", "2019-07-20"
    after, across, before = (judge(read_request(file, day), cube).iloc[0] for day in cut_offs)
    assert [plot["result"] for plot in (after, across, before)] == ["loss", "undetermined", "no loss seen"]
    assert (after["forest_at_cutoff_ha"], after["first_seen"]) == (after["area_ha"], dt.date(2019, 7, 20))


@pytest.mark.parametrize(
    ("last_state", "last_view", "result"),
    [
        (CLOUD, "2020-05-01", "no loss seen"),
        (CLOUD, "2019-12-01", "undetermined"),
        (FOREST, "2019-12-01", "no loss seen"),
        (FOREST, "2019-07-01", "undetermined"),
    ],
)
def test_lately_goes_by_the_days_to_the_newest_scene(tmp_path, last_state, last_view, result):
    """The newest scene is of 2020-08-01. A last epoch may have just begun, or have lasted for years."""
    states = np.full((3, *GRID.shape.yx), FOREST)
    states[2] = last_state
    everywhere = np.ones(GRID.shape.yx, bool)
    more = {views.PATH: {day_of(last_view): views.encode_view(0 * states[0], everywhere, everywhere)}}
    more["last_seen"] = everywhere * day_of(last_view)
    cube = write_cube(tmp_path / "cube", states, (2018, 2019, 2020), more=more)
    file = write_zones(tmp_path / "a.json", {"a": pixel_box(GRID, 12, 14, 12, 14)})
    assert judge(read_request(file, SINCE), canopycube.open(cube))["result"][0] == result


@pytest.mark.parametrize(
    ("openness", "likelihood", "result"),
    [
        ((0, 12), 49, "undetermined"),
        ((0, 3.5), 49, "no loss seen"),
        ((9, 12), 49, "no loss seen"),
        ((0, 6), 0, "no loss seen"),
    ],
)
def test_a_clearing_that_the_map_holds_back_is_a_doubt(tmp_path, openness, likelihood, result):
    """Not so a mixed edge, a strip that was open before the cut-off, or leaf fall that the method has allowed for."""
    everywhere = np.ones(GRID.shape.yx, bool)
    seen = zip(("2019-08-01", "2020-08-01"), openness)
    more = {views.PATH: {day_of(day): views.encode_view(own * everywhere, everywhere, everywhere) for day, own in seen}}
    more["loss_likelihood"] = likelihood * everywhere[None]
    cube = write_cube(tmp_path / "cube", np.full((2, *GRID.shape.yx), FOREST), (2019, 2020), more=more)
    file = write_zones(tmp_path / "a.json", {"a": pixel_box(GRID, 12, 14, 12, 14)})
    assert judge(read_request(file, "2019-12-31"), canopycube.open(cube))["result"][0] == result


def test_the_tolerance_is_a_setting_and_a_cube_must_span_the_cut_off(cube, tmp_path):
    file = write_zones(tmp_path / "a.json", {name: pixel_box(GRID, *PLOTS[name][0]) for name in PLOTS})

    def results(*terms):
        return judge(read_request(file, *terms), canopycube.open(cube)).set_index("id")["result"]

    assert results(SINCE, None, 0)["touching a clearing"] == "undetermined"
    assert results(SINCE, None, 0.5)[["beside a clearing", "tiny"]].tolist() == ["no loss seen", "loss"]
    assert "no loss seen" not in {*results("2022-12-31"), *results("2005-12-31")}


def test_every_file_has_each_row_in_order_with_its_own_columns_as_text(checked):
    folder, table = checked
    names = [*PLOTS, NAME, "holed", "point", "wide"]
    assert list(table)[:6] == ["id", "name", "wkt", "input_area_ha", "=code", "result"]
    for suffix in ("xlsx", "gpkg"):
        rows = read_rows(str(folder / f"results.{suffix}"), ["id", "result"])
        assert [(row["id"], row["result"]) for row in rows] == list(zip(names, table["result"]))
        assert rows[0]["=code"] == "007"
    assert b"<f>" not in zipfile.ZipFile(folder / "results.xlsx").read("xl/worksheets/sheet1.xml")
    rows = list(csv.DictReader((folder / "results.csv").read_text("utf-8-sig").splitlines()))
    assert (rows[0]["'=code"], rows[len(PLOTS)]["id"]) == ("'007", f"'{NAME}")
    assert pyogrio.read_info(folder / "results.gpkg")["crs"] == "EPSG:4326"


def test_the_eu_file_lists_first_what_the_system_would_refuse(checked):
    features = json.loads((checked[0] / "eu-plots.geojson").read_text("utf-8"))["features"]
    refused = {f["properties"]["ProductionPlace"]: f["properties"].get("refused") for f in features}
    assert list(refused)[:3] == [NAME, "holed", "wide"] == [name for name in refused if refused[name]]
    assert "hole" in refused["holed"] and "needs a polygon" in refused["wide"]
    assert (features[-1]["geometry"]["type"], features[-1]["properties"]["Area"]) == ("Point", 4)
    vertices = np.array(features[3]["geometry"]["coordinates"])
    assert (vertices == vertices.round(6)).all()


def test_the_report_gives_each_plot_a_page_and_says_what_it_is(checked):
    page = (checked[0] / "report.html").read_text("utf-8")
    opening, *pages = page.split("<section")
    assert len(pages) == len(checked[1]) and "<script" not in page
    assert all(words in opening for words in ("never a legal verdict", "10 %", "tree crops", "0.1 ha"))
    assert "mostly in open water: 1, such as &#39;in a lake" in opening
    assert "The newest scene is of 2020-08-01" in opening
    assert ">cleared<" in pages[0] and pages[0].count("<img") == 3 and "<svg" in pages[0]
    for words in ("Before the cut-off</b>2018-08-01", "Once cleared</b>2020-08-01", "scene-2019", "version v1"):
        assert words in pages[0]


def test_a_clear_image_from_before_a_clearing_does_not_pass_for_the_latest(tmp_path):
    states = np.full((2, *GRID.shape.yx), FOREST)
    states[1, 10:20], states[1, 20:30] = OPEN, CLOUD
    file = write_zones(tmp_path / "a.json", {"a": pixel_box(GRID, 15, 25, 12, 14)})
    canopycube.check_plots(file, tmp_path, cube=write_cube(tmp_path / "cube", states, (2019, 2020)), since="2019-08-01")
    assert "Latest (the same image)</b>2020-08-01; 50 %" in (tmp_path / "report.html").read_text("utf-8")


def test_the_dates_are_those_of_the_clearing_behind_the_result(cube, tmp_path):
    """Both plots hold much that was lost across the cut-off, and the second enough after it."""
    across = pixel_box(GRID, 10, 20, 30, 40)
    zones = {str(side): across.union(pixel_box(GRID, 10, 10 + side, 10, 11)) for side in (1, 3)}
    table = judge(read_request(write_zones(tmp_path / "a.json", zones), SINCE), canopycube.open(cube))
    assert [(plot.result, plot.first_seen.year) for plot in table.itertuples()] == [
        ("undetermined", 2019),
        ("loss", 2020),
    ]


def test_the_command_prints_json_and_owns_up_to_plots_without_a_page(command, cube, checked, tmp_path):
    plots = checked[0] / "plots.csv"
    result = command("plots", plots, tmp_path, "--cube", cube, "--since", SINCE, "--pages", 2, "--json")
    assert [plot["result"] for plot in result["plots"]] == checked[1]["result"].tolist()
    assert "shows 2 of the 16 plots" in (tmp_path / "report.html").read_text("utf-8")
    assert "would replace the plots" in command("plots", tmp_path / "results.gpkg", tmp_path, "--cube", cube, exits=2)
    assert "out of range" in command("plots", plots, tmp_path, "--cube", cube, "--tolerance", -1, exits=2)
