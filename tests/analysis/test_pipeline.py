"""Answers from a cube that the real pipeline made, on simulated scenes."""

import shutil
from pathlib import Path

import nbformat
import numpy as np
import pytest
import rasterio
from nbclient import NotebookClient
from rasterio.vrt import WarpedVRT
from scipy import ndimage

import canopycube
from canopycube.analysis.export.formats import export
from canopycube.analysis.windows import grid_of
from canopycube.cube.schema import Change
from canopycube.cube.versions import read_record
from canopycube.demo import Landscape
from tests.analysis.coverage import covered_share
from tests.benchmarks.scored import frontier
from tests.cases import f1

NOTEBOOK = Path(__file__).parents[2] / "docs/examples/first-questions.ipynb"


def test_stats_repeat_the_totals_of_the_run(case_cube):
    cube, recorded = canopycube.open(case_cube), read_record(str(case_cube))["hectares"]
    for axis in ("epoch", "period"):
        table = cube.canopy.stats(by=axis).set_index(axis)
        for step, figures in recorded[f"{axis}s"].items():
            assert {name: table.loc[step, f"{name}_ha"] for name in figures} == pytest.approx(figures, abs=0.02)
    assert cube.canopy.stats(by="year")["loss_ha"].sum() == pytest.approx(table["loss_ha"].sum())


def test_clearings_keep_their_place_from_the_scenes_to_the_export(case_cube, tmp_path):
    landscape = Landscape()
    export(str(case_cube), tmp_path, variables=["change"])
    with rasterio.open(tmp_path / "change_2016-2022.tif") as raster:
        assert raster.crs == rasterio.CRS.from_user_input(str(landscape.grid.crs))
        ground = raster.window(*landscape.grid.boundingbox).round_offsets().round_lengths()
        lost = raster.read(1, window=ground, boundless=True) == 3
    cleared = landscape.forest(2016) & ~landscape.forest(2022)
    shifts = {shift: f1(ndimage.shift(lost, np.subtract(shift, 1), order=0), cleared) for shift in np.ndindex(3, 3)}
    assert max(shifts, key=shifts.get) == (1, 1)


def test_the_example_notebook_runs(case_cube, tmp_path, monkeypatch):
    (tmp_path / "canopycube-demo").mkdir()
    (tmp_path / "canopycube-demo/cube").symlink_to(case_cube)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})]
    assert shown.count("image/png") >= 2
    assert shown.count("text/html") >= 4


@pytest.mark.slow
def test_the_interval_holds_the_true_loss_of_a_frontier(client, tmp_path):
    shutil.copytree(frontier(), tmp_path / "case")
    canopycube.run(tmp_path / "case/job.toml", client)
    cube = canopycube.open(tmp_path / "case/cube")
    with rasterio.open(tmp_path / "case/truth/change-2008-2019.tif") as raster:
        grid = grid_of(cube)
        with WarpedVRT(
            raster, crs=str(grid.crs), transform=grid.transform, width=grid.width, height=grid.height
        ) as on_grid:
            truth = np.where(on_grid.read(1) == Change.LOSS, "loss", "stable_forest")
    share = covered_share(cube, truth, samples=500)
    print(f"The interval held the true loss in {share:.1%} of the samples.")
    assert 0.92 <= share <= 0.98
