import json
import math
import shutil
import zipfile

import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import CRS, Transformer

from canopycube.errors import InputError
from canopycube.geo.geometry import area_km2
from canopycube.io.vectors import read_all_features, read_features

PLOT = shapely.box(-64.05, -8.70, -64.02, -8.68)
RING = [list(vertex) for vertex in PLOT.exterior.coords]
CORNERS = list(enumerate(RING[:4]))
NAMES = ["São João d’Oeste", "José"]


def read(tmp_path, text, name="plots.csv"):
    (tmp_path / name).write_text(text, "utf-8")
    return read_all_features(str(tmp_path / name))


def collection(*geometries, **properties):
    features = [{"type": "Feature", "properties": properties, "geometry": geometry} for geometry in geometries]
    return json.dumps({"type": "FeatureCollection", "features": features})


def hectares(feature):
    return 100 * area_km2(feature.geometry)


def write_layer(path, shapes=(PLOT, PLOT), crs="EPSG:4326", **options):
    names = [np.array(NAMES, object)]
    pyogrio.raw.write(path, shapely.to_wkb(shapes), names, ["região"], geometry_type="Polygon", crs=crs, **options)
    return path


@pytest.mark.parametrize(
    "cell",
    [
        PLOT.wkt,
        PLOT.wkt.lower().replace("-8.7,", "-8.7 90,", 1),
        shapely.force_3d(PLOT, 90).wkt,
        PLOT.exterior.wkt.replace("LINEARRING", "LINESTRING"),
        "MultiPolygonZM (((" + ", ".join(f"{x} {y} 0 nan" for x, y in RING) + ")))",
        PLOT.wkb_hex,
        shapely.to_geojson(PLOT),
        json.dumps(RING),
        "; ".join(f"{lat} {lon} 90.5 4.0" for lon, lat in RING),
        "SRID=4326;" + shapely.MultiPolygon([PLOT]).wkt,
    ],
)
def test_a_boundary_in_a_cell_under_any_title(tmp_path, cell):
    (feature,) = read(tmp_path, f"Plots of 2026\nFarm;Perímetro\n007;{cell if ';' not in cell else json.dumps(cell)}\n")
    assert feature.geometry.equals(PLOT)
    assert feature.properties["Farm"] == "007"


@pytest.mark.parametrize(
    ("header", "cells", "expected_ha"),
    [
        ("longitude;latitude;area", "-64.03;-8.69;2.5", 2.5),
        ("Latitude (°);Longitude (°);Área (ha)", "-8,69;-64,03;1,250", 1.25),
        ("_gps_latitude;_gps_longitude;plot size", "-8.69;-64.03;2 ha", 2),
        ("lat;lng;area_m2", "-8.69;-64.03;25000", 2.5),
        ("y;x;acres", "-8.69;-64.03;10", 4.0469),
        ("lat;lon;radius_m", "8°41'24''S;64°01'48''W;100", math.pi),
        ("Lat, Long;hectares", "-8.69, -64.03;3", 3),
        ("lon;lat;basal area;area_ha", "-64.03;-8.69;31;0", 4),
        ("Latitude (S);Longitude (W);cocoa area (ha)", "8.69;64.03;2", 2),
        ("lat;N/S;lon;E/W;Area, sq. m", "8.69;S;64.03;W;5000", 0.5),
        ("lat_deg;lat_min;lat_sec;lon_deg;lon_min;lon_sec;AREAHA", "-8;41;24;-64;1;48;3", 3),
        ("lon;lat;area;unit", "-64.03;-8.69;10;acres", 4.0469),
        ("lon;lat;area\n-;(°);(acres)", "-64.03;-8.69;10", 4.0469),
        ("Farmer;Place;;Area\n;Longitude;Latitude;", "a;-64.03;-8.69;2", 2),
        ("easting;northing;epsg;ha", "386686.6;9039269.4;32720;1", 1),
    ],
)
def test_a_point_is_a_circle_of_its_size(tmp_path, header, cells, expected_ha):
    (feature,) = read(tmp_path, f"{header}\n{cells}\n")
    assert hectares(feature) == pytest.approx(expected_ha, rel=1e-4)
    assert feature.geometry.centroid.coords[0] == pytest.approx((-64.03, -8.69), abs=2e-4)


