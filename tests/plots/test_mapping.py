"""The job that plots make for themselves."""

import datetime as dt
import shutil

import numpy as np
import pytest
import shapely
from scipy import ndimage

import canopycube
from canopycube.demo import Landscape
from canopycube.demo.products import Acquisition, write_scene
from canopycube.errors import InputError
from canopycube.geo.geometry import area_km2
from canopycube.job.region import read_region
from canopycube.plots.mapping import plot_job, without_strays
from canopycube.plots.request import read_request
from tests.analysis.cubes import lonlat
from tests.plots.tile_counts import counting_tiles


def write_points(path, places, hectares=1):
    path.write_text("lon,lat,area\n" + "".join(f"{lon},{lat},{hectares}\n" for lon, lat in places))
    return path


def pixels_of(land):
    """Forest that stands and forest that is cleared between 2016 and 2022, near one corner."""
    masks = land.forest(2022), land.forest(2016) & ~land.forest(2022)
    return [np.argwhere(ndimage.binary_erosion(mask[40:300, 40:300], iterations=5))[0] + 40.5 for mask in masks]


def places_of_case():
    return [lonlat(Landscape().grid, *pixel) for pixel in pixels_of(Landscape())]


def test_with_no_job_it_picks_a_source_and_the_years_and_maps_only_around_the_plots(tmp_path):
    request = read_request(write_points(tmp_path / "a.csv", [(-63, -9), (-60, -11)]))
    job = plot_job(request, str(tmp_path))
    assert (job.landsat.source, job.epochs[0].name) == ("planetary-computer", "2019")
    assert job.epochs[-1].end.year > 2024
    region = read_region(job)
    assert shapely.covers(region, request.shapes).all() and area_km2(region) < 4


def test_a_job_file_needs_no_region_or_epochs_and_keeps_its_own_cube(tmp_path):
    (file := tmp_path / "job.toml").write_text('output = "mine"\nseed = 3\n[landsat]\nsource = "scenes"\n')
    job = plot_job(read_request(write_points(tmp_path / "a.csv", [(-63, -9)]), "2015-06-30"), f"{tmp_path}/out", file)
    assert (job.landsat.source, job.seed, job.epochs[0].name) == (str(tmp_path / "scenes"), 3, "2014")
    assert job.output == f"{tmp_path}/out/cube"


def test_a_mistyped_plot_does_not_stretch_the_map_across_the_world(tmp_path):
    places = [(-63, -9), (-9, -63), (-62, -10), (63, -9), (-55, -12)]
    plots = without_strays(read_request(write_points(tmp_path / "a.csv", places))).plots
    assert [bool(plot.problem) for plot in plots] == [False, True, False, True, False]
    assert "swapped" in plots[1].problem
    with pytest.raises(InputError, match="swapped"):
        without_strays(read_request(write_points(tmp_path / "a.csv", [(-9, -63)])))


def test_plots_are_mapped_once_and_found_as_the_land_is(case, client, tmp_path):
    places = places_of_case()
    file, out = write_points(tmp_path / "a.csv", places), tmp_path / "out"
    for _ in range(2):
        table = canopycube.check_plots(file, out, job=case, since="2016-06-30", client=client)
        assert table.attrs["version"] == "v1"
    assert table["result"][0] == "no loss seen" != table["result"][1]
    assert table["loss_after_ha"].tolist() == pytest.approx([0, 1], abs=0.02)

    def cube_for(places):
        return plot_job(read_request(write_points(file, places)), str(out), case).output

    assert cube_for([places[0], np.mean(places, axis=0)]) == f"{out}/cube"
    assert cube_for([*places, np.add(places[0], 0.1)]) == f"{out}/cube-2"


def test_only_the_tiles_near_the_plots_are_mapped_and_next_month_only_the_new_scene_is_read(case, tmp_path):
    land = Landscape()
    file = write_points(tmp_path / "a.csv", [lonlat(land.grid, *at) for at in ((60, 60), (400, 100), (90, 620))])
    shutil.copytree(case.parent / "scenes", tmp_path / "scenes")
    job = canopycube.load_job(case, [f"landsat.source={tmp_path / 'scenes'}"])

    def check():
        with counting_tiles() as (client, tiles):
            table = canopycube.check_plots(file, tmp_path / "out", job=job, since="2016-12-31", pages=0, client=client)
        return table, tiles

    table, tiles = check()
    assert "not checked" not in set(table["result"])
    assert tiles.views == tiles.near(read_request(file).shapes) and len(tiles.views) == len(tiles.existing) / 3
    # So cloudy that its stored chips cannot place it, and its files are searched for tie points.
    for day, cloud in ((dt.date(2022, 9, 1), 0.96), (dt.date(2022, 10, 1), 0.1)):
        scene = write_scene(tmp_path / "scenes", land, Acquisition(day, cloud))
        table, tiles = check()
    assert (table.attrs["version"], list(tiles.grids)) == ("v3", [scene.name])
    assert any((tmp_path / "out/cube.work/done/ties").iterdir())
