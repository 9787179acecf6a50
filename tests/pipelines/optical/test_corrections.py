"""Terrain, shadow geometry, scene matching and other sensors."""

import datetime as dt
import doctest
import weakref
from dataclasses import replace

import numpy as np
import pytest
from affine import Affine
from odc.geo.geobox import GeoBox
from scipy import ndimage

import canopycube
from canopycube.cube.schema import Change
from canopycube.demo import Landscape
from canopycube.errors import InputError
from canopycube.pipelines.optical.lighting import sun_of
from canopykernels.imagery import matching, spectra, terrain
from tests.cases import f1
from tests.pipelines.optical import scenes

LAND = Landscape((300, 400))


def test_the_worked_examples_of_terrain_match():
    result = doctest.testmod(terrain)
    assert result.attempted and not result.failed


def test_level_ground_is_left_alone():
    rng = np.random.default_rng(0)
    light = terrain.light_on(rng.normal(0, 0.01, (2, 5000)), 60, 45)
    assert np.isnan(terrain.fit_constants(rng.normal(3000, 200, (6, 5000)), light, "c")).all()


@pytest.mark.parametrize(("method", "least", "most"), [("none", 0.7, 1), *((name, 0, 0.1) for name in terrain.METHODS)])
def test_forest_brightness_no_longer_follows_the_light(tmp_path, client, method, least, most):
    table = scenes.table_of(tmp_path, LAND)
    incidence = scenes.write_relief(tmp_path / "dem.tif", LAND.grid)
    table.add("hills", 2019, scenes.noisy(scenes.shaded(LAND.reflectance(2019), incidence), 0))
    result = table.run(client, f"terrain.dem={tmp_path / 'dem.tif'}", f"terrain.correction={method}")
    nir = scenes.on_grid(result.output, LAND.grid).nir.values[0]
    forest = ndimage.binary_erosion(LAND.forest(2019), iterations=2) & ~np.isnan(nir)
    assert least <= abs(np.corrcoef(nir[forest], incidence[forest])[0, 1]) < most


def test_a_model_of_one_corner_of_a_large_scene_is_fitted_there(tmp_path, client):
    land, corner = Landscape((1500, 1500), cleared_share=0.2), np.s_[1300:, 1300:]
    table, incidence = scenes.table_of(tmp_path, land), np.full(land.shape_yx, np.sin(np.radians(45)))
    incidence[corner] = scenes.write_relief(tmp_path / "dem.tif", land.grid[corner])
    table.add("hills", 2019, scenes.noisy(scenes.shaded(land.reflectance(2019), incidence), 0))
    region = list(land.grid[1200:1480, 1320:1480].geographic_extent.boundingbox)
    result = table.run(client, f"terrain.dem={tmp_path / 'dem.tif'}", f"region={region}")
    assert scenes.scene_records(result)["hills"]["diagnostics"]["terrain"]["pixels"] > 5000
    assert any("terrain.dem covers only 6" in warning for warning in result.warnings)
    nir, forest = scenes.on_grid(result.output, land.grid).nir.values[0][corner], land.forest(2019)[corner]
    forest = ndimage.binary_erosion(forest, iterations=2) & ~np.isnan(nir)
    assert abs(np.corrcoef(nir[forest], incidence[corner][forest])[0, 1]) < 0.15


def test_a_missing_sun_is_estimated(tmp_path):
    scenes.Table(tmp_path, LAND.grid).add("bare", 2019, LAND.reflectance(2019), sun=None)
    (scene,) = canopycube.scenes(tmp_path / "scenes.csv")
    # At 8.5° south, the morning sun stands in the north-east in June and in the south-east in December.
    june, december = (sun_of(replace(scene, date=dt.date(2019, month, 21))) for month in (6, 12))
    assert june == pytest.approx((42, 47, True), abs=2)
    assert december == pytest.approx((121, 58, True), abs=2)