def test_corners_side_by_side_or_one_to_a_row(tmp_path):
    across = ",".join(f"Lat {at},Lon {at}" for at in range(1, 6)) + "\n" + ",".join(f"{y},{x}" for x, y in RING[:4])
    corners = [f"{name},{at},{x},{y}\n" for name in "ab" for at, (x, y) in enumerate(RING[:4])]
    down = "plot,vertex_index,lon,lat\n" + "".join(corners)
    assert [feature.geometry.equals(PLOT) for feature in read(tmp_path, across)] == [True]
    assert [feature.geometry.equals(PLOT) for feature in read(tmp_path, down)] == [True, True]


@pytest.mark.parametrize(
    ("title", "numbers", "order"),
    [
        ("Ponto", "1 2 3 4 1 2 3 4", [0, 1, 2, 3]),
        ("vertex", "1 2 3 4 5 6 7 8", [0, 1, 2, 3]),
        ("Vértice", "P1 P2 P3 P4 P1 P1 P2 P3 P4 P1", [0, 1, 2, 3, 0]),
        ("vertice", "AB-M-9 AB-M-2 AB-P-7 AB-P-1 AB-M-4 AB-M-3 AB-P-8 AB-P-5", [0, 1, 2, 3]),
        ("corner", "1 2 3 4 1 2 3 4", [0, 1, 3, 2]),
    ],
)
def test_a_row_for_each_corner_however_they_are_numbered(tmp_path, title, numbers, order):
    corners = [(name, RING[at][0] + east, RING[at][1]) for east, name in enumerate("ab") for at in order]
    rows = "".join(f"{name},{number},{x},{y}\n" for number, (name, x, y) in zip(numbers.split(), corners))
    first, second = read(tmp_path, f"plot_id,{title},lon,lat\n{rows}")
    assert (first.geometry.equals(PLOT), first.note, second.properties["plot_id"]) == (True, None, "b")
    assert hectares(second) == pytest.approx(hectares(first))


def test_rows_that_may_be_corners_stay_points_with_a_warning(tmp_path, caplog):
    rows = "".join(f"{name},{at + 4 * step},{x},{y}\n" for step, name in enumerate("ab") for at, (x, y) in CORNERS)
    assert len(read(tmp_path, f"name,point,lon,lat\n{rows}")) == 8
    assert not caplog.text
    assert len(read(tmp_path, f"plot_id,photo,lon,lat\n{rows}")) == 8
    assert "same plot_id are read as separate points" in caplog.text


def test_yes_and_no_in_portuguese_is_no_hemisphere(tmp_path):
    (feature,) = read(tmp_path, "lon,lat,certificado\n-61.5,2.5,S\n")
    assert feature.geometry == shapely.Point(-61.5, 2.5)


def test_a_row_of_totals_is_no_plot(tmp_path):
    assert len(read(tmp_path, "id,lon,lat,ha\na,-64,-8,1\nb,-63,-9,2\nTotal,-127,-17,3\n")) == 2


def test_the_eu_point_with_extra_brackets_and_no_area_has_four_hectares(tmp_path):
    point = {"type": "Point", "coordinates": [[-64.03, -8.69]]}
    (feature,) = read(tmp_path, collection(point, ProductionPlace="a"), "a.json")
    assert hectares(feature) == pytest.approx(4, rel=1e-4)
    (bare,) = read(tmp_path, collection(point, Area="North"), "a.json")
    assert bare.geometry == shapely.Point(-64.03, -8.69)


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path, suffix):
    path = tmp_path / f"plots{suffix}"
    columns = [np.array(column, object) for column in (["name", "a"], ["lon", "-64.03"], ["lat", "-8.69"], ["ha", "2"])]
    pyogrio.raw.write(path, None, columns, ["Our plots", " ", "  ", "   "], layer="plots")
    pyogrio.raw.write(path, None, [np.array(["Ask Ana"], object)], ["notes"], layer="notes", append=True)
    (feature,) = read_all_features(str(path))
    assert (feature.properties["name"], hectares(feature)) == ("a", pytest.approx(2, rel=1e-4))


