import pickle

import numpy as np
import pytest
import shapely
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox
from pyproj import Transformer

from canopycube.errors import InputError
from canopycube.geo import sinusoidal
from canopycube.job.region import read_region
from canopycube.sources.maps.cover import read_cover
from canopycube.sources.maps.elevation import find_dem, read_elevation
from canopycube.sources.maps.finding import find_references
from canopycube.sources.modis import hdf
from tests.sources.samples import REGION, make_job, write_hdf, write_raster

# The corner where tiles h11v09, h12v09, h11v10 and h12v10 meet, at 60.93° W, 10° S.
ROW, COL = 10 * 4800, 12 * 4800
AT_CORNER = [-60.96, -10.03, -60.90, -9.97]
COVER = np.random.default_rng(0).choice(np.array([*range(101), 200, 253], "uint8"), (80, 80))
WHOLE = sinusoidal.window_geobox(ROW - 40, COL - 40, 80, 80)
DEGREES = Affine(0.0003, 0, -61.05, 0, -0.0003, -9.88)


def references(source, region=AT_CORNER, **settings):
    job = make_job(region=region, tables={"reference": {"source": str(source), **settings}})
    return find_references(job, read_region(job))


def write_quarters(folder, year, quarters=4):
    for down, right in list(np.ndindex(2, 2))[:quarters]:
        name = f"MOD44B.A{year}065.h{11 + right}v{9 + down:02}.061.2022000000000.hdf"
        part = COVER[40 * down : 40 * down + 40, 40 * right : 40 * right + 40]
        write_hdf(folder / name, part, ROW - 40 + 40 * down, COL - 40 + 40 * right)
    return folder


def test_four_hdf_tiles_are_copied_exactly_and_without_a_gap(tmp_path):
    reference = pickle.loads(pickle.dumps(references(write_quarters(tmp_path, 2008))["2008"]))
    cover = read_cover(reference, sinusoidal.window_geobox(ROW - 300, COL - 300, 600, 600))
    np.testing.assert_array_equal(cover[260:340, 260:340], np.where(COVER == 253, 255, COVER))
    assert (cover != 255).sum() == (COVER != 253).sum()


@pytest.mark.parametrize("crs", [sinusoidal.SINUSOIDAL, "+proj=sinu +datum=WGS84"])
def test_an_extract_is_copied_and_its_other_layers_are_ignored(tmp_path, crs):
    for layer in ("Percent_Tree_Cover", "Percent_Tree_Cover_SD", "Quality"):
        values = COVER if layer == "Percent_Tree_Cover" else COVER // 3
        write_raster(tmp_path / f"MOD44B.061_{layer}_doy2015065_aid0001.tif", values, WHOLE.affine, crs)
    reference = references(tmp_path)["2019"]
    assert reference.year == 2015
    np.testing.assert_array_equal(read_cover(reference, WHOLE), np.where(COVER == 253, 255, COVER))


def test_each_epoch_gets_the_nearest_year_that_has_all_its_tiles(tmp_path):
    for year, quarters in ((2005, 4), (2009, 4), (2017, 4), (2019, 3)):
        write_quarters(tmp_path, year, quarters)
    found = references(tmp_path)
    assert {name: reference.describe()["year"] for name, reference in found.items()} == {"2008": 2009, "2019": 2017}
    assert found["2008"].fingerprint != found["2019"].fingerprint
    assert references(tmp_path, year=2005)["2019"].year == 2005
    with pytest.raises(InputError, match="only of 2005, 2009, 2017, 2019"):
        references(tmp_path, year=2010)


def test_a_finer_map_is_averaged_without_its_water_and_fill(tmp_path):
    pixels = [[80, 60, 70, 70], [200, 30, 50, 253], [200, 200, 200, 10], [253, 253, 253, 10]]
    fine = np.hstack([np.reshape(pixel, (2, 2)) for pixel in pixels]).repeat(2, 0).repeat(2, 1).astype("uint8")
    window = sinusoidal.window_geobox(ROW, COL, 1, 4)
    # A margin of one fine pixel puts the file's corner off the MODIS grid.
    for margin in (0, 1):
        transform = window.affine * Affine.scale(0.25) * Affine.translation(-margin, -margin)
        file = write_raster(tmp_path / "fine.tif", np.pad(fine, margin), transform, sinusoidal.SINUSOIDAL)
        assert read_cover(references(file)["2008"], window).tolist() == [[70, 40, 200, 255]]


