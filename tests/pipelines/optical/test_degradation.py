"""Logging inside standing forest, from the kernel to the report."""

import doctest
import io
import re
import shutil

import numpy as np
import pytest
from fastapi.testclient import TestClient
from matplotlib.figure import Figure
from PIL import Image

import canopycube
from canopycube.analysis.export.formats import export
from canopycube.analysis.export.report import write_report
from canopycube.cube.degradation import FRACTIONS, Degradation
from canopycube.demo import Landscape
from canopycube.errors import InputError
from canopycube.job.method import DegradationSettings
from canopycube.pipelines.optical.degradation import endmembers_of
from canopycube.server.app import viewer_app
from canopycube.server.library import cube_id
from canopycube.server.settings import Settings
from canopykernels.imagery.observation import NO_DATA
from canopykernels.timeline import degradation
from tests.cases import assert_same_cube, f1, stored
from tests.engine.small import Tally
from tests.pipelines.optical import scenes
from tests.server.services import tile_position

LAND = Landscape((260, 560), cleared_share=0.2)
SOIL = scenes.logging_scars(LAND.forest(2022))
ENABLED = "degradation.enabled=true"


@pytest.fixture(scope="module")
def logged(tmp_path_factory, client):
    """Logged in 2019 and healed by 2022. Version 1 of the cube is without degradation, and version 2 with it."""
    table = scenes.table_of(tmp_path_factory.mktemp("logged"), LAND)
    for year in (2016, 2019, 2022):
        table.add(str(year), year, scenes.noisy(scenes.logged(LAND.reflectance(year), SOIL * (year == 2019)), year))
    table.run(client)
    return table, table.run(client, ENABLED, progress=(tally := Tally())).output, tally


def test_the_worked_examples_match():
    result = doctest.testmod(degradation)
    assert result.attempted and not result.failed


def test_known_mixtures_are_recovered_from_any_set_of_bands():
    pure, shares = endmembers_of(DegradationSettings()), np.array([0.5, 0.2, 0.3])
    bands = np.repeat((shares @ pure)[:, None], 4, axis=1).astype("int16")
    bands[5, 1:], bands[4, 2:], bands[3, 3] = NO_DATA, NO_DATA, NO_DATA
    found = degradation.fractions(bands, pure)
    np.testing.assert_allclose(found[:, :3].T, [shares] * 3, atol=0.002)
    assert np.isnan(found[:, 3]).all()


def test_scars_are_found_and_then_heal_while_clearings_are_neither(logged):
    first, second = scenes.on_grid(logged[1], LAND.grid).degradation.values
    scars, cleared = (SOIL > 0) & ~np.isnan(first), LAND.forest(2016) & ~LAND.forest(2019)
    assert f1(first == Degradation.DEGRADED, scars) > 0.9
    assert f1(second == Degradation.REGENERATED, scars) > 0.9
    assert np.mean(first[cleared] == Degradation.DEGRADED) < 0.01
    assert np.mean(second == Degradation.DEGRADED) < 0.001


def test_asking_for_it_reads_no_scene_and_changes_no_other_layer(logged):
    _, cube, tally = logged
    assert set(tally.ran) == {"change", "publish", "overview"}
    before, after = stored(cube, "v1"), stored(cube)
    assert_same_cube(before, after.drop_vars([*FRACTIONS, "mndfi", "degradation"]))


def test_tiles_do_not_matter_and_the_layers_can_be_dropped(logged, client, tmp_path):
    table, cube, _ = logged
    tiled = table.run(client, ENABLED, "compute.tile=512", f"output={tmp_path / 'cube'}").output
    assert_same_cube(stored(cube), stored(tiled))
    shutil.rmtree(tmp_path / "cube.work")
    assert_same_cube(stored(cube, "v1"), stored(table.run(client, f"output={tiled}").output))


def test_it_appears_in_stats_plot_export_report_and_map(logged, tmp_path):
    cube = canopycube.open(logged[1])
    periods, epochs = (cube.canopy.stats(by=axis) for axis in ("period", "epoch"))
    hectares = 0.09 * (cube.degradation == Degradation.DEGRADED).sum(["y", "x"]).values
    np.testing.assert_allclose(periods["degraded_ha"], hectares, rtol=0.002)
    assert (periods["degraded_and_lost_ha"] <= periods[["degraded_ha", "loss_ha"]].min(axis=1)).all()
    mean = cube.mndfi.where(cube.forest_likelihood >= 50).mean(["y", "x"])
    np.testing.assert_allclose(epochs["forest_mean_mndfi"], mean, atol=1e-3)
    assert cube.canopy.plot("fractions", ax=Figure().add_subplot()).images[0].get_array()[..., 1].mean() > 100
    written = export(logged[1], tmp_path / "cogs", variables=["degradation"])
    assert written[0].endswith("degradation_2016-2019.tif")
    write_report(logged[1], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    section = page.partition("Damage inside standing forest")[2].partition("</table>")[0]
    shown = [float(figure.replace(",", "")) for figure in re.findall(r">([\d,.]+)<", section)]
    assert pytest.approx(periods["degraded_ha"][0], abs=0.5) in shown
    viewer = TestClient(viewer_app(Settings(), logged[1]), base_url=f"http://localhost/cubes/{cube_id(logged[1])}")
    x, y = map(int, tile_position(*LAND.grid.geographic_extent.centroid.coords[0], 11))
    for layer in ("degradation", "fractions", "mndfi"):
        assert Image.open(io.BytesIO(viewer.get(f"tiles/{layer}/11/{x}/{y}.png").content)).getbbox()


def test_separability_is_one_call(logged):
    def areas(**classes):
        cells = ((name, LAND.grid[row : row + 1, col : col + 1]) for name, at in classes.items() for row, col in at)
        features = [{"geometry": cell.geographic_extent.json, "properties": {"Class": name}} for name, cell in cells]
        return {"features": features}

    intact = np.argwhere(LAND.forest(2022) & (SOIL == 0))[::499]
    given = areas(intact=intact[::2], also_intact=intact[1::2], logged=np.argwhere(SOIL > 0)[::9])
    table = canopycube.open(logged[1]).canopy.separability(given, epoch="2019")
    distance = table.set_index(["first", "second", "variables"])["jeffries_matusita"]
    assert distance["intact", "also_intact", "vegetation_fraction"] < 0.2
    assert distance["intact", "logged", "soil_fraction"] > 1.2
    with pytest.raises(InputError, match=r"'few' has \d pixels"):
        canopycube.open(logged[1]).canopy.separability(areas(intact=intact, few=intact[50:52]))


def test_endmembers_on_one_line_are_refused(logged):
    with pytest.raises(InputError, match="one line"):
        logged[0].run(object(), ENABLED, "degradation.soil=[0.05, 0.09, 0.04, 0.61, 0.3, 0.1]")