@pytest.mark.parametrize(
    "geometry",
    [
        {"type": "Polygon", "coordinates": [[[*at, 90] if index % 2 else at for index, at in enumerate(RING)]]},
        {"type": "Polygon", "coordinates": [[[*at, 90, 4, 1] for at in RING]]},
        {"type": "polygon", "coordinates": RING[:-1]},
        {"type": "MultiPolygon", "coordinates": [[list(map(str, at)) for at in RING]]},
        {"type": "LineString", "coordinates": [*RING[:-1], [-64.021, -8.70]]},
        {"type": "MultiLineString", "coordinates": [RING[:3], RING[2:]]},
        {"type": "Polygon", "coordinates": [RING, RING]},
        PLOT.wkt,
    ],
)
def test_geojson_as_programs_and_people_write_it(tmp_path, geometry):
    assert read(tmp_path, collection(geometry), "a.geojson")[0].geometry.equals(PLOT)


def test_a_hole_written_first_and_the_json_of_arcgis(tmp_path):
    hole, island = PLOT.buffer(-0.005), shapely.box(-64.01, -8.70, -64.0, -8.68)
    rings = [list(shape.exterior.coords) for shape in (hole, PLOT, island)]
    (feature,) = read(tmp_path, collection({"type": "Polygon", "coordinates": rings[:2]}), "a.json")
    assert feature.geometry.equals(PLOT - hole)
    mercator = Transformer.from_crs(4326, 3857, always_xy=True)
    geometry = {"rings": [list(mercator.itransform(ring)) for ring in rings]}
    features = [{"attributes": {"name": "a"}, "geometry": geometry}, {"attributes": {"name": "b"}}]
    saved = json.dumps({"spatialReference": {"wkid": 102100}, "features": features})
    feature, empty = read(tmp_path, saved, "a.json")
    assert (feature.geometry ^ (PLOT - hole | island)).area < 1e-6 * PLOT.area
    assert (feature.properties, empty.problem) == ({"name": "a"}, "it has no geometry")


def test_a_file_for_each_plot_in_a_folder_or_a_zip(tmp_path):
    vertices = " ".join(f"{x},{y}" for x, y in RING)
    ring = f"<outerBoundaryIs><LinearRing><coordinates>{vertices}</coordinates></LinearRing></outerBoundaryIs>"
    kml = f"<kml><Document><Placemark><name>%s</name><Polygon>{ring}</Polygon></Placemark></Document></kml>"
    (folder := tmp_path / "plots").mkdir()
    (folder / "a.kml").write_text(kml % "Silva & Filhos")
    for name in "bc":
        with zipfile.ZipFile(folder / f"{name}.kmz", "w") as archive:
            archive.writestr("doc.kml", kml % name)
    for location in (folder, shutil.make_archive(folder, "zip", folder)):
        features = read_all_features(str(location))
        assert [feature.properties["Name"] for feature in features] == ["Silva & Filhos", "b", "c"]
        assert all(feature.geometry.equals(PLOT) for feature in features)


def test_a_zipped_shapefile_within_a_zip_is_read_unless_it_is_a_copy(tmp_path, caplog):
    (inner := tmp_path / "inner").mkdir()
    write_layer(inner / "area.shp")
    shutil.make_archive(tmp_path / "outer/area", "zip", inner)
    assert len(read_all_features(shutil.make_archive(tmp_path / "a", "zip", tmp_path / "outer"))) == 2
    shutil.copytree(inner, tmp_path / "outer", dirs_exist_ok=True)
    assert len(read_all_features(shutil.make_archive(tmp_path / "b", "zip", tmp_path / "outer"))) == 2
    assert "is read, and not area.zip" in caplog.text


