"""Whole runs on simulated landscapes that break the paper's assumptions."""

import datetime as dt
import json
import shutil
from functools import cached_property

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import canopycube
from canopycube.cube.schema import Change
from canopycube.cube.versions import read_record
from canopycube.demo import Acquisition, Landscape, write_case, write_scene
from canopycube.demo.landscape import NEVER, smooth_noise
from canopycube.demo.products import write_raster, write_tree_cover
from canopycube.geo.geometry import LONLAT, transformer
from tests.cases import f1, on_cube_grid, stored

LAND = Landscape((320, 340), seed=1, cleared_share=0.6)
YEARS = (2013, 2015)


class SmallFields(Landscape):
    @cached_property
    def cleared_in(self):
        rng = np.random.default_rng(self.seed)
        years = rng.choice([2000, 2014, NEVER], [side // 5 for side in self.shape_yx], p=[0.05, 0.03, 0.92])
        return np.kron(years, np.ones((5, 5), int))


class AllOpen(Landscape):
    @cached_property
    def cleared_in(self):
        return np.full(self.shape_yx, 2000)


class MostlyWater(Landscape):
    @cached_property
    def water(self):
        return np.indices(self.shape_yx)[1] > 0.15 * self.shape_yx[1]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("land"), LAND, YEARS).parent


@pytest.fixture
def folder(template, tmp_path):
    return shutil.copytree(template, tmp_path / "case")


@pytest.fixture
def run(client):
    def running(folder, *settings):
        result = canopycube.run(canopycube.load_job(folder / "job.toml", settings), client)
        return result, stored(result.output)

    return running


def loss_f1(cube, land=LAND, years=YEARS):
    lost = on_cube_grid(land.forest(years[0]) & ~land.forest(years[1]), land, cube)
    change = cube.change.values[-1]
    seen = (change != Change.UNOBSERVED) & (change != 255)
    assert seen.mean() > 0.9
    return f1((change == Change.LOSS)[seen], lost[seen])


@pytest.mark.parametrize("reference_year", [2004, 2025])
def test_a_reference_ten_years_out_of_date(folder, run, reference_year):
    write_tree_cover(folder / "tree-cover.tif", LAND, reference_year)
    assert loss_f1(run(folder)[1]) > 0.95


@pytest.mark.parametrize("patch_pixels", [1, 6])
def test_a_reference_with_a_fifth_wrong(folder, run, patch_pixels):
    with rasterio.open(folder / "tree-cover.tif", "r+") as raster:
        cover = raster.read(1)
        noise = smooth_noise(np.random.default_rng(0), cover.shape, patch_pixels)
        raster.write(np.where(noise > np.quantile(noise, 0.8), np.where(cover < 60, 80, 15), cover).astype("u1"), 1)
    assert loss_f1(run(folder)[1]) > 0.95


def test_open_land_that_is_only_small_fields(tmp_path, run):
    land = SmallFields(LAND.shape_yx)
    assert loss_f1(run(write_case(tmp_path, land, YEARS).parent)[1], land) > 0.9


@pytest.mark.parametrize(
    ("land", "main_class"),
    [
        (Landscape(LAND.shape_yx, cleared_share=0), Change.STABLE_FOREST),
        (AllOpen(LAND.shape_yx), Change.STABLE_NON_FOREST),
        (MostlyWater(LAND.shape_yx, cleared_share=0), Change.WATER),
    ],
    ids=["forest", "open", "water"],
)
def test_a_region_of_one_class_has_no_invented_change(tmp_path, run, land, main_class):
    result, cube = run(write_case(tmp_path, land, YEARS).parent)
    change = cube.change.values[cube.change.values != 255]
    assert np.mean(change == main_class) > 0.8
    assert np.isin(change, (Change.LOSS, Change.GAIN)).mean() < 0.001
    assert any("borrow" in warning for warning in result.warnings) == isinstance(land, AllOpen)


def test_a_scene_too_cloudy_to_train_on_is_skipped_and_named(folder, run):
    name = write_scene(folder / "scenes", LAND, Acquisition(dt.date(2015, 10, 1), cloud=1)).name
    result, cube = run(folder, "landsat.max_cloud=100")
    assert [(scene["id"][:25], "too cloudy" in scene["reason"]) for scene in result.skipped_scenes] == [
        (name[:25], True)
    ]
    assert loss_f1(cube) > 0.95


def test_loss_behind_a_cloudy_year_is_booked_once_and_dated(folder, run):
    write_scene(folder / "scenes", LAND, Acquisition(dt.date(2014, 8, 1), cloud=0.6))
    head = (folder / "job.toml").read_text().split("[[epochs]]")[0]
    (folder / "job.toml").write_text(head + '[yearly]\nfirst = 2013\nlast = 2015\nseason = ["06-01", "10-31"]\n')
    result, cube = run(folder)
    losses = cube.change.values == Change.LOSS
    assert losses.sum(axis=0).max() == 1
    assert [np.sum(cube.loss_year.values == year) for year in (2014, 2015)] == list(losses.sum(axis=(1, 2)))
    hidden = (cube.change.values[0] == Change.UNOBSERVED) & on_cube_grid(LAND.cleared_in == 2014, LAND, cube)
    assert hidden.sum() > 500 and losses[1][hidden].mean() > 0.9
    days = (cube[name].values[hidden & losses[1]].astype("datetime64[D]") for name in ("loss_after", "loss_by"))
    assert [np.median(day.astype("datetime64[Y]").astype(int)) + 1970 for day in days] == [2013, 2015]
    assert any("2014" in warning and "clear observation" in warning for warning in result.warnings)
    assert cube.attrs["warnings"] == result.warnings


def test_no_seam_shows_where_two_paths_meet(folder, run):
    shutil.rmtree(folder / "scenes")
    for year in YEARS:
        for day, (path, columns) in enumerate([(232, (0, 0.55)), (231, (0.45, 1))], start=1):
            write_scene(folder / "scenes", LAND, Acquisition(dt.date(year, 8, day), 0.01, path, columns))
    _, cube = run(folder)
    forest = on_cube_grid(ndimage.binary_erosion(LAND.forest(2015), iterations=2), LAND, cube)
    true = on_cube_grid(LAND.reflectance(2015)[4] * 10_000, LAND, cube)
    swir1 = np.where(forest & (cube.quality.values[1] == 4), cube.swir1.values[1] - true, np.nan)
    assert abs(np.nanmedian(swir1[:, 100:140]) - np.nanmedian(swir1[:, 190:230])) < 44  # two TM counts
    assert loss_f1(cube) > 0.95


def test_a_reference_that_contradicts_the_imagery_is_warned_of(folder, run):
    write_tree_cover(folder / "tree-cover.tif", Landscape(LAND.shape_yx, seed=5, cleared_share=1), 2018)
    warnings = " ".join(run(folder)[0].warnings)
    assert "agrees with only" in warnings


def test_classes_that_do_not_separate_are_warned_of(tmp_path, run):
    write_case(tmp_path, Landscape(LAND.shape_yx, cleared_share=0), YEARS[:1], dates=1)
    write_tree_cover(tmp_path / "tree-cover.tif", LAND, 2025)
    assert "hardly separate" in " ".join(run(tmp_path)[0].warnings)


def test_the_paper_preset_and_the_diagnostics(folder, run):
    result, cube = run(folder, "preset=paper")
    record = read_record(result.output)
    assert float(cube.x[1] - cube.x[0]) == 57
    assert (record["job"]["change"]["threshold"], record["job"]["forest"]["erosion"]) == (30, 2)
    diagnostics = record["scenes"][0]["diagnostics"]
    assert set(diagnostics["offsets"]) == set(diagnostics["slopes_per_100_km"]) >= {"nir", "swir1", "swir2"}
    assert sum(diagnostics["importance"].values()) == pytest.approx(1, abs=0.01)
    assert "distance" not in diagnostics["importance"] and diagnostics["agreement"]["forest"] > 0.9
    expected = LAND.forest(2013).mean()
    assert result.hectares["epochs"]["2013"]["forest"] / sum(
        result.hectares["epochs"]["2013"].values()
    ) == pytest.approx(expected, abs=0.1)


def test_the_change_trees_learn_from_given_labels(folder, run):
    """The labels call only clearings in the reddest half loss, which automatic labels never would."""
    lost = ndimage.binary_erosion(LAND.forest(2013) & ~LAND.forest(2015), iterations=2)
    red = LAND.reflectance(2015)[2]
    is_loss = lost & (red > np.median(red[lost]))
    rng = np.random.default_rng(0)
    picks = np.vstack([rng.permutation(np.argwhere(mask))[:150] for mask in (is_loss, lost & ~is_loss, ~lost)])
    lon, lat = transformer("EPSG:32620", LONLAT).transform(*(LAND.grid.transform * (picks.T[::-1] + 0.5)))
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": {"Change": label}}
        for point, label in zip(zip(lon, lat), np.where(is_loss[*picks.T], "Loss", "unchanged"))
    ]
    (folder / "labels.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    _, cube = run(folder, f"change.labels={folder / 'labels.geojson'}")
    mapped = cube.change.values[0] == Change.LOSS
    assert mapped[on_cube_grid(is_loss, LAND, cube)].mean() > 0.75
    assert mapped[on_cube_grid(lost & ~is_loss, LAND, cube)].mean() < 0.25


def test_a_dem_keeps_water_off_steep_slopes(folder, run):
    cols = np.indices(LAND.shape_yx)[1]
    write_raster(folder / "dem.tif", np.maximum(cols - 170, 0).astype("i2") * 20, LAND.grid, -9999)
    water = run(folder, f"terrain.dem={folder / 'dem.tif'}")[1].water.values[0] == 1
    assert water[:, :150].sum() > 1500 and not water[:, 180:].any()


def test_scikit_learn_as_the_engine_gives_the_same_map(folder, run):
    few = "forest.trees=5", "change.trees=5", "forest.samples=5000"
    ours, theirs = (
        run(folder, *few, f"forest.engine={name}", f"change.engine={name}")[1] for name in ("numba", "sklearn")
    )
    assert 0.99 < np.mean(ours.change.values == theirs.change.values) <= 1
    assert not np.array_equal(ours.forest_likelihood, theirs.forest_likelihood)


def test_the_next_row_of_the_same_overpass_adds_no_observation(folder, run):
    scene = sorted((folder / "scenes").iterdir())[-1]
    for file in list(scene.iterdir()):
        shutil.copy(file, folder / "scenes" / file.name.replace("232066", "232067"))
    result, cube = run(folder)
    assert read_record(result.output)["scene_count"] == 7
    assert cube.clear_count.where(cube.clear_count != 255).max() == 3
