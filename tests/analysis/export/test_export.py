import json
import subprocess
import sys

import numpy as np
import pystac
import pytest
import rasterio
import shapely
import xarray as xr
from rasterio.features import geometry_mask
from rasterio.warp import transform, transform_geom
from rio_cogeo import cog_validate

from canopycube.analysis.export.formats import export
from canopycube.io.storage import filesystem
from canopycube.io.text import read_bytes
from tests.analysis.cubes import FOREST, lonlat, pixel_box, utm_grid, write_cube, write_zones

GRID = utm_grid(1100, 1200)


@pytest.fixture(scope="module")
def cogs(planted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cogs")
    export(planted, folder, variables=["change", "forest_likelihood", "loss_year", "loss_by", "nir"])
    return folder


def value_at(path, lon, lat):
    with rasterio.open(path) as raster:
        (x,), (y,) = transform("EPSG:4326", raster.crs, [lon], [lat])
        return next(raster.sample([(x, y)], masked=True))[0]


def test_every_file_is_a_valid_cog_that_the_stac_item_describes(cogs):
    item = pystac.Item.from_file(cogs / "item.json")
    assert len(item.assets) == len(list(cogs.glob("*.tif"))) == len(list(cogs.iterdir())) - 1 == 13
    assert shapely.geometry.shape(item.geometry).contains(shapely.Point(lonlat(GRID, 1, 1)))
    assert str(item.common_metadata.end_datetime.date()) == "2020-10-31"
    for asset in item.assets.values():
        assert cog_validate(asset.get_absolute_href(), strict=True) == (True, [], [])
        with rasterio.open(asset.get_absolute_href()) as raster:
            assert raster.overviews(1) == [2, 4, 8]
            assert raster.nodata == asset.extra_fields["raster:bands"][0]["nodata"] == raster.read(1)[5, 1190]
            assert list(raster.transform)[:6] == item.properties["proj:transform"]


def test_classes_have_colours_and_overviews_that_invent_none(cogs):
    with rasterio.open(cogs / "change_2019-2020.tif", overview_level=1) as raster:
        assert set(np.unique(raster.read(1))) == {0, 1, 2, 3, 5, 255}
        assert raster.colormap(1)[3] == (230, 159, 0, 255)
    with rasterio.open(cogs / "loss_year.tif") as raster:
        assert len({raster.colormap(1)[year] for year in (0, 2018, 2019, 2020)}) == 4
    with rasterio.open(cogs / "nir_2010.tif") as raster:
        assert raster.read(1)[900, 900] * raster.scales[0] == pytest.approx(0.3)


def test_stats_match_a_count_on_the_exported_files(cogs, cube):
    zone = shapely.Point(lonlat(GRID, 650, 650)).buffer(0.122).difference(pixel_box(GRID, 380, 405, 380, 500))
    table = cube.canopy.stats(zone, by="period").set_index("period")
    for period in table.index:
        with rasterio.open(cogs / f"change_{period}.tif") as raster:
            shape = transform_geom("EPSG:4326", raster.crs, zone.segmentize(0.005))
            codes = raster.read(1)[geometry_mask([shape], raster.shape, raster.transform, invert=True)]
        hectares = np.bincount(codes, minlength=5)[:5] * 0.09 / 0.9996**2
        columns = ["unobserved_ha", "stable_forest_ha", "stable_non_forest_ha", "loss_ha", "gain_ha"]
        np.testing.assert_allclose(table.loc[period, columns].astype(float), hectares, rtol=1e-5)


def test_a_pixel_keeps_its_place_in_a_whole_and_in_a_clipped_export(command, cogs, planted, tmp_path):
    triangle = shapely.Polygon([lonlat(GRID, *at) for at in ((900, 900), (1090, 900), (1090, 1140))])
    region = write_zones(tmp_path / "region.geojson", {"part": triangle})
    command("export", planted, tmp_path / "part", "--region", region, "--variable", "loss_year")
    for path in (cogs / "loss_year.tif", tmp_path / "part/loss_year.tif"):
        corners = ((1033.9, 1004.1), (1034.1, 1004.1), (1033.9, 1003.9))
        assert [value_at(path, *lonlat(GRID, *at)) for at in corners] == [2019, 0, 0]
    assert value_at(tmp_path / "part/loss_year.tif", *lonlat(GRID, 910, 1100)) is np.ma.masked


def test_plain_zarr_opens_without_this_package_and_holds_the_same(command, planted, cube, tmp_path):
    box = pixel_box(GRID, 290, 620, 290, 620).bounds
    command("export", planted, tmp_path / "out.zarr", "--format", "zarr", "--region", ",".join(map(str, box)))
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), cube.canopy.clip(box))
    script = (
        "import sys, xarray, rioxarray; sys.modules.update(canopycube=None, icechunk=None);"
        "cube = xarray.open_zarr(sys.argv[1]); print(cube.rio.crs, int(cube.loss_year.max()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "out.zarr"], text=True)
    assert printed.split() == ["EPSG:32720", "2020"]


def test_epoch_names_become_distinct_files_inside_the_folder(tmp_path):
    names = ["../dry", "../DRY", "época 1"]
    cube = write_cube(tmp_path / "cube", np.full((3, 4, 4), FOREST), (2010, 2011, 2012), names=names)
    export(cube, tmp_path / "out", variables=["water"])
    assets = json.loads((tmp_path / "out/item.json").read_text())["assets"]
    assert [asset["title"] for asset in assets.values()] == [f"open water, {name}" for name in names]
    assert len({path.name.lower() for path in (tmp_path / "out").glob("*.tif")}) == 3


def test_nothing_is_replaced_unasked(command, planted, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    small = ("--variable", "loss_year")
    command("export", planted, tmp_path, *small)
    assert "--overwrite" in command("export", planted, tmp_path, *small, exits=2)
    command("export", planted, tmp_path, *small, "--overwrite")
    assert "untouched" in command("export", planted, tmp_path, "--format", "zarr", "--overwrite", exits=2)
    assert "inside the cube" in command("export", planted, planted, exits=2)
    assert "loss_year" in command("export", planted, tmp_path, "--variable", "lossyear", exits=2)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_cube_on_s3_is_exported_to_s3(command, s3):
    cube = write_cube(f"{s3}/cube", np.full((1, 4, 5), FOREST), (2020,))
    command("export", cube, f"{s3}/maps", "--variable", "forest_likelihood")
    with rasterio.MemoryFile(read_bytes(f"{s3}/maps/forest_likelihood_2020.tif")) as file, file.open() as raster:
        assert raster.read(1).tolist() == [[50] * 5] * 4
    for variable in ("water", "forest_likelihood"):
        command("export", cube, f"{s3}/out.zarr", "--format", "zarr", "--variable", variable, "--overwrite")
    files, path = filesystem(f"{s3}/out.zarr")
    assert xr.open_zarr(files.get_mapper(path)).forest_likelihood.sum() == 1000
    assert not files.exists(f"{path}/water/.zarray")
