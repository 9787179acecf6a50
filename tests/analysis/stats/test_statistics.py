import csv
import datetime as dt

import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import Geod

import canopycube
from canopycube import InputError
from tests.analysis.cubes import CLOUD, FOREST, HAZE, OPEN, lonlat, pixel_box, utm_grid, write_cube, write_zones

GRID = utm_grid(1100, 1200)
PIXEL_HA = 0.09 / 0.9996**2
PIXEL_KM = 0.03 / 0.9996


def pixels(hectares):
    return np.round(np.array(hectares, float) / PIXEL_HA, 1).tolist()


@pytest.fixture(scope="module")
def tables(planted):
    from canopycube.analysis.stats.areas import summarize

    return summarize(canopycube.open(planted), since="2018-12-31").tables


def test_cover_by_epoch_accounts_for_the_whole_region(tables):
    epochs = tables["epoch"]
    assert pixels(epochs["unobserved_ha"]) == [600, 600, 900, 1100]
    assert pixels(epochs["water_ha"]) == [2000] * 4
    assert pixels(epochs["non_forest_ha"]) == pytest.approx([10_000, 10_300, 10_600, 11_000], abs=0.1)
    np.testing.assert_allclose(epochs.filter(like="_ha").sum(axis=1), 1100 * 1150 * PIXEL_HA, rtol=1e-5)


def test_loss_keeps_its_span_of_years_and_adds_up_to_the_periods(tables):
    years, periods = tables["year"], tables["period"]
    assert dict(zip(years["years"], pixels(years["loss_ha"]))) == {
        "2010 to 2018": 300,
        "2018 to 2019": 400,
        "2018 to 2020": 300,
        "2019 to 2020": 100,
    }
    assert pixels(periods["loss_ha"]) == [300, 400, 400]
    assert pixels(periods["gain_ha"]) == [0, 100, 0]
    assert pixels(tables["zone"]["loss_ha"]) == [1100]


def test_the_yearly_rate_uses_each_pixels_own_dates(tables):
    assert pixels(tables["period"]["loss_ha_per_year"]) == pytest.approx([300 / 8, 400, 300 / 2 + 100], rel=0.003)
    assert tables["period"]["mean_interval_years"].tolist() == pytest.approx([8, 1, 1.75], rel=0.003)


@pytest.mark.parametrize(
    ("history", "years"),
    [([FOREST, FOREST, HAZE, OPEN], 2), ([FOREST, HAZE, HAZE, OPEN], 10), ([HAZE, FOREST, HAZE, OPEN], 2)],
)
def test_a_doubtful_view_does_not_shorten_the_rates_interval(tmp_path, history, years):
    cube = canopycube.open(write_cube(tmp_path, np.tile(np.reshape(history, (4, 1, 1)), (2, 5))))
    assert pixels(cube.canopy.stats(by="period")["loss_ha_per_year"]) == [0, 0, 10 / years]


def test_a_doubtful_view_alone_does_not_show_that_land_was_open_before_the_day(tmp_path):
    cube = canopycube.open(write_cube(tmp_path, np.tile([[[HAZE]], [[CLOUD]]], (2, 5)), (2019, 2022)))
    assert pixels(cube.canopy.stats(since="2020-12-31")["unchecked_ha"]) == [10]


def test_loss_with_no_view_of_forest_starts_at_the_previous_view(cube):
    plot = cube.canopy.clip(pixel_box(GRID, 200, 210, 200, 220))
    taught = plot.assign(loss_after=plot["loss_after"].where(False))
    assert taught.canopy.stats(by="year")["years"].tolist() == ["2010 to 2018"]


def test_edge_counts_sides_against_open_land_across_windows_but_not_against_cloud_or_the_border(tables):
    before, after = (tables["period"][f"edge_{side}_km"] / PIXEL_KM for side in ("before", "after"))
    assert before.tolist() == pytest.approx([290, 390, 430], abs=0.01)
    assert after.tolist() == pytest.approx([390, 430, 550], abs=0.01)


def test_since_splits_every_loss_including_a_pixels_second(tables):
    columns = ["loss_before_ha", "loss_undetermined_ha", "loss_after_ha", "unchecked_ha"]
    assert pixels(tables["zone"][columns].iloc[0]) == [300, 700, 100, 1100]


@pytest.mark.parametrize(
    ("since", "column"),
    [
        ("2018-08-01", "loss_after_ha"),
        (dt.date(2018, 8, 2), "loss_undetermined_ha"),
        ("31 July 2019", "loss_undetermined_ha"),
        ("2019-08-01", "loss_before_ha"),
    ],
)
def test_since_on_the_days_of_the_two_views(cube, since, column):
    plot = cube.canopy.stats(pixel_box(GRID, 1014, 1020, 1004, 1014), since=since).iloc[0]
    assert plot[column] == plot["loss_ha"] == pytest.approx(60 * PIXEL_HA, rel=1e-4)