def test_classes_become_the_share_of_each_slanted_pixel(tmp_path):
    classes = np.full((800, 800), 30, "uint8")
    classes[:, :400], classes[700:] = 10, 80
    file = write_raster(tmp_path / "classes.tif", classes, DEGREES, "EPSG:4326")
    cover = read_cover(references(file, forest_values=[10, 95], water_values=80)["2008"], WHOLE)
    forest = shapely.box(-62, -11, -60.93, -9)
    for row in range(0, 70, 7):
        outlines = [sinusoidal.footprint(*WHOLE[row, col].boundingbox) for col in range(25, 55)]
        shares = [100 * outline.intersection(forest).area / outline.area for outline in outlines]
        assert min(shares) == 0 and max(shares) == pytest.approx(100)
        np.testing.assert_allclose(cover[row, 25:55], shares, atol=4)
    assert read_cover(references(file, forest_values=10, water_values=80)["2008"], WHOLE.pad(10))[97, 50] == 200


@pytest.fixture(scope="module")
def utm_map(tmp_path_factory):
    values = np.random.default_rng(1).integers(0, 101, (500, 500)).astype("uint8")
    transform = Affine(30, 0, 720_000, 0, -30, -1_099_000)
    return write_raster(tmp_path_factory.mktemp("map") / "map.tif", values, transform)


@given(top=st.integers(0, 70), left=st.integers(0, 70), side=st.integers(1, 50))
def test_values_do_not_depend_on_the_window(utm_map, top, left, side):
    reference, window = references(utm_map)["2008"], np.s_[top : min(top + side, 80), left : min(left + side, 80)]
    whole = read_cover(reference, WHOLE)
    assert 0.4 < (whole <= 100).mean() < 0.9
    np.testing.assert_array_equal(read_cover(reference, WHOLE[window]), whole[window])
    job, grid = make_job(region=AT_CORNER, tables={"terrain": {"dem": utm_map}}), WHOLE.to_crs("EPSG:6933")
    dem = find_dem(job, read_region(job))
    np.testing.assert_array_equal(read_elevation(dem, grid[window]), read_elevation(dem, grid)[window])


@pytest.mark.parametrize(("west", "width"), [(179, 20), (-181, 20), (-180, 3600)])
def test_a_map_across_the_antimeridian_serves_both_sides(tmp_path, west, width):
    transform = Affine(0.1, 0, west, 0, -0.1, -16)
    file = write_raster(tmp_path / "fiji.tif", np.full((20, width), 77, "uint8"), transform, "EPSG:4326")
    reference = references(file, region=[179.9, -17.1, -179.9, -16.9])["2008"]
    for longitude in (179.999, -179.999):
        x, y = Transformer.from_crs("EPSG:4326", sinusoidal.SINUSOIDAL, always_xy=True).transform(longitude, -17)
        row, col = int((sinusoidal.TOP - y) / sinusoidal.PIXEL), int((x - sinusoidal.LEFT) / sinusoidal.PIXEL)
        assert (read_cover(reference, sinusoidal.window_geobox(row - 5, col - 5, 10, 10)) == 77).all()


def test_a_reference_that_misses_the_region_or_is_damaged_is_the_users_to_correct(tmp_path):
    file = write_raster(tmp_path / "cover.tif", COVER, WHOLE.affine, sinusoidal.SINUSOIDAL)
    with pytest.raises(InputError, match=r"cover\.tif misses the region"):
        references(file, region=REGION)
    reference = references(file)["2008"]
    file.write_bytes(file.read_bytes()[:-500])
    with pytest.raises(InputError, match=r"reference\.source: .*corrupt"):
        read_cover(reference, WHOLE)
    (tmp_path / "MOD44B.A2008065.h11v09.061.hdf").write_text("<html>")
    with pytest.raises(InputError, match="not HDF4"):
        references(tmp_path / "MOD44B.A2008065.h11v09.061.hdf")


