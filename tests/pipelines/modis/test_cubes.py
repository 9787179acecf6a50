"""The two methods alone: cubes on the MODIS grid, from simulated granules on four tiles."""

import json
import shutil

import numpy as np
import pytest
import rasterio
import shapely
from matplotlib.figure import Figure

import canopycube
from canopycube.analysis.export.formats import export
from canopycube.analysis.export.report import write_report
from canopycube.cube.modis import LandCover
from canopycube.cube.versions import list_versions, read_record
from canopycube.demo.products import write_raster
from canopycube.engine import Progress
from canopycube.errors import CancelledError, InputError
from canopycube.geo import sinusoidal
from canopycube.geo.geometry import area_km2
from canopycube.job.region import read_region
from canopycube.pipelines.modis.building import ModisModel
from canopycube.planning.estimates import describe
from canopycube.planning.plan import make_plan
from canopycube.work.store import WorkStore
from canopycube.work.tasks import TaskList
from tests.cases import assert_same_cube, command, f1, stored
from tests.pipelines.modis.jobs import LAND, TRAINING, WEST, YEARS, area_error, job_of, on_modis_grid, rmse
from tests.pipelines.modis.simulator import copied


class Counting(Progress):
    def __init__(self, stop_after=None):
        self.done, self.stop_after = [], stop_after

    def advance(self, stage):
        self.done.append(stage)

    def is_cancelled(self):
        return self.stop_after in self.done


@pytest.fixture(scope="module")
def made(site, client, tmp_path_factory):
    """Each method's job, trained on the west of the first year, with its cube made."""
    folder = tmp_path_factory.mktemp("modis-cubes")
    jobs = {method: job_of(site, folder / method, method, TRAINING) for method in ("metrics", "unmixing")}
    for job in jobs.values():
        assert canopycube.run(job, client).warnings == []
    return jobs


def test_tree_cover_away_from_the_training(made):
    cube = canopycube.open(made["metrics"].output)
    assert float(cube.x[1] - cube.x[0]) == pytest.approx(sinusoidal.PIXEL) and "period" not in cube.coords
    assert max(rmse(cube, "tree_cover", year) for year in YEARS) < 12
    first = cube.isel(epoch=0).compute()
    inside = first.clear_count.notnull().values
    assert np.array_equal(first.tree_cover.notnull(), inside), "a gap between tiles, or under the cloudy months"
    assert np.array_equal(first.land_cover == LandCover.FOREST, first.tree_cover >= 60)
    assert f1(first.land_cover.values == LandCover.WATER, inside & (on_modis_grid(LAND.water, cube) > 50)) > 0.8
    assert read_record(made["metrics"].output)["modis"][0]["model"]["metrics"] == 34


def test_forest_fraction_away_from_the_training_and_in_another_year(made):
    cube = canopycube.open(made["unmixing"].output)
    assert float(cube.x[1] - cube.x[0]) == pytest.approx(2 * sinusoidal.PIXEL)
    assert abs(area_error(cube, YEARS[0])) < 0.02 and abs(area_error(cube, YEARS[1])) < 0.03
    assert max(rmse(cube, "forest_fraction", year) for year in YEARS) < 14
    (record,) = read_record(made["unmixing"].output)["modis"]
    errors = record["model"]["set_aside_errors"]["after"]
    assert errors["1x1"]["rmse"] > errors["3x3"]["rmse"] > errors["5x5"]["rmse"]
    assert list(record["drifts"]) == [str(YEARS[1])] and any(".h12v10." in name for name in record["granules"])


@pytest.mark.parametrize(
    ("method", "parts", "whole"),
    [
        ("metrics", ["woodland_ha", "parkland_ha", "non_treed_ha", "rural_complex_ha"], "non_forest_ha"),
        (
            "unmixing",
            [f"forest_{name}_ha" for name in ("from_90", "70_to_90", "50_to_70", "30_to_50", "under_30")],
            "forest_ha",
        ),
    ],
)
def test_statistics_by_zone(made, method, parts, whole):
    job = made[method]
    cube, (west, south, east, north) = canopycube.open(job.output), job.region
    halves = [shapely.box(west - 1, south - 1, -60.93, north + 1), shapely.box(-60.93, south - 1, east + 1, north + 1)]
    table, total = cube.canopy.stats(halves, by="epoch"), cube.canopy.stats(by="epoch").set_index("epoch")
    np.testing.assert_allclose(table[parts].sum(axis=1), table[whole])
    np.testing.assert_allclose(table.groupby("epoch").forest_ha.sum(), total.forest_ha)
    area = 100 * area_km2(read_region(job))
    np.testing.assert_allclose(total[["forest_ha", "non_forest_ha", "water_ha"]].sum(axis=1), area, rtol=0.02)
    np.testing.assert_allclose(total.forest_ha / area, [LAND.forest(year).mean() for year in YEARS], atol=0.04)
    recorded = read_record(job.output)["hectares"]["epochs"]
    np.testing.assert_allclose([recorded[name]["forest"] for name in total.index], total.forest_ha, atol=0.1)


