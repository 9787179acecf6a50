import csv

import numpy as np
import pytest
import shapely
from pyproj import Geod

from canopycube.geo import cells, wrs2
from canopycube.geo.areas import pixel_hectares
from canopycube.geo.blocks import Block, region_blocks
from canopycube.geo.modis_tiles import modis_tiles
from canopycube.job.method import GridSettings
from canopycube.job.region import box_region
from canopycube.planning.grid import choose_grid

RONDONIA = box_region(-64.2, -9.0, -63.6, -8.4)


def test_blocks_in_a_hole_are_left_out():
    ring = RONDONIA.difference(box_region(-64.15, -8.95, -63.65, -8.45))
    blocks = region_blocks(ring, choose_grid(ring, GridSettings()))
    assert Block(0, 0) in blocks and Block(2, 2) not in blocks


@pytest.mark.parametrize("crs", [None, 6933, 3857])
def test_pixel_areas_are_areas_on_the_ellipsoid(crs):
    grid = choose_grid(box_region(-65.9, -20.2, -65.7, -20.0), GridSettings(crs=crs))
    outline = grid.extent.segmented(100).to_crs(4326).geom
    expected = abs(Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) / 10_000
    assert pixel_hectares(grid).sum() == pytest.approx(expected, rel=1e-6)


def test_path_rows_and_modis_tiles_of_a_known_place():
    assert wrs2.path_rows(shapely.Point(-63.36, -8.68)) == [(232, 66)]
    assert modis_tiles(RONDONIA) == ["h11v09"]
    assert modis_tiles(box_region(19, -1, 21, 1)) == ["h19v08", "h19v09", "h20v08", "h20v09"]
    assert {path for path, _ in wrs2.path_rows(box_region(179.8, -11, -179.8, -10.8))} <= {73, 74, 75}


def test_the_track_heads_twelve_degrees_west_of_south_at_the_equator():
    assert np.degrees(np.arctan2(*-wrs2.ORBIT.heading(0))) == pytest.approx(12, abs=0.3)


def test_real_scene_centres_lie_within_six_kilometres(shared):
    rows = list(csv.DictReader((shared / "formats/wrs2/scene_centres.csv").read_text().splitlines()))
    path, row, lon, lat = (
        np.array([float(r[next(k for k in r if name in k.lower())]) for r in rows])
        for name in ("path", "row", "lon", "lat")
    )
    assert Geod(ellps="WGS84").inv(*wrs2.scene_centre(path, row), lon, lat)[2].max() < 6500


def test_the_weights_of_change_cells_sum_to_one_and_have_no_step():
    grid = choose_grid(box_region(-65, -10, -62, -7), GridSettings())
    blended = [Block(r, c) for r in range(13) for c in range(13) if len(cells.cells_near(grid, Block(r, c))) == 4]
    assert blended
    for block in blended:
        weights = [cells.cell_weight(grid, block, cell, 0) for cell in cells.cells_near(grid, block)]
        np.testing.assert_allclose(sum(weights), 1, atol=1e-6)
        assert max(np.abs(np.diff(weight)).max() for weight in weights) < 0.003