@pytest.mark.parametrize("neither", [40, 62], ids=["mosaic", "open woodland"])
def test_a_job_on_a_catalogue_gets_the_free_layer_of_the_nearest_year(serve, tmp_path, neither):
    provider = serve(tmp_path)
    for year, value in ((2007, 50), (2009, neither), (2016, 10)):
        write_raster(tmp_path / f"{year}.tif", np.full((800, 800), value, "uint8"), DEGREES, "EPSG:4326")
        provider.publish_map("esa-cci-lc", "lccs_class", f"{year}.tif", year, (-61.05, -10.12, -60.81, -9.88))
    epochs = [{"name": str(year), "start": f"{year}-02-01", "end": f"{year}-03-01"} for year in (2008, 2010, 2019)]
    job = make_job("planetary-computer", AT_CORNER, epochs)
    found = list(find_references(job, read_region(job)).values())
    assert provider.counts["file"] == 0
    assert [(each.year, read_cover(each, WHOLE)[40, 40]) for each in found] == [(2007, 100), (2009, 255), (2016, 0)]
    assert b"SECRET" not in pickle.dumps(found)


def test_mod44b_from_nasa_needs_a_token_and_is_downloaded_once(serve, tmp_path, monkeypatch):
    provider = serve(write_quarters(tmp_path / "nasa", 2008))
    for file in provider.folder.iterdir():
        provider.publish_map("MOD44B_061", "data3", file.name, 2008, AT_CORNER, "protected")
    monkeypatch.delenv("EARTHDATA_TOKEN", raising=False)
    with pytest.raises(InputError, match="EARTHDATA_TOKEN"):
        references("MOD44B")
    monkeypatch.setenv("EARTHDATA_TOKEN", "stale")
    reference = references("MOD44B")["2008"]
    with pytest.raises(InputError, match="renew the token"):
        read_cover(reference, WHOLE)
    monkeypatch.setenv("EARTHDATA_TOKEN", "SECRET")
    provider.fault = lambda kind, count: (None, 503, "cut")[count % 3]
    np.testing.assert_array_equal(read_cover(reference, WHOLE), np.where(COVER == 253, 255, COVER))
    provider.fault = lambda kind, count: 503
    assert read_cover(reference, WHOLE)[0, 0] == COVER[0, 0]


def test_elevation_from_a_catalogue_has_no_seam_between_tiles(serve, tmp_path):
    provider, slope = serve(tmp_path), np.tile(np.arange(800, dtype="float32"), (800, 1))
    for col in (0, 400):
        transform = DEGREES * Affine.translation(col, 0)
        write_raster(tmp_path / f"{col}.tif", slope[:, col : col + 400], transform, "EPSG:4326")
        provider.publish_map(
            "nasadem", "elevation", f"{col}.tif", 2000, (transform.c, -10.12, transform.c + 0.12, -9.88)
        )
    job = make_job(region=AT_CORNER, tables={"terrain": {"dem": "nasadem"}})
    grid = GeoBox((4, 900), DEGREES * Affine.translation(0.3, 400), "EPSG:4326")
    elevation = read_elevation(find_dem(job, read_region(job)), grid)
    np.testing.assert_allclose(elevation[:, :799], slope[:4, :799] + 0.3, atol=1e-3)
    assert np.isnan(elevation[:, 801:]).all()


def test_real_hdf_files_are_placed_by_their_own_metadata(shared):
    file = str(next(shared.glob("formats/modis/MCD12Q1*.hdf")))
    transform, shape = hdf.hdf_grid(file, "LC_Type1")
    assert shape == hdf.read_hdf(file, "LC_Type1").shape == (2400, 2400)
    assert transform.almost_equals(sinusoidal.window_geobox(8 * 4800, 0, 1, 1).affine * Affine.scale(2), 0.01)
    with pytest.raises(InputError, match="no dataset Percent_Tree_Cover"):
        references(file)