def test_dark_ground_that_no_cloud_can_shade_is_not_shadow(tmp_path, client):
    rows, cols = np.indices(LAND.shape_yx)
    cloud = (np.hypot(rows - 70, cols - 300) < 24) | (np.hypot(rows - 190, cols - 290) < 16)
    # A sun at 60° and 45° high, and clouds at 1,200 m.
    shadow, swamp = np.roll(cloud, (20, -35), (0, 1)) & ~cloud, np.hypot(rows - 120, cols - 70) < 20
    image = np.where(
        shadow | swamp, (spectra.FOREST + 0.7 * spectra.SHADE)[:, None, None] / 10_000, LAND.reflectance(2019)
    )
    table = scenes.table_of(tmp_path, LAND)
    table.add("cloudy", 2019, scenes.noisy(np.where(cloud, spectra.THICK_CLOUD[:, None, None] / 10_000, image), 0))
    flagged = {}
    for rule in ("spectral", "geometry"):
        result = table.run(client, f"clouds.shadows={rule}")
        mapped = scenes.on_grid(result.output, LAND.grid).shadow_likelihood.values[0] >= 50
        flagged[rule] = mapped[shadow].mean() > 0.9, mapped[swamp].mean() > 0.1
    assert flagged == {"spectral": (True, True), "geometry": (True, False)}
    height = scenes.scene_records(result)["cloudy"]["diagnostics"]["shadows"]["cloud_height_m"]
    assert height == pytest.approx(1200, abs=150)


def match_scenes(overlaps, method):
    return matching.match_scenes(overlaps, lambda pairs: map(overlaps.get, pairs), method)


@pytest.mark.parametrize("method", ["regression", "pca"])
def test_many_scenes_are_matched_with_few_overlaps_in_memory(method):
    rng, scenes = np.random.default_rng(0), 100
    ground = rng.normal(1500, 400, (6, 1000))
    gains, offsets = rng.uniform(0.8, 1.2, scenes), rng.uniform(-100, 100, scenes)
    pairs = [(first, first + step) for step in (1, 7) for first in range(scenes - step)]
    reads, alive, most_alive = [], weakref.WeakValueDictionary(), 0

    def view(scene):
        return (ground * gains[scene] + offsets[scene]).astype("int16")

    def read(wanted):
        nonlocal most_alive
        for pair in wanted:
            alive[len(reads)] = first = view(pair[0])
            reads.append(pair)
            most_alive = max(most_alive, len(alive))
            yield matching.Overlap(first, view(pair[1]), np.ones(1000, bool), np.zeros(1000, bool))

    curves = matching.match_scenes(pairs, read, method)
    assert sorted(reads) == sorted(2 * pairs) and most_alive < 5
    assert np.ptp([matching.adjusted(view(scene), curves[scene]) for scene in range(scenes)], axis=0).max() < 10


@pytest.mark.parametrize("method", ["regression", "histogram", "pca", "unchanged"])
def test_a_chain_of_scenes_is_matched_and_put_on_the_forest_level(method):
    ground, forest = LAND.reflectance(2019)[:, ::3, ::3], LAND.forest(2019)[::3, ::3].ravel()
    views = [(scenes.noisy(ground, seed) * 10_000).astype("int16").reshape(6, -1) for seed in range(3)]
    overlaps = {pair: matching.Overlap(views[pair[0]], views[pair[1]], forest, ~forest) for pair in ((0, 2), (1, 2))}
    curves = match_scenes(overlaps, method)
    first, second = (matching.adjusted(views[scene], curves[scene]) for scene in (0, 1))
    assert matching.mean_difference(views[0][:, forest], views[1][:, forest]).max() > 100
    for land in (forest, ~forest):
        assert matching.mean_difference(first[:, land], second[:, land]).max() < 25
    np.testing.assert_allclose(np.median(first[:, forest], axis=1), spectra.FOREST, atol=20)


@pytest.mark.parametrize("method", ["regression", "unchanged", "pca"])
def test_an_overlap_of_unbroken_forest_does_not_flatten_clearings(method):
    rng, everywhere = np.random.default_rng(0), np.ones(5000, bool)
    views = (rng.normal(spectra.FOREST, spectra.FOREST_SPREAD, (5000, 6)).T.astype("int16") for _ in range(2))
    curves = match_scenes({(0, 1): matching.Overlap(*views, everywhere, ~everywhere)}, method)
    soil = spectra.OPEN_LAND[:1].T.astype("int16")
    np.testing.assert_allclose(matching.adjusted(soil, curves[1]), soil, atol=30)


