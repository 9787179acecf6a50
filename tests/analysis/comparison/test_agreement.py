import json

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from pyproj import Transformer

from canopycube.analysis import open_cube
from canopycube.demo import Landscape
from canopycube.errors import InputError
from tests.analysis.cubes import CLOUD, FOREST, OPEN, OUTSIDE, pixel_box, utm_grid, write_cube
from tests.sources.samples import write_raster

# Two windows wide, with the plot CLEARED_2019 across their seam.
GRID = utm_grid(60, 1100)
HECTARES = 0.09 / 0.9996**2
CLEARED_BY_2018, CLEARED_2019, CLEARED_2020 = np.s_[0:10, 0:10], np.s_[10:20, 1014:1034], np.s_[20:30, 0:30]
MISSED, CLOUDY = np.s_[30:40, 0:40], np.s_[40:50, 0:50]
GFC = "Hansen_GFC-2023-v1.11_lossyear_00N_070W.tif"


def states():
    planted = np.full((4, *GRID.shape.yx), FOREST, "uint8")
    for first, plot in enumerate((CLEARED_BY_2018, CLEARED_2019, CLEARED_2020), 1):
        planted[first:, *plot] = OPEN
    planted[3, *CLOUDY], planted[:, :, 1090:] = CLOUD, OUTSIDE
    return planted


@pytest.fixture(scope="module")
def location(tmp_path_factory):
    return write_cube(tmp_path_factory.mktemp("compared") / "cube", states(), grid=GRID)


@pytest.fixture
def cube(location):
    return open_cube(location)


def painted(background, *plots, dtype="uint8"):
    values = np.full(GRID.shape.yx, background, dtype)
    for plot, value in plots:
        values[plot] = value
    return values


def save(file, values, **options):
    return str(write_raster(file, values, GRID.transform, str(GRID.crs), **options))


LOSSYEAR = painted(0, (CLEARED_BY_2018, 15), (CLEARED_2019, 20), (CLEARED_2020, 22), (MISSED, 19), (CLOUDY, 19))


def pixels(figures, *names):
    names = names or ("both_ha", "only_cube_ha", "only_map_ha")
    return [round(figures[name] / HECTARES) for name in names]


