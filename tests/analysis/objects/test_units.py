import numpy as np
import pytest
import shapely

import canopycube
from canopycube.demo import Landscape
from canopycube.errors import InputError
from canopycube.geo.geometry import area_km2
from canopycube.job.objects import UnitSettings
from canopycube.job.region import box_region
from canopycube.job.units import find_units, unit_name
from tests.analysis.objects.maps import read_map


def test_units_are_400_square_kilometres_at_each_confluence():
    units = find_units(box_region(-60.5, -21.5, -58.5, -19.5), UnitSettings())
    assert [unit_name(unit.lon, unit.lat) for unit in units] == ["S21_W60", "S21_W59", "S20_W60", "S20_W59"]
    assert [area_km2(unit.geometry) for unit in units] == pytest.approx([400] * 4, rel=1e-3)


def test_units_are_cut_to_the_region_and_cross_the_antimeridian():
    whole, half = find_units(box_region(179.5, -17.5, -179.5, -16), UnitSettings())
    assert (area_km2(whole.geometry), area_km2(half.geometry)) == pytest.approx((400, 200), rel=1e-3)


@pytest.mark.parametrize(("settings", "message"), [({}, "no sample unit"), ({"spacing_degrees": 0.1}, "nearly fill")])
def test_a_useless_lattice_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        find_units(shapely.box(-60.7, -9.7, -60.3, -9.3), UnitSettings(**settings))


def test_a_sampled_job_maps_only_its_units_and_estimates_the_region(case, client, command, tmp_path):
    overrides = [f"output={tmp_path / 'cube'}", "units.side_km=3", "units.spacing_degrees=0.04"]
    canopycube.run(canopycube.load_job(case, overrides), client)
    result = command("update", tmp_path / "cube", tmp_path / "objects.gpkg", "--json")
    estimate, land = result["estimate"], Landscape()
    assert 0.3 < result["area_ha"] / estimate["region_ha"] < 0.6
    assert read_map(tmp_path / "objects.gpkg")["unit"].nunique() == estimate["units"] > 15
    lost, true = estimate["periods"]["2016-2022"]["deforestation_ha"], land.forest(2016) & ~land.forest(2022)
    assert abs(lost["value"] - np.mean(true) * estimate["region_ha"]) < lost["ci95"] < 0.6 * lost["value"]
    again = command("tally", tmp_path / "cube", tmp_path / "objects.gpkg", "--json")["estimate"]
    assert again["periods"]["2016-2022"]["deforestation_ha"] == pytest.approx(lost)
    assert "±" in command("tally", tmp_path / "cube", tmp_path / "objects.gpkg")
