import json

import numpy as np
import pytest
import rasterio
import shapely

from canopycube.analysis.objects import trajectories
from canopycube.errors import InputError
from canopykernels.imagery import spectra
from canopykernels.objects.trajectories import Trajectory
from tests.analysis.cubes import lonlat, pixel_box, write_zones
from tests.analysis.objects.cubes import write_job
from tests.analysis.objects.spot import write_spot
from tests.cases import f1

PART = np.s_[40:200, 60:260]
LOSS = (Trajectory.FOREST_TO_VEGETATION, Trajectory.FOREST_TO_NON_VEGETATION)


@pytest.fixture(scope="module")
def spot(land, tmp_path_factory):
    """The table of images of `PART` in 2022, and a strip of forest in which logging has opened the canopy a little."""
    ground, logged = land.reflectance(2022)[:, *PART], land.forest(2022)[PART] & (np.arange(200) < 25)
    ground[:, logged] += 0.1 * (spectra.OPEN_LAND[0] - spectra.FOREST)[:, None] / 10_000
    return write_spot(tmp_path_factory.mktemp("spot"), ground, land.grid[PART], "2022-08-15"), logged


def on_part(found, land):
    centres = land.grid[PART].coordinates
    return found["trajectory"].sel(y=centres["y"].values, x=centres["x"].values, method="nearest").to_numpy()


def true_loss(land):
    return land.forest(2017) & ~land.forest(2022)


def test_fusion_finds_clearing_and_degradation_on_the_sharper_grid(frontier, land, spot):
    found = frontier.canopy.trajectories(source=spot[0])
    assert (found.attrs["before"], found.attrs["resolution"]) == ("2017", 10) and found.attrs[
        "fusion_correlation"
    ] > 0.7
    trajectory = on_part(found, land)
    assert f1(np.isin(trajectory, LOSS), true_loss(land)[PART]) > 0.85
    degraded = trajectory == Trajectory.FOREST_DEGRADATION
    assert degraded[spot[1]].mean() > 0.5 and degraded[land.forest(2022)[PART] & ~spot[1]].mean() < 0.03


def test_files_match_the_lazy_layers_whatever_the_window(frontier, frontier_path, spot, command, tmp_path, monkeypatch):
    lazy = frontier.canopy.trajectories(source=spot[0])["trajectory"].fillna(255).to_numpy()
    monkeypatch.setattr(trajectories, "_FINE_WINDOW", 333)
    result = command("trajectories", frontier_path, tmp_path, "--set", f"trajectories.source={spot[0]}", "--json")
    with rasterio.open(tmp_path / "trajectory.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), lazy)
        assert raster.colormap(1)[Trajectory.FOREST_DEGRADATION] == (240, 180, 0, 255) and raster.overviews(1)
    assert result["hectares"]["forest_degradation"] == pytest.approx(0.01 * np.sum(lazy == 1), rel=2e-3)
    assert "--overwrite" in command("trajectories", frontier_path, tmp_path, exits=2)


def test_two_landsat_epochs_need_no_fusion(frontier, land):
    found = frontier.canopy.trajectories()
    trajectory = found["trajectory"].to_numpy()
    assert found.attrs["fusion_correlation"] is None
    assert f1(np.isin(trajectory, LOSS), true_loss(land) & (trajectory > 0)) > 0.85
    assert np.isnan(trajectory[:30, :30]).all() and (trajectory[100:130, 400:440] == Trajectory.UNOBSERVED).all()


@pytest.mark.parametrize("row", [1, 2])
def test_either_image_alone_is_enough(frontier, land, spot, row):
    lines, alone = spot[0].read_text().splitlines(), spot[0].with_name(f"alone-{row}.csv")
    alone.write_text(f"{lines[0]}\n{lines[row]}\n")
    found = frontier.canopy.trajectories(source=alone, resolution=15)
    assert f1(np.isin(on_part(found, land), LOSS), true_loss(land)[PART]) > 0.85


def test_a_jobs_own_table_gives_the_pan_image_of_the_chosen_day(frontier_path, spot, command, tmp_path):
    header, _, pan = spot[0].read_text().splitlines()
    for name in ("first", "second"):
        (tmp_path / f"{name}.tif").symlink_to(spot[0].with_name("spot-pan.tif"))
    rows = pan.replace("spot-pan", "first"), pan.replace("spot-pan", "second").replace("08-15", "09-20")
    (tmp_path / "scenes.csv").write_text("\n".join([header, *rows]))
    job = write_job(tmp_path, frontier_path, '[landsat]\nsource = "scenes.csv"\n[trajectories]\nresolution = 30\n')
    assert "Choose one day" in command("trajectories", job, tmp_path / "out", exits=2)
    fused, plain = (
        command("trajectories", job, tmp_path / "out", "--overwrite", "--set", f"trajectories.{setting}", "--json")
        for setting in ("date=2022-09-20", "sharper=false")
    )
    assert (fused["before"], fused["after"]) == ("2017", "2022-09-20") and fused["fusion_correlation"] > 0.7
    assert (plain["after"], plain["scenes"], plain["fusion_correlation"]) == ("2022", [], None)


def test_plots_masks_and_thresholds_override_the_fit(frontier, land, spot, tmp_path):
    kinds = {"Forest": land.forest(2022), "non-forest vegetation": ~land.forest(2017) & ~land.water}
    plots = [
        {"properties": {"Class": kind}, "geometry": shapely.Point(lonlat(land.grid, *at + 0.5)).__geo_interface__}
        for kind, mask in kinds.items()
        for at in np.random.default_rng(0).permutation(np.argwhere(mask[PART]) + np.array([40, 60]))[:15]
    ]
    (tmp_path / "plots.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": plots}))
    mask = write_zones(tmp_path / "cloud.geojson", {"cloud": pixel_box(land.grid, 40, 50, 60, 70)})
    settings = {
        "plots": tmp_path / "plots.geojson",
        "mask": mask,
        "threshold": 0.05,
        "rules_after": {"forest_nir": 0.5},
    }
    found, fitted = (frontier.canopy.trajectories(source=spot[0], **given) for given in (settings, {}))
    assert found.attrs["rules_after"]["forest_nir"] == 0.5
    assert found.attrs["rules_before"]["forest_swir1"] != fitted.attrs["rules_before"]["forest_swir1"]
    assert np.ptp(found.attrs["unchanged_swir1"]["forest"]) == pytest.approx(0.1)
    trajectory = on_part(found, land)
    assert (trajectory[:10, :10] == Trajectory.UNOBSERVED).all()
    assert f1(np.isin(trajectory, LOSS), true_loss(land)[PART]) > 0.85
    with pytest.raises(InputError, match="class = None"):
        frontier.canopy.trajectories(plots=mask)


def test_dates_and_sizes_that_cannot_work_are_refused(frontier, spot):
    refusals = {
        "later than epoch": {"source": spot[0], "before": 2022},
        "ends before": {"after": 2012},
        "must cut 30 m": {"resolution": 7},
    }
    for message, settings in refusals.items():
        with pytest.raises(InputError, match=message):
            frontier.canopy.trajectories(**settings)
