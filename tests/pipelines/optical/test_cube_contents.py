"""The cube of an ordinary run: its schema, its map, and what it does not depend on."""

import numpy as np
import odc.geo.xr  # noqa: F401
import pytest
import rioxarray  # noqa: F401
import zarr

import canopycube
from canopycube.cube.schema import Change
from canopycube.demo import Landscape
from canopykernels.imagery.packing import unpack
from tests.cases import assert_same_cube, f1, on_cube_grid, stored

EPOCH, PERIOD, PLAIN = ("epoch", "y", "x"), ("period", "y", "x"), ("y", "x")
CONTRACT = {
    **dict.fromkeys(
        ["forest_likelihood", "quality", "cloud_likelihood", "shadow_likelihood", "clear_count"], (EPOCH, "uint8", 255)
    ),
    **dict.fromkeys(["blue", "green", "red", "nir", "swir1", "swir2"], (EPOCH, "int16", -32768)),
    **dict.fromkeys(["evidence", "forest_kind"], (EPOCH, "uint8", 255)),
    **dict.fromkeys(["loss_likelihood", "change", "loss_status", "lost_forest"], (PERIOD, "uint8", 255)),
    "loss_year": (PLAIN, "uint16", 65535),
}


def test_the_schema(case_cube):
    raw, cube = stored(case_cube), canopycube.open(case_cube)
    for name, expected in CONTRACT.items():
        assert (raw[name].dims, raw[name].dtype.name, raw[name].attrs["_FillValue"]) == expected, name
    assert [cube[name].dtype.kind for name in ("date", "loss_after", "loss_by")] == ["M"] * 3
    assert (list(cube.epoch.values), list(cube.period.values)) == (["2016", "2022"], ["2016-2022"])
    assert cube.change.attrs["flag_values"] == [0, 1, 2, 3, 4, 5]
    assert cube.forest_likelihood.rio.crs.to_epsg() == cube.odc.crs.epsg == 32620
    assert float(cube.x[0]) % 30 == 0 and cube.attrs["forest_threshold"] == 60
    assert 0.25 < float(cube.nir.mean()) < 0.32 and float(cube.forest_likelihood.max()) == 100


def test_the_map_is_right_and_cloud_is_never_change(case_cube):
    land, cube = Landscape(), stored(case_cube)
    change, lost = cube.change.values[0], on_cube_grid(land.forest(2016) & ~land.forest(2022), land, cube)
    seen = (change != Change.UNOBSERVED) & (change != 255)
    assert seen.mean() > 0.97 and f1((change == Change.LOSS)[seen], lost[seen]) > 0.97
    assert f1((change == Change.WATER)[seen], on_cube_grid(land.water, land, cube)[seen]) > 0.9
    clouded = (cube.quality.values == 1).any(axis=0) & (cube.water.values != 1).all(axis=0)
    assert clouded.any() and set(change[clouded]) == {Change.UNOBSERVED}
    np.testing.assert_array_equal(np.isin(cube.loss_year.values, (2016, 2022)), change == Change.LOSS)
    assert np.mean(cube.loss_year.values[change == Change.LOSS] == 2022) > 0.999


def test_overviews_are_every_fourth_pixel(case_cube):
    whole, overview = stored(case_cube), stored(case_cube, overview=4)
    for name in overview.data_vars:
        np.testing.assert_array_equal(overview[name].values, whole[name].values[..., ::4, ::4])


@pytest.mark.parametrize("settings", [[], ["grid.crs=6933"]], ids=["copied", "warped"])
def test_the_tile_size_changes_nothing(case, client, tmp_path, settings):
    for tile in (512, 1024):
        canopycube.run(
            canopycube.load_job(case, [*settings, f"output={tmp_path / str(tile)}", f"compute.tile={tile}"]), client
        )
    assert_same_cube(stored(tmp_path / "512"), stored(tmp_path / "1024"))


def test_a_tenth_of_the_region_alone_gives_the_same_change(case, case_cube, client, tmp_path):
    west, south, east, north = canopycube.load_job(case).region
    part = [
        west + 0.3 * (east - west),
        south + 0.5 * (north - south),
        west + 0.62 * (east - west),
        south + 0.82 * (north - south),
    ]
    canopycube.run(canopycube.load_job(case, [f"output={tmp_path / 'part'}", f"region={part}"]), client)
    small = stored(tmp_path / "part").change
    whole, inside = stored(case_cube).change.sel(x=small.x, y=small.y), small.values != 255
    assert np.mean((small.values == whole.values)[inside]) >= 0.995


def test_stored_views_are_plain_zarr_by_place_and_date(case_cube):
    (view,) = case_cube.with_name("cube.work").glob("view/232066_20160705_*")
    votes, bands = (zarr.open_array(view / name) for name in ("votes", "bands"))
    block, cube = votes.attrs["blocks"].index([0, 0]), stored(case_cube).isel(epoch=0, y=slice(512), x=slice(512))
    is_chosen = cube.date.values == np.datetime64("2016-07-05").astype(int)
    assert is_chosen.mean() > 0.2
    np.testing.assert_array_equal(unpack(bands[block, 3, 8:-8, 8:-8])[is_chosen], cube.nir.values[is_chosen])
    assert set(np.unique(votes[block, 0])) >= {0, 20, 40}
