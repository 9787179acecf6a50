import numpy as np
import pytest
import shapely

from canopycube.analysis.objects.study import Study
from tests.analysis.cubes import FOREST, write_cube, write_zones

EPOCHS = "[yearly]\nfirst = 2000\nlast = 2001\n"


@pytest.fixture
def made(tmp_path):
    region = write_zones(tmp_path / "region.geojson", {"park": shapely.box(-64, -9, -63, -8)})
    job = {"region": region, "region_filter": {"name": ["park"]}}
    write_cube(tmp_path / "cube", np.full((2, 4, 5), FOREST), (2010, 2020), **job)
    return tmp_path


def test_a_job_edited_since_its_run_does_not_change_what_the_cube_is(made):
    (made / "job.toml").write_text(f"region = [0, 0, 1, 1]\n{EPOCHS}[patches]\nmin_area = 2\n")
    job = Study.opened(str(made / "job.toml")).job
    assert (job.region, job.region_filter) == (str(made / "region.geojson"), {"name": ["park"]})
    assert [epoch.name for epoch in job.epochs] == ["2010", "2020"] and job.patches.min_area == 2


def test_a_region_file_that_has_moved_is_found_through_the_job(made):
    (made / "moved").mkdir()
    moved = (made / "region.geojson").rename(made / "moved/region.geojson")
    (made / "job.toml").write_text(f'region = "moved/region.geojson"\n{EPOCHS}')
    assert Study.opened(str(made / "job.toml")).job.region == str(moved)
