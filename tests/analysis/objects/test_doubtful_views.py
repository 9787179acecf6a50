import numpy as np
import pytest
import xarray as xr

import canopycube
from canopycube.analysis.readers import DatasetReader
from canopycube.analysis.seen import VIEW_VARIABLES, Evidence
from canopycube.analysis.windows import Window
from canopycube.geo.boxes import Box
from canopykernels.imagery import spectra
from canopykernels.objects.trajectories import Trajectory
from tests.analysis.cubes import FOREST, HAZE
from tests.analysis.objects.cubes import write_landscape_cube
from tests.analysis.objects.maps import labels_of, read_map

VEIL = np.s_[20:50, 20:50]


@pytest.fixture(scope="module")
def hazy(tmp_path_factory):
    """Standing forest whose one view in 2022, through haze, looks like bare soil."""

    def edit(states, bands):
        states[:, *VEIL] = np.reshape([FOREST, HAZE], (2, 1, 1))
        bands[:, :, *VEIL] = np.array([spectra.FOREST, spectra.OPEN_LAND[0]])[..., None, None] / 10_000

    return canopycube.open(write_landscape_cube(tmp_path_factory.mktemp("hazy") / "cube", (150, 150), edit=edit))


def test_one_hazy_view_is_no_deforestation_in_segments_or_updates(hazy, tmp_path):
    hazy.canopy.update(tmp_path / "updated.gpkg")
    for objects in (hazy.canopy.segments(), read_map(tmp_path / "updated.gpkg")):
        assert set(objects["change_2012_2022"][labels_of(objects, hazy)[25:45, 25:45].ravel() - 1]) == {"unobserved"}


def test_one_hazy_view_has_no_trajectory(hazy):
    assert (hazy.canopy.trajectories()["trajectory"][VEIL] == Trajectory.UNOBSERVED).all()


@pytest.mark.parametrize(
    ("layers", "change", "seen"),
    [
        pytest.param((10, 0, 3, 30, 0), 0, [False, False], id="haze"),
        pytest.param((10, 0, 3, 0, 30), 0, [False, False], id="shade"),
        pytest.param((10, 0, 2, 29, 29), 0, [True, True], id="beside cloud"),
        pytest.param((47, 1, 3, 40, 0), 0, [True, True], id="a clear view was outvoted"),
        pytest.param((0, 0, 1, 0, 100), 0, [True, True], id="lake"),
        pytest.param((10, 0, 3, 40, 0), 2, [True, True], id="repeated"),
        pytest.param((10, 0, 3, 40, 0), 3, [False, True], id="loss shows that the first view was wrong"),
    ],
)
def test_a_view_counts_where_it_would_count_for_change(layers, change, seen):
    variables = {name: (("epoch", "y", "x"), np.full((2, 1, 1), value)) for name, value in zip(VIEW_VARIABLES, layers)}
    steps = {"epoch": ["a", "b"], "period": ["a-b"]}
    cube = xr.Dataset(variables | {"change": (("period", "y", "x"), [[[change]]])}, steps)
    window = Window(DatasetReader(cube), Box.whole((1, 1)))
    assert [np.isfinite(Evidence.of(cube).likelihood(window, epoch)).item() for epoch in "ab"] == seen
