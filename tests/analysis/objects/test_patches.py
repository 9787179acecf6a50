import json

import numpy as np
import pytest
import shapely
from scipy import ndimage

import canopycube
from canopycube.analysis import windows
from canopycube.analysis.objects import patches, sieve
from canopycube.analysis.stats import areas as statistics
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.geometry import area_km2
from tests.analysis.cubes import FOREST, OPEN, write_cube
from tests.analysis.objects.maps import labels_of, read_map

PIXEL = 0.09 / 0.9996**2


def test_each_planted_clearing_is_one_patch_with_its_date(cube):
    found = cube.canopy.patches()
    rows = sorted(zip(found["period"], found["pixels"], found["first_date"].dt.strftime("%Y-%m-%d")))
    assert rows == [
        ("2010-2018", 100, "2018-08-01"),
        ("2010-2018", 200, "2018-08-01"),
        ("2018-2019", 400, "2019-08-01"),
        ("2019-2020", 100, "2020-08-01"),
        ("2019-2020", 300, "2020-08-01"),
    ]
    np.testing.assert_allclose(found["area_ha"], found["pixels"] * PIXEL, rtol=1e-4)
    assert (shapely.area(found["geometry"]) == 900 * found["pixels"]).all()
    assert (found["mean_likelihood"] == 90).all() and found["id"].is_unique


@pytest.fixture
def maze(tmp_path, monkeypatch):
    """Loss near the threshold of percolation, so that patches wind through many small windows."""
    lost = np.random.default_rng(0).random((40, 45)) < 0.57
    states = np.array([np.full(lost.shape, FOREST), np.where(lost, OPEN, FOREST)])

    def edges(cube, dim):
        return np.r_[np.arange(0, cube.sizes[dim], 17), cube.sizes[dim]]

    for module in (windows, patches, sieve, statistics):
        monkeypatch.setattr(module, "window_edges", edges)
    return canopycube.open(write_cube(tmp_path / "cube", states, (2010, 2020))), lost


@pytest.mark.parametrize(("min_area", "min_width"), [(0, 0), (0.5, 0), (0.3, 60)])
def test_windows_change_neither_patches_nor_statistics(maze, min_area, min_width):
    cube, lost = maze
    labels, _ = ndimage.label(lost)
    hectares = pixel_hectares(windows.grid_of(cube))
    areas = np.bincount(labels.ravel(), hectares.ravel())
    wide = labels[ndimage.binary_erosion(lost, np.ones((max(min_width // 30, 1),) * 2))]
    kept = np.intersect1d(np.flatnonzero(areas >= min_area), wide)
    found = cube.canopy.patches(min_area=min_area, min_width=min_width)
    np.testing.assert_allclose(np.sort(found["area_ha"]), np.sort(areas[kept]), atol=1e-6)
    np.testing.assert_array_equal(labels_of(found, cube) > 0, np.isin(labels, kept))
    assert shapely.is_valid(found["geometry"]).all() and {shape.geom_type for shape in found["geometry"]} == {"Polygon"}
    period = cube.canopy.stats(by="period", min_area=min_area, min_width=min_width).iloc[0]
    assert period["loss_ha"] == pytest.approx(areas[kept].sum())
    assert period["loss_ha"] + period.get("small_loss_ha", 0) == pytest.approx(hectares[lost].sum())
    assert period["forest_before_ha"] == pytest.approx(hectares.sum())


def test_export_and_stats_agree_on_the_command_line(command, tmp_path):
    states = np.full((3, 40, 60), FOREST)
    states[1:, :10, :20] = states[1:, 12:22, :10] = OPEN
    states[2, 25:35, :30] = states[2, :20, 40:] = states[2, :10, 25:35] = OPEN
    planted = write_cube(tmp_path / "cube", states, (2010, 2015, 2020))
    command("export", planted, tmp_path / "loss.gpkg", "--format", "patches", "--min-area", 10)
    command("patches", planted, tmp_path / "loss.geojson", "--set", "patches.min_area=10")
    mapped = command("stats", planted, "--min-area", 10, "--json")["zones"][0]
    features = json.loads((tmp_path / "loss.geojson").read_text())["features"]
    assert sorted(read_map(tmp_path / "loss.gpkg")["pixels"]) == [200, 300, 400]
    assert mapped["loss_ha"] == pytest.approx(900 * PIXEL, rel=1e-4)
    assert mapped["small_loss_ha"] == pytest.approx(200 * PIXEL, rel=1e-4)
    drawn = sum(100 * area_km2(shapely.geometry.shape(feature["geometry"])) for feature in features)
    assert drawn == pytest.approx(mapped["loss_ha"], rel=1e-4)
    assert "--overwrite" in command("export", planted, tmp_path / "loss.gpkg", "--format", "patches", exits=2)


def test_no_loss_gives_an_empty_layer_and_bad_input_is_refused(command, tmp_path):
    quiet = write_cube(tmp_path / "quiet", np.full((2, 8, 8), FOREST), (2010, 2020))
    command("export", quiet, tmp_path / "out", "--format", "patches")
    empty = read_map(tmp_path / "out" / "patches.gpkg")
    assert len(empty) == 0 and "first_date" in empty
    assert ".gpkg" in command("patches", quiet, tmp_path / "loss.shp", exits=2)
    assert "min_area" in command("stats", quiet, "--min-area", -1, exits=2)
    assert "patches" in command("export", quiet, tmp_path / "cogs", "--min-area", 1, exits=2)
    single = write_cube(tmp_path / "single", np.full((1, 8, 8), FOREST), (2010,))
    assert "two epochs" in command("patches", single, tmp_path / "none.gpkg", exits=2)