@pytest.mark.parametrize(("method", "variable"), [("metrics", "tree_cover"), ("unmixing", "forest_fraction")])
def test_it_plots_exports_and_reports(made, tmp_path, method, variable):
    location = made[method].output
    cube = canopycube.open(location)
    ax = cube.canopy.plot(ax=Figure().add_subplot())
    assert ax.get_title("left").lower() == f"{variable.replace('_', ' ')}, {YEARS[1]}"
    assert len(np.unique(ax.images[0].get_array().reshape(-1, 4), axis=0)) > 10
    assert cube.canopy.at(-60.93, -10.0)[variable].between(0, 100).all()
    export(location, tmp_path / "out")
    with rasterio.open(tmp_path / f"out/{variable}_{YEARS[0]}.tif") as raster:
        np.testing.assert_array_equal(raster.read(1), stored(location)[variable][0])
        assert raster.xy(0, 0) == pytest.approx((float(cube.x[0]), float(cube.y[0])))
    write_report(location, tmp_path / "report.html")
    assert "MODIS granules" in (tmp_path / "report.html").read_text()


def test_a_stopped_run_resumes_and_later_runs_do_only_what_is_new(site, made, client, tmp_path):
    def run(years=YEARS, progress=None, **tables):
        progress = progress or Counting()
        job = job_of(site, tmp_path / "cube", "unmixing", TRAINING, years=years, **tables)
        return canopycube.run(job, client, progress=progress), progress.done

    with pytest.raises(CancelledError):
        run(YEARS[:1], Counting(stop_after="fit modis"))
    result, done = run(YEARS[:1])
    assert result.version == "v1" and not {"modis", "training", "fit modis"} & set(done)
    result, done = run(compute={"tile": 512})
    assert result.version == "v2" and done.count("modis") == 4 and "training" not in done
    assert_same_cube(stored(tmp_path / "cube"), stored(made["unmixing"].output))
    result, done = run(modis={"clusters": 20})
    assert result.version == "v3" and "modis" not in done
    shutil.rmtree(tmp_path / "cube.work")
    result, done = run(modis={"clusters": 20})
    assert not result.is_new and not done


def test_tree_cover_without_temperature_or_250_m_bands_and_with_a_rural_complex(site, client, tmp_path):

    rural = ~LAND.forest(YEARS[0]) & (LAND.reflectance(YEARS[0])[4] > 0.25)
    cover = np.select([LAND.water, rural, LAND.forest(YEARS[0])], [200, 150, 100], 0).astype(np.uint8)
    write_raster(tmp_path / "cover.tif", cover[WEST], LAND.grid[WEST], 255)
    source = copied(site / "modis", tmp_path / "modis", "MOD09A1*")
    reference = {"source": str(source), "training": str(tmp_path / "cover.tif"), "rural_values": 150}
    canopycube.run(job_of(site, tmp_path / "cube", "metrics", reference, years=YEARS[:1]), client)
    cube = canopycube.open(tmp_path / "cube")
    assert read_record(str(tmp_path / "cube"))["modis"][0]["model"]["metrics"] == 23
    assert rmse(cube, "tree_cover", YEARS[0]) < 22, "with 500 m bands alone, on fields 400 m wide"
    mapped, true = cube.land_cover[0].values, on_modis_grid(rural, cube)
    assert np.nanmean(true[mapped == LandCover.RURAL_COMPLEX]) > 50 > 10 > np.nanmean(true[mapped == LandCover.FOREST])


def test_given_endmembers_and_no_training(site, client, tmp_path):
    given = {"vegetation": [0.02, 0.04, 0.025, 0.33, 0.14, 0.055], "soil": [0.07, 0.1, 0.12, 0.25, 0.31, 0.21]}
    result = canopycube.run(job_of(site, tmp_path / "cube", "unmixing", modis={"endmembers": given}), client)
    assert ["uncalibrated" in warning for warning in result.warnings] == [True]
    used = read_record(result.output)["modis"][0]["model"]["endmembers"]
    assert used["soil"] == {"origin": "given", "reflectance": given["soil"]}
    assert abs(area_error(canopycube.open(result.output), YEARS[0])) < 0.12