def test_lossyear_by_year_and_zone_with_its_map_of_differences(cube, tmp_path):
    zones = [pixel_box(GRID, 0, 35, 0, 1024), shapely.box(10, 10, 11, 11)]
    result = cube.canopy.compare(save(tmp_path / GFC, LOSSYEAR, nodata=0), zones=zones, out=tmp_path / "out.tif")
    assert (pixels(result), result["map_years"], result["agreement"]) == ([300, 300, 400], [2011, 2020], 0.3)
    assert pixels(result, "both_same_time_ha", "only_cube_map_other_year_ha", "not_compared_ha") == [100, 300, 500]
    years = {row["year"]: pixels(row) for row in result["years"]}
    assert years == {2015: [100, 0, 0], 2019: [0, 0, 400], 2020: [200, 300, 0]}
    assert (pixels(result["zones"][0]), result["zones"][1]["both_ha"]) == ([200, 300, 200], None)
    expected = painted(0, (CLEARED_BY_2018, 1), (CLEARED_2019, 1), (CLEARED_2020, 2), (MISSED, 3), (CLOUDY, 255))
    expected[:, 1090:] = 255
    with rasterio.open(tmp_path / "out.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), expected)


@pytest.mark.parametrize(
    ("name", "years", "expected"),
    [(GFC, "2019-2020", [200, 300, 400]), (GFC.replace("2023", "2019"), None, [100, 200, 400]), (GFC, 2015, [0, 0, 0])],
)
def test_only_the_years_that_both_cover_count(cube, tmp_path, name, years, expected):
    # In 2015 the cube cannot tell: it saw the forest in 2010, and the clearing in 2018.
    values = np.where(LOSSYEAR == 20, 21, LOSSYEAR) if "2019" in name else LOSSYEAR
    values[CLOUDY] = 0
    assert pixels(cube.canopy.compare(save(tmp_path / name, values), years=years)) == expected


def test_loss_first_seen_in_the_first_epoch_is_not_of_the_compared_years(cube, tmp_path):
    cube = cube[["change", "loss_after", "loss_by", "clear_count"]].compute()
    cube["loss_after"][CLEARED_BY_2018] = np.datetime64("2010-08-01")
    cube["loss_by"][CLEARED_BY_2018] = np.datetime64("2010-10-20")
    result = cube.canopy.compare(save(tmp_path / GFC, np.where(LOSSYEAR == 15, 10, LOSSYEAR)))
    assert pixels(result) == [200, 300, 400] and [row["year"] for row in result["years"]] == [2019, 2020]


def test_prodes_as_a_raster_and_as_polygons_watches_only_primary_forest(cube, tmp_path):
    plots = [(CLEARED_BY_2018, 7), (CLEARED_2019, 19), (MISSED, 20), (np.s_[20:30, 0:10], 59)]
    raster = cube.canopy.compare(save(tmp_path / "prodes_2023.tif", painted(100, *plots)))
    features = [
        {
            "type": "Feature",
            "properties": {"CLASS_NAME": f"r{1960 + code}" if code > 49 else f"d{2000 + code}"},
            "geometry": pixel_box(GRID, rows.start, rows.stop, cols.start, cols.stop).__geo_interface__,
        }
        for (rows, cols), code in plots
    ]
    (tmp_path / "yearly.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    polygons = cube.canopy.compare(tmp_path / "yearly.geojson", years=(2008, 2023))
    assert pixels(raster) == pixels(polygons) == [200, 200, 400]
    # 1 August is the first day of PRODES's next year.
    assert [row["year"] for row in raster["years"] if row["only_cube_ha"]] == [2021]


def test_a_stated_legend(cube, tmp_path):
    file = save(tmp_path / "map.tif", painted(1, (CLEARED_2019, 3), (MISSED, 4), (CLEARED_2020, 0)))
    assert pixels(cube.canopy.compare(file, legend="3=loss, loss=4, 0=nodata")) == [200, 100, 400]
    assert pixels(cube.canopy.compare(file, legend="3=2019,4=2020")) == [200, 300, 400]


def test_another_cube_on_another_grid_and_of_fewer_years(cube, location, tmp_path):
    assert pixels(cube.canopy.compare(location)) == [600, 0, 0]
    coarse = states()[1:, ::2, ::2]
    coarse[2, 10:15, 0:15], coarse[2, 15:20, 0:20] = FOREST, OPEN
    other = write_cube(tmp_path / "other", coarse, (2018, 2019, 2020), GRID.zoom_out(2))
    assert pixels(cube.canopy.compare(other)) == [200, 300, 400]


@pytest.mark.parametrize(
    ("name", "value", "options", "message"),
    [
        ("map.tif", 0, {}, "does not say what its values mean"),
        ("map.tif", 85, {"legend": "gfc"}, "holds the value 85"),
        ("map.tif", 0, {"legend": "3=forest"}, "cannot be read at '3=forest'"),
        ("map.tif", 255, {"legend": "gfc"}, "covers none"),
        (GFC.replace("lossyear", "treecover2000"), 0, {}, "Give its lossyear"),
        ("PDigital2000_2019_AMZ.tif", 1, {}, "holds the value 1"),
        (GFC, 0, {"years": "2022-2023"}, "no year that lies"),
    ],
)
def test_a_map_that_cannot_be_compared_is_refused(cube, tmp_path, name, value, options, message):
    with pytest.raises(InputError, match=message):
        cube.canopy.compare(save(tmp_path / name, painted(value)), out=tmp_path / "out.tif", **options)
    assert not (tmp_path / "out.tif").exists()


def test_a_sample_with_a_stratum_of_disagreement_recovers_the_missed_loss(command, location, tmp_path):
    differences, sample = tmp_path / "differences.tif", tmp_path / "sample.csv"
    assert "Agreement: 30%" in command("compare", location, save(tmp_path / GFC, LOSSYEAR), "--out", differences)
    drawn = command(
        "sample", location, sample, "--disagreement", differences, "--period", "2018-2019", "--size", 600, "--json"
    )
    assert drawn["strata"]["disagreement"]["pixels"] == 400
    points = pd.read_csv(sample)
    points["reference"] = points["map"].mask(painted(0, (MISSED, 1))[points.row, points.col] == 1, "loss")
    (moved := tmp_path / "moved").mkdir()
    points.to_csv(moved / "sample.csv", index=False)
    differences.rename(moved / differences.name)
    loss = command("assess", location, moved / "sample.csv", "--json")["classes"]["loss"]["area_ha"]
    assert loss["value"] == pytest.approx(600 * HECTARES, rel=1e-3)


def test_a_run_against_its_truth_as_lossyear_matches_an_independent_count(command, case_cube, tmp_path):
    cube, land = open_cube(case_cube), Landscape()
    first, last = (int(name) for name in cube.epoch.values)
    lossyear = np.uint8(land.forest(first) & ~land.forest(last)) * (last - 2000)
    write_raster(tmp_path / "lossyear.tif", lossyear, land.grid.transform, str(land.grid.crs))
    x, y = Transformer.from_crs(cube.spatial_ref.crs_wkt, str(land.grid.crs), always_xy=True).transform(
        *np.meshgrid(cube.x, cube.y)
    )
    with rasterio.open(tmp_path / "lossyear.tif") as raster:
        rows, cols = rasterio.transform.rowcol(raster.transform, x.ravel(), y.ravel())
    change = cube.change.values.ravel()
    seen = (
        (change > 0)
        & (np.clip(rows, 0, lossyear.shape[0] - 1) == rows)
        & (np.clip(cols, 0, lossyear.shape[1] - 1) == cols)
    )
    # A loss that was seen within the first year belongs to a year that is not compared.
    is_later = cube.loss_year.values.ravel() > first
    true, mapped = lossyear[rows[seen], cols[seen]] > 0, ((change == 3) & is_later)[seen]
    counts = np.array([(true & mapped).sum(), (mapped & ~true).sum(), (true & ~mapped).sum()])
    result = command("compare", case_cube, tmp_path / "lossyear.tif", "--json")
    pixel_ha = float(cube.x[1] - cube.x[0]) ** 2 / 1e4
    assert counts[0] > 1000
    assert [result[key] for key in ("both_ha", "only_cube_ha", "only_map_ha")] == pytest.approx(counts * pixel_ha, 2e-3)