def test_a_clearing_between_two_dates_does_not_bend_the_unchanged_regression():
    first, second = (scenes.noisy(LAND.reflectance(2019), seed) for seed in (0, 1))
    second[:, :30] = scenes.BARE_SOIL[:, None, None]
    sides, forest = (
        [(image * 10_000).astype("int16").reshape(6, -1) for image in (first, second)],
        LAND.forest(2019).ravel(),
    )
    forest[: 30 * LAND.shape_yx[1]], left = False, {}
    for method in ("regression", "unchanged"):
        curves = match_scenes({(0, 1): matching.Overlap(*sides, forest, ~forest)}, method)
        left[method] = matching.mean_difference(
            *(matching.adjusted(sides[n][:, forest], curves[n]) for n in (0, 1))
        ).max()
    assert left["unchanged"] < 20 < left["regression"]


def test_matched_scenes_are_mapped_and_their_overlap_is_reported(tmp_path, client):
    table = scenes.table_of(tmp_path, LAND)
    for seed, (name, columns) in enumerate({"west": np.s_[:280], "east": np.s_[120:]}.items()):
        image = scenes.noisy(LAND.reflectance(2019), seed)[:, :, columns]
        table.add(name, 2019, image, LAND.grid[:, columns], f"LC08,{232 - seed},66")
    result = table.run(client, "matching.method=histogram", 'matching.masters=["east"]')
    diagnostics = scenes.scene_records(result)["west"]["diagnostics"]
    assert not any(diagnostics["offsets"].values())
    for report in (diagnostics["matching"][kind] for kind in ("forest", "non_forest")):
        assert max(report["after"].values()) < 0.002 < max(report["before"].values())
    likelihood = scenes.on_grid(result.output, LAND.grid).forest_likelihood.values[0]
    assert ((likelihood >= 50) == LAND.forest(2019))[~np.isnan(likelihood)].mean() > 0.98
    with pytest.raises(InputError, match="masters names 'north'"):
        table.run(client, "matching.method=histogram", 'matching.masters=["north"]')


def test_an_epoch_can_come_from_three_bands_of_another_size_and_place(tmp_path, client):
    table = scenes.table_of(tmp_path, LAND)
    table.add("landsat", 2016, scenes.noisy(LAND.reflectance(2016), 0))
    grid = GeoBox((281, 375), LAND.grid.transform * Affine.scale(32 / 30), LAND.grid.crs)
    centres = (np.indices(grid.shape.yx) + 0.5) * 32 / 30 - 0.5
    ground = scenes.noisy(scenes.misplaced(LAND.reflectance(2022), 0, 4), 1)[3:0:-1]
    image = np.stack([ndimage.map_coordinates(band, centres, order=1) for band in ground])
    table.add("dmc", 2022, image, grid, "DMC,,", ["nir", "red", "green"], sun=None)
    result = table.run(client, "degradation.enabled=true")
    assert scenes.scene_records(result)["dmc"]["registration"]["east_m"] == pytest.approx(120, abs=6)
    cube = scenes.on_grid(result.output, LAND.grid)
    assert cube.swir1[1].isnull().all() and cube.soil_fraction[1].notnull().any()
    change = cube.change.values[0]
    assert f1(change == Change.LOSS, LAND.forest(2016) & ~LAND.forest(2022) & ~np.isnan(change)) > 0.9
    assert np.mean(change == Change.GAIN) < 0.002


def test_a_scene_without_red_and_nir_is_refused(tmp_path):
    table = scenes.table_of(tmp_path, LAND)
    table.add("photo", 2019, LAND.reflectance(2019)[:3], bands=["blue", "green", "red"])
    with pytest.raises(InputError, match="needs red and nir"):
        table.run(object())