def test_land_without_a_view_on_one_side_of_the_day_is_unchecked(tmp_path):
    states = np.array([[[CLOUD, CLOUD, FOREST, OPEN, FOREST]] * 2, [[OPEN, FOREST, CLOUD, CLOUD, FOREST]] * 2])
    cube = canopycube.open(write_cube(tmp_path, states, (2019, 2022)))
    columns = [pixel_box(GRID, 0, 2, col, col + 1) for col in range(5)]
    assert pixels(cube.canopy.stats(columns, since="2020-12-31")["unchecked_ha"]) == [2, 0, 2, 0, 0]
    assert pixels(cube.canopy.stats(columns, since="2023-01-01")["unchecked_ha"]) == [0, 2, 2, 0, 2]


def test_no_loss_in_a_zone_that_was_not_seen_draws_a_warning(command, tmp_path):
    cube = write_cube(tmp_path, np.array([[[CLOUD, FOREST]] * 2, [[OPEN, FOREST]] * 2]), (2019, 2022))
    rows = "".join(f"{col};{pixel_box(GRID, 0, 2, col, col + 1).wkt}\n" for col in range(2))
    (tmp_path / "plots.csv").write_text(f"id;wkt\n{rows}")
    warnings = command("stats", cube, "--zones", tmp_path / "plots.csv", "--json")["warnings"]
    assert "not fully seen: 1 of 2" in warnings[-1]


def test_views_that_were_too_doubtful_to_compare_rule_nothing_out(cube):
    doubted = cube.assign(change=cube.change * 0).canopy.stats(pixel_box(GRID, 200, 210, 200, 230)).iloc[0]
    assert pixels(doubted[["loss_ha", "unchecked_ha"]]) == [0, 200]


def test_awkward_zones_are_each_reported_as_such(cube, tmp_path):
    zones = {
        "plain": pixel_box(GRID, 395, 415, 395, 415),
        "left": pixel_box(GRID, 300, 310, 300, 320),
        "right": pixel_box(GRID, 300, 310, 310, 330),
        "tiny": pixel_box(GRID, 205.1, 205.6, 205.1, 205.7),
        "point": shapely.Point(lonlat(GRID, 1020.5, 1010.5)),
        "over the region's border": pixel_box(GRID, 10, 20, 1140, 1160),
        "over the grid's border": pixel_box(GRID, -5, 10, 500, 510),
        "beside the region": pixel_box(GRID, 10, 20, 1170, 1180),
        "antipodes": shapely.box(110, 0, 125, 15),
    }
    table = cube.canopy.stats(write_zones(tmp_path / "zones.geojson", zones))
    assert table["zone"].tolist() == list(zones)
    kinds = ("overlaps", "smaller than a pixel", "partly outside", "outside")
    assert table["status"].tolist() == ["inside", *np.repeat(kinds, 2)]
    assert pixels(table["area_ha"]) == [400, 200, 200, 0.3, 1, 100, 100, 0, 0]
    assert pixels(table["loss_ha"][:7]) == [200, 200, 200, 0.3, 1, 0, 0]
    assert pixels(table["overlap_ha"][:3]) == [0, 100, 100]
    assert table["loss_ha"][7:].isna().all()


def test_a_zone_that_was_not_fully_measured_keeps_its_row_and_never_reads_as_clear(command, planted, tmp_path):
    lost = pixel_box(GRID, 200, 210, 200, 210)
    shapes = [None, shapely.LineString(lost.exterior.coords[:2]), shapely.transform(lost, lambda xy: xy[:, ::-1])]
    shapes += [pixel_box(GRID, 10, 20, 1140, 1160), lost]
    (file := tmp_path / "zones.csv").write_text("note;wkt\n" + "".join(f"-;{shape or ''}\n" for shape in shapes))
    zones = command("stats", planted, "--zones", file, "--json")["zones"]
    assert [zone["zone"] for zone in zones] == ["1", "2", "3", "4", "5"]
    for zone, reason in zip(zones, ("not measured: it has no geometry", "is a line", "swapped")):
        assert reason in zone["status"] and zone["loss_ha"] is zone["unchecked_ha"] is None
    assert [zones[3]["unchecked_ha"], zones[4]["loss_ha"]] == pytest.approx([100 * PIXEL_HA] * 2, rel=1e-3)


def test_a_zone_as_large_as_the_world_holds_the_whole_cube(cube, tables):
    world = cube.canopy.stats([-180, -90, 180, 90]).iloc[0]
    assert (world["status"], world["area_ha"]) == ("partly outside", pytest.approx(tables["zone"]["area_ha"][0]))


