import io
import sys
import zipfile

import httpx
import numpy as np
import pytest
import rasterio
from affine import Affine
from fastapi.testclient import TestClient
from odc.geo.geobox import GeoBox
from PIL import Image
from rasterio.warp import reproject

from canopycube.analysis.maps.colours import CHANGE_COLOURS, FOREST, NON_FOREST, as_bytes
from canopycube.analysis.maps.rendering import LAYERS
from canopycube.cube.schema import Change
from canopycube.server.app import viewer_app
from canopycube.server.library import cube_id
from canopycube.server.maps import open_map
from canopycube.server.settings import Settings
from tests.analysis import cubes
from tests.cases import stored
from tests.processes import free_ports, kill, start, wait_until
from tests.server.services import tile_position

GRID = cubes.utm_grid(1100, 1200)
HALF_WORLD = 20037508.342789244


def viewer(location):
    return TestClient(viewer_app(Settings(), location), base_url=f"http://localhost/cubes/{cube_id(location)}")


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Version 1 is all forest, and version 2 has the planted histories."""
    folder, states = tmp_path_factory.mktemp("planted") / "cube", cubes.planted_states()
    cubes.write_cube(folder, np.full_like(states[:2], cubes.FOREST), cubes.YEARS[:2])
    return cubes.write_cube(folder, states)


@pytest.fixture(scope="module")
def http(planted):
    return viewer(planted)


def tile_at(http, layer, lon, lat, zoom, **query):
    x, y = tile_position(lon, lat, zoom)
    response = http.get(f"tiles/{layer}/{zoom}/{int(x)}/{int(y)}.png", params=query)
    assert response.status_code == 200, response.text
    return np.array(Image.open(io.BytesIO(response.content)))


def colour_at(http, layer, lon, lat, zoom=14, **query):
    x, y = tile_position(lon, lat, zoom)
    return "#" + bytes(tile_at(http, layer, lon, lat, zoom, **query)[int(y % 1 * 256), int(x % 1 * 256), :3]).hex()


@pytest.mark.parametrize(("zoom", "agreement"), [(13, 0.9995), (11, 0.995), (9, 0.99)])
def test_a_tile_is_what_gdal_warps(planted, http, zoom, agreement):
    lon, lat = cubes.lonlat(GRID, 205, 210)
    x, y = map(int, tile_position(lon, lat, zoom))
    side = 2 * HALF_WORLD / 2**zoom
    place = Affine(side / 256, 0, x * side - HALF_WORLD, 0, -side / 256, HALF_WORLD - y * side)
    classes = np.full((256, 256), 255, "uint8")
    source = {"src_transform": GRID.transform, "src_crs": str(GRID.crs), "src_nodata": 255}
    reproject(stored(planted)["change"].values[0], classes, dst_transform=place, dst_crs="EPSG:3857", **source)
    colours = np.zeros((256, 4), "uint8")
    colours[list(CHANGE_COLOURS)] = as_bytes(list(CHANGE_COLOURS.values()))

    tile = tile_at(http, "change", lon, lat, zoom, step="2010-2018")

    assert (tile == colours[classes]).all(axis=-1).mean() >= agreement
    assert (tile == colours[Change.LOSS]).all(axis=-1).sum() == pytest.approx((classes == Change.LOSS).sum(), 0.3)


def test_the_step_and_the_version_choose_what_is_drawn(http):
    cleared = cubes.lonlat(GRID, 205, 210)
    assert colour_at(http, "cover", *cleared) == NON_FOREST
    assert colour_at(http, "cover", *cleared, step="2010") == colour_at(http, "cover", *cleared, version="v1") == FOREST
    assert not tile_at(http, "cover", 100, 40, 5).any()
    for query in ({"step": "1999"}, {"version": "v3"}):
        assert http.get("tiles/cover/0/0/0.png", params=query).status_code == 422


def test_every_layer_is_offered_and_drawn_in_the_colours_of_its_legend(planted, http):
    layers = {layer["name"]: layer for layer in http.get(f"../{cube_id(planted)}").json()["layers"]}
    assert {"cover", "change", "loss_year", "false_colour"} <= layers.keys() <= LAYERS.keys()
    assert (
        colour_at(http, "loss_year", *cubes.lonlat(GRID, 205, 210))
        == dict(layers["loss_year"]["legend"])["2010 to 2018"]
    )
    assert "other years" not in dict(layers["loss_year"]["legend"])
    assert tile_at(http, "false_colour", *cubes.lonlat(GRID, 500, 500), 10)[..., 3].any()


def test_a_zoomed_out_tile_needs_only_the_overviews(planted, http, monkeypatch):
    levels, middle = open_map(planted, None).levels, cubes.lonlat(GRID, 500, 500)
    monkeypatch.setitem(levels, 1, levels[1].isel(y=slice(0, 0)))
    assert colour_at(http, "cover", *middle, zoom=8) == FOREST


def test_a_browser_keeps_a_tile_until_the_version_changes(http):
    held = {"if-none-match": http.get("tiles/cover/0/0/0.png?version=v1").headers["etag"]}
    assert [http.get(f"tiles/cover/0/0/0.png?version={tag}", headers=held).status_code for tag in ("v1", "v2")] == [
        304,
        200,
    ]


def test_a_cube_across_the_antimeridian(tmp_path):
    grid = GeoBox((200, 200), Affine(30, 0, 817_000, 0, -30, 8_150_000), "EPSG:32760")
    location = cubes.write_cube(tmp_path / "cube", np.full((1, 200, 200), cubes.FOREST), [2020], grid)
    http = viewer(location)
    described = http.get(f"../{cube_id(location)}").json()
    west, _, east, _ = described["bounds"]
    assert 179.9 < west < 180 < east < 180.1
    assert "change" not in [layer["name"] for layer in described["layers"]]
    assert [colour_at(http, "cover", *cubes.lonlat(grid, 100, col)) for col in (5, 195)] == [FOREST] * 2


def test_the_history_of_a_pixel(http):
    lon, lat = cubes.lonlat(GRID, 305.5, 310.5)
    rows = http.get("pixel", params={"lon": lon, "lat": lat}).json()
    assert [row["forest_likelihood"] for row in rows] == [50, 50, None, 49]
    assert [row["change"] for row in rows] == [None, "stable_forest", "unobserved", "loss"]
    assert (rows[0]["loss_after"], rows[0]["loss_by"], rows[2]["date"]) == ("2018-08-01", "2020-08-01", None)
    assert http.get("pixel?lon=0&lat=0").status_code == 422


def test_the_hectares_of_a_drawn_area(http):
    drawn = cubes.pixel_box(GRID, 190, 220, 190, 230)
    zone = http.post("stats", json={"region": drawn.__geo_interface__}).json()
    assert (zone["area_ha"], zone["loss_ha"]) == pytest.approx((1200 * 0.09 / 0.9996**2, 200 * 0.09 / 0.9996**2), 1e-4)
    assert http.post("stats?version=v1", json={"region": drawn.bounds}).json()["loss_ha"] == 0
    assert http.post("stats", json={"region": [0, 0, 1, 1]}).json()["status"] == "outside"
    assert http.post("stats", json={"region": "zones.geojson"}).status_code == 422


def test_downloads(planted, http):
    archive = zipfile.ZipFile(io.BytesIO(http.get("downloads/geotiffs.zip?layer=loss_year").content))
    with rasterio.open(io.BytesIO(archive.read("loss_year.tif"))) as raster:
        np.testing.assert_array_equal(raster.read(1), stored(planted)["loss_year"].values)
    assert "2010-2018" in http.get("downloads/periods.csv").text
    report = http.get("downloads/report.html?version=v1")
    assert "<html" in report.text and report.headers["content-disposition"] == 'attachment; filename="v1-report.html"'


def test_view_serves_one_cube_and_takes_no_jobs(planted, tmp_path):
    (port,), log = free_ports(1), tmp_path / "view.log"
    process = start([sys.executable, "-m", "canopycube", "view", planted, "--port", port, "--version", 1], log)
    try:
        wait_until(lambda: "\n" in log.read_text(), "the address")
        assert f"http://127.0.0.1:{port}/#cube={cube_id(planted)}&version=v1" in log.read_text()
        with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as http:
            assert [cube["location"] for cube in http.get("/cubes").json()] == [planted]
            assert http.post("/jobs", json={"job": ""}).status_code == 404
    finally:
        kill(process)
