import pytest
import shapely
from odc.geo import CRS

from canopycube.errors import InputError
from canopycube.job.method import GridSettings
from canopycube.job.region import box_region
from canopycube.planning.grid import choose_grid

RONDONIA = box_region(-64.2, -9.0, -63.6, -8.4)


def test_a_district_gets_its_northern_utm_zone_on_the_landsat_lattice():
    grid = choose_grid(RONDONIA, GridSettings())
    assert grid.crs.epsg == 32620
    assert (grid.transform.c % 30, grid.transform.f % 30) == (15, 15)


def test_a_southern_zone_keeps_the_same_lattice():
    north, south = (choose_grid(RONDONIA, GridSettings(crs=code)) for code in (32620, 32720))
    assert south.transform.f - north.transform.f == 10_000_000


def test_a_basin_gets_an_equal_area_grid():
    assert choose_grid(box_region(9, -8, 31, 6), GridSettings()).crs.epsg == 6933


@pytest.mark.parametrize(("west", "east", "most_km"), [(179.5, -179.5, 115), (172, -174, 1400)])
def test_a_region_across_the_antimeridian_stays_in_one_piece(west, east, most_km):
    assert choose_grid(box_region(west, -17, east, -16), GridSettings()).width * 0.03 < most_km


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"crs": 4326}, "not in metres"), ({"crs": "utm"}, "not a known CRS"), ({"resolution": 0.01}, "past the limit")],
)
def test_unusable_grids_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        choose_grid(RONDONIA, GridSettings(**settings))


def test_a_grid_is_spelt_alike_after_a_cube_in_its_system_was_opened():
    # Keys hold the spelling, so a notebook or the service would do all the work again.
    CRS(CRS(32644).wkt)
    assert str(choose_grid(shapely.box(80.5, 7, 80.6, 7.1), GridSettings()).crs) == "EPSG:32644"