@pytest.mark.slow
def test_calibration_by_ndvi_and_clusters(site, client, tmp_path):
    reference = {"training_scenes": "scenes", "year": YEARS[0]}
    result = canopycube.run(job_of(site, tmp_path / "cube", "unmixing", reference, years=YEARS[:1]), client)
    assert len(read_record(result.output)["references"][str(YEARS[0])]["training"]["scenes"]) == 3
    assert abs(area_error(canopycube.open(result.output), YEARS[0])) < 0.08


@pytest.mark.parametrize("method", ["metrics", "unmixing"])
def test_too_little_training_is_a_clear_error(site, made, client, tmp_path, method):
    def run(reference):
        work = made[method].work_location
        canopycube.run(job_of(site, tmp_path / "cube", method, reference, years=YEARS[:1], work=work), client)

    write_raster(tmp_path / "small.tif", LAND.forest(2016)[:60, :60] * np.uint8(100), LAND.grid[:60, :60], 255)
    with pytest.raises(InputError, match=r"too little training: it labels \d+ MODIS pixels"):
        run({"training": str(tmp_path / "small.tif")})
    with pytest.raises(InputError, match=r"both forest and open land.*forest_values"):
        run({"training": TRAINING["training"]})
    assert not list_versions(str(tmp_path / "cube"))


def test_the_paper_preset_keeps_the_papers_regression(site, made, client, tmp_path):
    assert read_record(made["unmixing"].output)["modis"][0]["model"]["regression"] == "bagged"
    job = job_of(site, tmp_path / "cube", "unmixing", TRAINING, preset="paper", work=made["unmixing"].work_location)
    model = read_record(canopycube.run(job, client).output)["modis"][0]["model"]
    cube = canopycube.open(job.output).compute()
    assert model["regression"] == "paper" and not (cube.forest_fraction.where(cube.soil_fraction > 50) > 0).any()
    line = (model["slope"] * (100 - cube.soil_fraction) + 100 * model["intercept"]).clip(0, 100)
    assert abs(cube.forest_fraction - line).where(cube.forest_fraction > 0).max() < 1 + model["slope"]
    assert (
        make_plan(job_of(site, tmp_path, "metrics", TRAINING, preset="paper")).modis[0].settings["regression"]
        == "paper"
    )


def test_every_chunk_gets_its_neighbours_even_those_just_outside_the_region(site, tmp_path):
    # This region ends 500 m short of 10° S, where the tiles meet.
    job = job_of(site, tmp_path, "unmixing", TRAINING, region=[-60.99, -9.995, -60.86, -9.93])
    model, tasks = ModisModel(make_plan(job).modis[0]), TaskList(WorkStore(str(tmp_path)))
    model.add_map(tasks, str(YEARS[1]), (79, 95))
    inputs = tasks.tasks[-1].call.args[-1]
    for around in (inputs.series, inputs.training_year, model.training_sets[0].series):
        assert [index for index, key in enumerate(around) if key] == [4, 5, 7, 8]


def test_the_plan(made):
    plan = describe(make_plan(made["metrics"]))
    assert plan["modis_tiles"] == ["h11v09", "h11v10", "h12v09", "h12v10"] and plan["bytes_read"] > 0
    assert plan["epochs"][0]["reference"]["granules"] == dict.fromkeys(("MOD09A1", "MOD09Q1", "MOD11A2"), 4 * 23)


def test_the_real_sample_alone_gives_an_uncalibrated_cube(shared, client, tmp_path):
    source = next(shared.glob("formats/modis/MOD09A1*.hdf"))
    (tmp_path / "job.toml").write_text(
        f'region = [9.85, 45.9, 10.05, 46.1]\n[reference]\nmethod = "unmixing"\nsource = "{source}"\n'
        '[[epochs]]\nname = "2017"\nstart = 2017-07-01\nend = 2017-07-31\n'
    )
    ran = command("run", tmp_path / "job.toml", "--json", "--scheduler", client.scheduler.address)
    assert json.loads(ran.stdout)["version"] == "v1" and "uncalibrated" in ran.stderr
    fraction = canopycube.open(tmp_path / "cube").forest_fraction.values
    # The state bits rule out 269 of the region's 1,600 pixels.
    assert np.isfinite(fraction).sum() == 1331 and np.nanmin(fraction) == 0 and np.nanmax(fraction) == 100
    assert 40 < np.nanmean(fraction) < 90
