"""Pixels of any source land where they belong on a cube's grid."""

import numpy as np
import pytest
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import Transformer

from canopycube.sources import list_scenes
from canopycube.sources.reading import SceneReader
from canopykernels.imagery.observation import CLOUD, FLAGS, NO_DATA, SHADOW, VALID
from tests.sources.samples import OLI, UTM, write_product, write_raster

OWN = GeoBox((64, 64), UTM, "EPSG:32620")
EQUAL_AREA = OWN.to_crs("EPSG:6933", resolution=30)


def observe(folder, grid):
    with SceneReader(list_scenes(folder).scenes[0]) as reader:
        return reader.read(grid)


@pytest.mark.parametrize("grid", [OWN, EQUAL_AREA])
def test_northern_and_southern_zones_give_the_same_pixels(tmp_path, grid):
    south = write_product(tmp_path / "south", crs="EPSG:32720", transform=Affine.translation(0, 10_000_000) * UTM)
    expected = observe(write_product(tmp_path / "north"), grid)
    assert (expected[FLAGS] & VALID).mean() > 0.8 * VALID
    np.testing.assert_array_equal(observe(south, grid), expected)


@pytest.mark.parametrize("grid", [OWN.pad(3), EQUAL_AREA])
def test_a_marked_pixel_keeps_its_place(tmp_path, grid):
    marked = np.full((64, 64), 8000, "uint16")
    marked[20, 30] = 40_000
    write_raster(write_product(tmp_path) / f"{OLI}_SR_B2.TIF", marked)
    weights = np.maximum(observe(tmp_path, grid)[0].astype(float) - 200, 0)
    row, col = (np.indices(weights.shape) * weights).sum(axis=(1, 2)) / weights.sum()
    centre = Transformer.from_crs(32620, grid.crs.epsg, always_xy=True).transform(*UTM * (30.5, 20.5))
    assert grid.affine * (col + 0.5, row + 0.5) == pytest.approx(centre, abs=4)


def test_a_warp_does_not_depend_on_the_window(tmp_path):
    whole = observe(write_product(tmp_path), EQUAL_AREA)
    for window in (np.s_[:33, :17], np.s_[33:, 17:], np.s_[5:6, 40:41]):
        np.testing.assert_array_equal(observe(tmp_path, EQUAL_AREA[window]), whole[:, *window])


def test_quality_has_its_own_fill_and_is_never_blended(tmp_path):
    quality = np.tile(np.repeat(np.array([1, 21824, 22280, 23888], "uint16"), 16), (64, 1))
    write_raster(write_product(tmp_path) / f"{OLI}_QA_PIXEL.TIF", quality)
    own = observe(tmp_path, OWN)
    assert (own[:6, :, :16] == NO_DATA).all()
    assert own[FLAGS, 0, ::16].tolist() == [0, VALID, VALID | CLOUD, VALID | SHADOW]
    assert set(np.unique(observe(tmp_path, EQUAL_AREA)[FLAGS])) == set(np.unique(own[FLAGS]))
