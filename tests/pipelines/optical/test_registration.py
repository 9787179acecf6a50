"""Misplaced scenes are put right, and all others are left alone."""

import shutil

import numpy as np
import pytest

import canopycube
from canopycube.cube.schema import Change
from canopycube.demo import Landscape
from canopycube.errors import InputError
from canopykernels.imagery.observation import NO_DATA
from canopykernels.imagery.tie_points import measure_shifts, texture_spectra
from canopykernels.imagery.warping import fit_field
from tests.cases import assert_same_cube, f1, stored
from tests.engine.small import Tally
from tests.pipelines.optical import scenes

LAND = Landscape((300, 560))


def view(year, seed, down=0, right=0):
    ground = LAND.reflectance(year)
    return scenes.noisy(scenes.misplaced(ground, down, right) if down or right else ground, seed)


def verdicts(result):
    return {name: scene["registration"] for name, scene in scenes.scene_records(result).items()}


def chips(image):
    return np.stack([image[100:196, left : left + 96] * 10_000 for left in range(0, 450, 90)]).astype("int16")


def test_tie_points_see_through_cloud_gaps_and_clearing():
    later = chips(view(2022, 1, 2.3, -4.6)[4])
    later[:, :30, :50], later[:, 50::12] = 6000, NO_DATA
    shifts = measure_shifts(texture_spectra(later), texture_spectra(chips(view(2016, 0)[4])))
    np.testing.assert_allclose(shifts, [[2.3, -4.6]] * len(later), atol=0.2)


@pytest.mark.parametrize("other", ["elsewhere", "flat", "hidden", "one road"])
def test_no_tie_point_comes_from_weak_evidence(other):
    own = chips(view(2016, 0)[4])
    road = np.broadcast_to(1300 + 2000 * (np.arange(96) == 40), own.shape).astype("int16")
    pairs = {"elsewhere": (own, np.roll(own, 2, 0)), "flat": (own * 0 + 1300,) * 2, "one road": (road, road)}
    first, second = pairs.get(other, (own, np.full_like(own, NO_DATA)))
    assert np.isnan(measure_shifts(texture_spectra(first), texture_spectra(second))).all()


def test_a_field_ignores_stray_tie_points_and_needs_agreement():
    rng, places = np.random.default_rng(0), np.indices((9, 9), float).reshape(2, -1).T
    shifts = rng.normal([3, -2], 0.05, places.shape)
    shifts[::9] = rng.uniform(-15, 15, (9, 2))
    field = fit_field(places, shifts, places, local=True)
    assert field.model == "shift"
    np.testing.assert_allclose(field.shifts, [[3, -2]] * len(places), atol=0.03)
    assert fit_field(places, rng.uniform(-15, 15, places.shape), places, local=True) is None


def test_a_smooth_warp_needs_the_fine_correction(tmp_path):
    table, bent = scenes.Table(tmp_path, LAND.grid), scenes.wave(*np.indices(LAND.shape_yx))
    table.add("base", 2016, view(2016, 0)[4:5], bands=["swir1"])
    table.add("bent", 2022, scenes.misplaced(view(2022, 1)[4:5], *bent), bands=["swir1"])
    base, scene = canopycube.scenes(tmp_path / "scenes.csv")
    (note, fine), (_, coarse) = (scenes.recovery(scene, base, LAND.grid, scenes.wave, local=on) for on in (True, False))
    assert (note["status"], note["model"]) == ("moved", "local")
    assert fine < 0.2 < coarse


@pytest.fixture
def table(tmp_path):
    """The earliest scene, which would be the first choice of base, is the one that is off."""
    table = scenes.table_of(tmp_path, LAND)
    table.add("off", 2016, view(2016, 0, 3.4, -2.2))
    table.add("right", 2022, view(2022, 1))
    table.add("jittered", 2022, view(2022, 2, 0.4, -0.4))
    return table


def test_the_odd_scene_out_is_moved_whatever_the_tile(table, client):
    result = table.run(client)
    found = verdicts(result)
    assert [found[name]["status"] for name in ("off", "right", "jittered")] == ["moved", "base", "in place"]
    assert (found["off"]["east_m"], found["off"]["north_m"]) == pytest.approx((-66, -102), abs=6)
    change = scenes.on_grid(result.output, LAND.grid).change.values[0]
    assert f1(change == Change.LOSS, LAND.forest(2016) & ~LAND.forest(2022) & ~np.isnan(change)) > 0.95
    assert np.mean(change == Change.GAIN) < 0.001
    tiled = table.run(client, "compute.tile=512", f"output={table.folder / 'tiled'}")
    assert_same_cube(stored(result.output), stored(tiled.output))


def test_a_warp_is_kept_as_the_cube_grows(table, client):
    table.run(client)
    table.add("new", 2024, view(2024, 3))
    table.run(client, progress=(tally := Tally()))
    assert (tally.ran["register"], tally.ran["fit"], "align" in tally.ran) == (2, 1, False)
    shutil.rmtree(table.folder / "cube.work")
    assert table.run(object()).tasks_run == 0


def test_the_reference_decides_between_two_scenes(tmp_path, client):
    table = scenes.table_of(tmp_path, LAND)
    table.add("off", 2018, view(2018, 0, -3, 4))
    table.add("right", 2020, view(2020, 1))
    assert {name: v["status"] for name, v in verdicts(table.run(client)).items()} == {"off": "moved", "right": "base"}


def test_a_scene_too_far_off_to_match_is_left_alone_with_a_warning(tmp_path, client):
    table = scenes.table_of(tmp_path, LAND)
    table.add("right", 2019, view(2019, 0))
    table.add("lost", 2019, view(2019, 1, 33, 47))
    result = table.run(client)
    assert verdicts(result)["lost"] == {"status": "unmatched"}
    assert any("such as lost, match no other scene" in warning for warning in result.warnings)


def test_a_given_base_outranks_the_scenes(tmp_path, client):
    table = scenes.table_of(tmp_path, LAND)
    table.add("alone", 2019, view(2019, 0, 2, 1))
    scenes.write_image(base := tmp_path / "base.tif", view(2020, 1), LAND.grid)
    found = verdicts(table.run(client, f"registration.base={base}", "registration.base_band=3"))["alone"]
    assert (found["east_m"], found["north_m"], found["status"]) == (
        pytest.approx(30, abs=6),
        pytest.approx(-60, abs=6),
        "moved",
    )
    with pytest.raises(InputError, match=r"base_band is 7, but .* has 6"):
        table.run(client, f"registration.base={base}", "registration.base_band=7")