@pytest.mark.parametrize(
    ("crs", "corner"),
    [("EPSG:3857", (1e6, 3e6)), ("EPSG:6933", (2e6, 1e6)), ("+proj=cea +lat_ts=30 +lon_0=180 +datum=WGS84", (-900, 0))],
)
def test_areas_and_edges_are_true_in_any_crs(tmp_path, crs, corner):
    grid = GeoBox((40, 60), Affine(30, 0, corner[0], 0, -30, corner[1]), crs)
    states = np.full((2, 40, 60), FOREST)
    states[1, 10:20, 10:50] = OPEN
    cube = canopycube.open(write_cube(tmp_path, states, (2010, 2020), grid))
    area, perimeter = Geod(ellps="WGS84").geometry_area_perimeter(pixel_box(grid, 10, 20, 10, 50))
    for zones in (None, pixel_box(grid, 5, 25, 5, 55)):
        period = cube.canopy.stats(zones, by="period").iloc[0]
        assert period["loss_ha"] == pytest.approx(abs(area) / 1e4, rel=1e-5)
        assert period["edge_after_km"] == pytest.approx(perimeter / 1e3, rel=1e-4)


def test_a_clipped_loaded_or_flipped_cube_gives_the_zones_figures(cube):
    zone = pixel_box(GRID, 190, 620, 190, 700).buffer(-0.001)
    expected, clipped = cube.canopy.stats(zone).filter(like="_ha"), cube.canopy.clip(zone)
    twice = cube.canopy.clip(zone.buffer(0.01)).canopy.clip(zone)
    for variant in (twice, clipped.isel(x=slice(None, None, -1)), clipped.compute()):
        pd.testing.assert_frame_equal(variant.canopy.stats().filter(like="_ha"), expected, rtol=1e-6)


def test_a_small_zone_reads_only_its_own_chunk(cube, chunks_read):
    cube.canopy.stats(pixel_box(GRID, 590, 620, 590, 700))
    assert {key[-3:] for key in chunks_read} == {"1/1"}
    assert len(chunks_read) == len(set(chunks_read))


def test_one_epoch_gives_cover_alone(tmp_path):
    cube = canopycube.open(write_cube(tmp_path, np.full((1, 4, 5), FOREST), (2020,)))
    table = cube.canopy.stats()
    assert pixels(table["forest_ha"]) == [20]
    assert "loss_ha" not in table
    with pytest.raises(InputError, match="two epochs"):
        cube.canopy.stats(since="2020-01-01")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda cube: cube.sel(epoch=["2010", "2020"]).canopy.stats(), "no longer join"),
        (lambda cube: cube[["change"]].canopy.stats(), "clear_count"),
        (lambda cube: cube.canopy.stats(since="01/02/2020"), "day or the month"),
        (lambda cube: cube.canopy.stats(shapely.LineString([(0, 0), (1, 1)])), "is a line"),
        (lambda cube: cube.canopy.clip([shapely.box(-63, -9, -62, -8), shapely.Polygon()]), "Feature 2"),
        (lambda cube: cube.canopy.stats(shapely.box(5e5, 9e6, 6e5, 9.1e6)), "in degrees"),
        (lambda cube: cube.canopy.stats([-63, -9, -62, -8], id_field="name"), "no attribute"),
    ],
)
def test_questions_without_a_true_answer_are_refused(cube, ask, message):
    with pytest.raises(InputError, match=message):
        ask(cube)


def test_zone_names_stay_text_in_a_spreadsheet(command, planted, tmp_path):
    names = ["=1+1", "@SUM(A1)", "007", "3-4", "a;=1+1", "São João"]
    zones = write_zones(tmp_path / "zones.geojson", dict.fromkeys(names, pixel_box(GRID, 200, 210, 200, 210)))
    result = command("stats", planted, "--zones", zones, "--id", "NAME", "--csv", tmp_path / "out.csv", "--json")
    assert [zone["zone"] for zone in result["zones"]] == names
    assert result["zones"][0]["years"][0]["years"] == "2010 to 2018"
    text = (tmp_path / "out.csv").read_text(encoding="utf-8-sig")
    assert [row["zone"] for row in csv.DictReader(text.splitlines())] == ["'" + name for name in names[:4]] + names[4:]
    assert '"a;=1+1"' in text


def test_a_csv_replaces_only_an_earlier_table_of_stats(command, tmp_path):
    cube, out = write_cube(tmp_path / "cube", np.full((2, 4, 5), FOREST), (2010, 2020)), tmp_path / "out.csv"
    for table in ("zone", "year", "epoch", "period", "zone"):
        command("stats", cube, "--by", table, "--csv", out)
    out.write_text(labels := "id,reference\n1,loss\n")
    assert "not a table of stats" in command("stats", cube, "--csv", out, exits=2)
    assert out.read_text() == labels


def test_worker_processes_do_the_reading_when_there_is_a_cluster(command, planted, tables, client, chunks_read):
    result = command("stats", planted, "--scheduler", client.scheduler.address, "--json")
    assert result["zones"][0]["loss_ha"] == pytest.approx(tables["zone"]["loss_ha"][0])
    assert not [key for key in chunks_read if key.startswith(("change", "forest_likelihood"))]
