import json
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import Geod
from shapely.geometry import mapping

from canopycube.errors import InputError
from canopycube.geo.geometry import area_km2, project
from canopycube.io import vector_files, vectors
from canopycube.io.vectors import read_features
from canopycube.job import parse_job
from canopycube.job.region import read_region

HOLED = shapely.box(-64, -1, -63, 1).difference(shapely.box(-63.6, -0.1, -63.4, 0.1))
ISLAND = shapely.box(-59, 0, -58.5, 0.5)


def region_of(region, **keys):
    epoch = {"name": "one", "start": "2019-01-01", "end": "2019-12-31"}
    return read_region(parse_job({"region": region, "epochs": [epoch], **keys}, "."))


def write_geojson(path, *geometries, encoding="utf-8"):
    features = [{"type": "Feature", "properties": {}, "geometry": mapping(geometry)} for geometry in geometries]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding)
    return path


def write_layer(path, crs="EPSG:4326", **options):
    geometries = shapely.to_wkb([project(geometry, crs) for geometry in (HOLED, ISLAND)])
    columns = [np.array(["São Félix", "Ilha"], object), np.array([12, 13])]
    pyogrio.raw.write(path, geometries, columns, ["Name", "code"], crs=crs, geometry_type="Polygon", **options)
    return path


def assert_same(region, expected):
    assert region.is_valid
    assert region.symmetric_difference(expected).area < 1e-5 * expected.area


@pytest.mark.parametrize(
    ("name", "crs"),
    [("a.geojson", 4326), ("a.geojson", 3857), ("a.shp", 32720), ("a.gpkg", 5880), ("a.kml", 4326)],
)
def test_every_format_in_any_coordinate_system(tmp_path, name, crs):
    file = write_layer(tmp_path / name, f"EPSG:{crs}", driver="KML" if name.endswith("kml") else None)
    assert_same(region_of(file), HOLED | ISLAND)
    assert_same(region_of(file, region_filter={"NAME": "são félix"}), HOLED)


def test_a_zipped_shapefile_is_read_without_unpacking_its_paths(tmp_path):
    write_layer(tmp_path / "a.shp")
    (tmp_path / "in").mkdir()
    with zipfile.ZipFile(tmp_path / "in/a.zip", "w") as archive:
        for file in tmp_path.glob("a.*"):
            archive.writestr(f"../up/{file.name.upper()}", file.read_bytes())
        archive.writestr("__MACOSX/._A.SHP", b"junk")
    assert_same(region_of(tmp_path / "in/a.zip", region_filter={"code": [13]}), ISLAND)
    assert not (tmp_path / "up").exists()
    (tmp_path / "a.prj").unlink()
    with pytest.raises(InputError, match=r"lacks its \.prj"):
        region_of(tmp_path / "a.shp")


def test_a_kmz(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.write(write_layer(tmp_path / "a.kml", driver="KML"), "doc.kml")
    assert_same(region_of(tmp_path / "a.kmz"), HOLED | ISLAND)


def test_layers_and_filters_are_never_guessed(tmp_path):
    write_layer(tmp_path / "a.gpkg", layer="districts")
    file = write_layer(tmp_path / "a.gpkg", layer="parks")
    assert_same(region_of(file, region_filter={"layer": "parks", "code": 12}), HOLED)
    for wanted, message in (({}, "layers districts, parks"), ({"nom": 1}, "Name, code"), ({"name": "Ila"}, "'Ilha'")):
        with pytest.raises(InputError, match=message):
            region_of(file, region_filter=wanted)


def test_invalid_rings_are_repaired_without_losing_area(tmp_path):
    bow_tie = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])
    overlapping = shapely.MultiPolygon([shapely.box(5, 0, 7, 1), shapely.box(6, 0, 8, 1)])
    assert region_of(write_geojson(tmp_path / "a.json", bow_tie, overlapping, encoding="utf-16")).area == 2 + 3


def test_every_way_of_writing_the_antimeridian_gives_one_region(tmp_path):
    expected = shapely.box(179, -17, 180, -16) | shapely.box(-180, -17, -179.5, -16)
    jumping = shapely.Polygon([(179, -17), (-179.5, -17), (-179.5, -16), (179, -16)])
    forms = (expected, jumping, shapely.box(179, -17, 180.5, -16))
    files = [write_geojson(tmp_path / f"{number}.json", form) for number, form in enumerate(forms)]
    for region in ([179, -17, -179.5, -16], [179, -17, 180.5, -16], *files):
        assert_same(region_of(region), expected)
    assert area_km2(expected) == pytest.approx(area_km2(shapely.box(0, -17, 1.5, -16)))
    assert project(expected, 32760).area == pytest.approx(project(forms[2], 32760).area)


def test_area_is_that_on_the_ellipsoid():
    exact, _ = Geod(ellps="WGS84").geometry_area_perimeter(shapely.orient_polygons(HOLED.segmentize(0.01)))
    assert area_km2(HOLED) == pytest.approx(exact / 1e6, rel=1e-6)


@pytest.mark.parametrize(
    ("box", "message"),
    [
        ([-63, -9, -64, -8], "reversed: west"),
        ([10, -9, -10, -8], "reversed: west"),
        ([-64, -8, -63, -9], "reversed: south"),
        ([-64, -9, -64, -8], "is empty"),
        ([400000, 9000000, 410000, 9010000], "not in degrees"),
        ([-180, -23, 180, 23], "over the limit"),
    ],
)
def test_a_wrong_box(box, message):
    with pytest.raises(InputError, match=message):
        region_of(box)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"type": "Point", "coordinates": [1, 2]}', "no area"),
        ('{"type": "FeatureCollection", "features": []}', "no geometry"),
        ('{"type": "Polygon", "coordinates": [[[4e5, 9e6], [5e5, 9e6], [5e5, 8e6]]]}', "coordinate system"),
        ('{"type": "Polygon", "coordinates": [[[1, 2', "cannot read"),
        ('{"name": "x"}', "not GeoJSON"),
        ("<OGRVRTDataSource></OGRVRTDataSource>", "not a known vector format"),
    ],
)
def test_a_wrong_file(tmp_path, content, message):
    (tmp_path / "a.geojson").write_text(content)
    with pytest.raises(InputError, match=message):
        region_of(tmp_path / "a.geojson")


def test_limits_on_vertices_and_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(vectors, "MAX_VERTICES", 9)
    monkeypatch.setattr(vector_files, "MAX_VECTOR_BYTES", 10_000)
    with pytest.raises(InputError, match="10 vertices"):
        region_of(write_geojson(tmp_path / "a.json", HOLED))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.geojson", " " * 20_000)
    with pytest.raises(InputError, match="unpacks to more"):
        region_of(tmp_path / "a.zip")


def test_features_may_be_points(tmp_path):
    (feature,) = read_features(str(write_geojson(tmp_path / "a.json", shapely.Point(181, 2, 30))))
    assert feature.geometry == shapely.Point(-179, 2)


def test_the_sample_regions(shared):
    folder = shared / "formats/regions"
    assert area_km2(region_of(folder / "acre_municipalities.geojson")) == pytest.approx(164_150, rel=0.005)
    kml = folder / "acre_two_municipalities_converted.kml"
    names = [feature.properties["Name"] for feature in read_features(str(kml))]
    assert_same(region_of(kml), region_of(folder / "acre_municipalities.geojson", region_filter={"name": names}))
    assert_same(region_of(folder / "yangambi_shapefile.zip"), region_of(folder / "yangambi_shapefile"))
    assert region_of(folder / "itaipu_polygons_utm21n.gpkg").within(shapely.box(-56, -26, -54, -24))