def test_a_list_of_features_or_one_to_a_line(tmp_path):
    feature = json.dumps({"type": "Feature", "geometry": PLOT.__geo_interface__})
    for text in (f"[{feature}, {feature}]", f"{feature}\n{feature}\n"):
        assert [found.geometry.equals(PLOT) for found in read(tmp_path, text, "a.json")] == [True, True]


def test_a_boundary_walked_with_a_gps(tmp_path):
    vertices = "".join(f'<trkpt lat="{lat}" lon="{lon}"><ele>90</ele></trkpt>' for lon, lat in RING)
    gpx = f'<?xml version="1.0"?><gpx version="1.1"><trk><name>a</name><trkseg>{vertices}</trkseg></trk></gpx>'
    (feature,) = read(tmp_path, gpx, "a.gpx")
    assert feature.geometry.equals(PLOT) and feature.properties["name"] == "a"


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        (";;;", "no geometry"),
        ("POLYGON ((-64 -8.7, -64.01;;;", "cut short"),
        ("POLYGON ((-64 -8.7, -64.01 -8.71, -64.02 -8.72, -64 -8.7));;;", "no area"),
        ("POLYGON ((-64 -8.7, -64.01 -8.7, -64.01 8.71, -64 -8.71, -64 -8.7));;;", "(-64.01, 8.71) lies far"),
        ("POLYGON ((-64 -8.7, -64.01 -8.7, 0 0, -64 -8.71, -64 -8.7));;;", "(0, 0) lies far"),
        ("-8.69, -64.03;;;", "title its column `lat, lon`"),
        (";0;0;", "0, 0"),
        (";-2.5;113.9;", "swapped"),
        (";386686;9039269;", "projected"),
        (";-64.03;;", "lat is empty"),
        (";-64.03;n/a;", "not a coordinate"),
        (";-64.03;-8.69;25000", "area_m2"),
        (";-64.03;-8.69;-2", "out of range"),
        (";-64.03;-8.69;2 alqueires", "not a number of hectares"),
        (";-64.03;-8.69;2;stray", "more cells"),
    ],
)
def test_a_bad_row_keeps_its_place_and_says_why(tmp_path, caplog, cells, reason):
    features = read(tmp_path, f"id;wkt;lon;lat;area\na;{PLOT.wkt};;;\nb;{cells}\nc;;-64.03;-8.69;2.5\n")
    assert [bool(feature.problem) for feature in features] == [False, True, False]
    assert reason in features[1].problem
    assert [feature.number for feature in read_features(str(tmp_path / "plots.csv"))] == [1, 3]
    assert "Feature 2" in caplog.text


def test_a_table_with_no_place_is_refused(tmp_path):
    with pytest.raises(InputError, match="longitude and latitude"):
        read(tmp_path, "name,village\na,b\n")


@pytest.mark.parametrize(
    ("encoding", "declared"), [("UTF-8", None), ("UTF-8", "1252"), ("CP1252", None), ("CP1252", "UTF-8")]
)
def test_a_shapefile_whose_code_page_is_missing_or_wrong(tmp_path, encoding, declared):
    (folder := tmp_path / "plots").mkdir()
    write_layer(folder / "a.shp", encoding=encoding)
    (folder / "a.cpg").write_text(declared) if declared else (folder / "a.cpg").unlink()
    (folder / "._a.shp").write_bytes(b"\0\5\x16\7" + bytes(78))
    for location in (folder, folder / "a.shp", shutil.make_archive(folder, "zip", folder)):
        assert [feature.properties["região"] for feature in read_features(str(location))] == NAMES


def test_a_coordinate_system_that_only_the_file_defines(tmp_path):
    albers = CRS("+proj=aea +lat_0=-12 +lon_0=-54 +lat_1=-2 +lat_2=-22 +x_0=5000000 +y_0=10000000 +ellps=GRS80")
    shape = shapely.transform(PLOT, Transformer.from_crs(4326, albers, always_xy=True).transform, interleaved=False)
    feature, _ = read_features(str(write_layer(tmp_path / "a.gpkg", [shape, shape], "EPSG:10857")))
    assert feature.geometry.symmetric_difference(PLOT).area < 1e-3 * PLOT.area
