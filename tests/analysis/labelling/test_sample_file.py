import io
import json
import os
import re
import sqlite3
import threading
import zipfile
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import xlsxwriter

from canopycube.analysis import open_cube
from canopycube.analysis.accuracy.assessment import assess_sample
from canopycube.analysis.accuracy.labels import read_sample
from canopycube.analysis.accuracy.sampling import allocate, draw, write_sample
from canopycube.analysis.accuracy.strata import Census, Theme
from canopycube.analysis.labelling.sample_file import SampleFile
from canopycube.errors import InputError
from canopycube.io.spreadsheets import to_csv
from tests.analysis.cubes import patchy_states, write_cube

NOTE = 'Pará; "São Félix",\n007'


@pytest.fixture(scope="module")
def location(tmp_path_factory):
    return write_cube(tmp_path_factory.mktemp("labelled") / "cube", patchy_states((90, 90), seed=1), (2010, 2020))


@pytest.fixture(scope="module")
def drawn(location):
    cube = open_cube(location)
    census = Census.taken(cube, Theme.chosen(cube))
    return draw(census, allocate(census, size=40)).assign(note=NOTE)


def through_gdal(points, path, **options):
    is_table = path.suffix in (".xlsx", ".ods")
    shapes = None if is_table else shapely.to_wkb(shapely.points(points["lon"], points["lat"]))
    options |= {} if is_table else {"geometry_type": "Point", "crs": "EPSG:4326"}
    pyogrio.raw.write(str(path), shapes, [points[name].to_numpy() for name in points], list(points), **options)
    return str(path)


def as_written(points, folder, name="sample.csv"):
    write_sample(points, str(folder / name))
    return str(folder / name)


def label_three(location, file):
    """Label three points and undo the second. Checks that the reader finds no other change."""
    expected, sample = read_sample(file), SampleFile(location, file)
    for pixel, label in zip(sample.points(), ("stable_non_forest", "loss", "unknown")):
        assert sample.set_label(pixel, label, was="")
        if label == "loss":
            assert sample.set_label(pixel, "", was="loss")
        else:
            next(row for row in expected if (int(row["row"]), int(row["col"])) == pixel)["reference"] = label
    assert read_sample(file) == expected
    return sample


def without_labels(text):
    return text.replace("stable_non_forest", "").replace("unknown", "")


@pytest.mark.parametrize(
    ("encoding", "save"),
    [
        ("utf-8-sig", to_csv),
        ("cp1252", lambda points: points.to_csv(sep=";", decimal=",", index=False, lineterminator="\r\n")),
        ("utf-16", lambda points: "Amostra\n\n" + points.rename(columns=str.title).to_csv(sep="\t", index=False)),
        ("utf-16-be", lambda points: "sep=|\r" + points.to_csv(sep="|", index=False, lineterminator="\r# ok\r")),
        ("utf-8", lambda points: points[[*points.columns.drop("reference"), "reference"]].to_csv(index=False).strip()),
    ],
)
def test_a_csv_keeps_every_other_byte(location, drawn, tmp_path, encoding, save):
    (file := tmp_path / "sample.csv").write_bytes(original := save(drawn).encode(encoding))
    sample = label_three(location, str(file))
    assert without_labels(file.read_bytes().decode(encoding)) == without_labels(original.decode(encoding))
    for pixel, point in sample.points().items():
        sample.set_label(pixel, "", was=point.label)
    assert file.read_bytes() == original


def test_rows_that_end_before_the_label_are_lengthened(location, drawn, tmp_path):
    header, *rows = drawn.drop(columns=["reference", "note"]).to_csv(index=False).splitlines()
    (tmp_path / "short.csv").write_text("\n".join([f"{header},note,reference", *rows]))
    label_three(location, str(tmp_path / "short.csv"))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "geojsonl", "shp", "kml", "xlsx", "ods"])
def test_other_formats_keep_their_rows_columns_and_shapes(location, drawn, tmp_path, suffix):
    file = through_gdal(drawn, tmp_path / f"sample.{suffix}", driver="LIBKML" if suffix == "kml" else None)
    before = pyogrio.raw.read(file)
    label_three(location, file)
    after = pyogrio.raw.read(file)
    assert list(after[0]["fields"]) == list(before[0]["fields"])
    np.testing.assert_array_equal(after[2], before[2])


def test_geojson_keeps_its_digits_and_gains_a_property_that_a_feature_lacks(location, drawn, tmp_path):
    records = drawn.drop(columns="reference").to_dict("records")
    features = [{"type": "Feature", "geometry": None, "properties": own} for own in records]
    records[-1]["reference"] = None
    text = json.dumps({"extent": "DIGITS", "features": features}, indent=3).replace('"DIGITS"', "[1.10, 1e3]")
    (file := tmp_path / "sample.json").write_text(text)
    label_three(location, str(file))
    assert file.read_text().startswith('{\n   "extent": [1.10, 1e3],')


def test_a_zipped_shapefile_whose_empty_column_became_numbers(location, drawn, tmp_path):
    through_gdal(drawn.assign(reference=np.nan), tmp_path / "sample.shp")
    with zipfile.ZipFile(tmp_path / "sample.zip", "w") as archive:
        for part in (".shp", ".shx", ".dbf", ".prj", ".cpg"):
            archive.write(tmp_path / f"sample{part}", f"points/sample{part}")
    label_three(location, str(tmp_path / "sample.zip"))


def test_a_workbook_keeps_its_styles_charts_and_other_sheets(location, drawn, tmp_path):
    with xlsxwriter.Workbook(file := tmp_path / "sample.xlsx") as book:
        book.add_worksheet("notes").write("A1", "=1+1")
        sheet, chart = book.add_worksheet("points"), book.add_chart({"type": "bar"})
        sheet.write("B1", "Our sample", book.add_format({"bold": True}))
        for line, cells in enumerate([list(drawn), *drawn.to_numpy().tolist()], 2):
            sheet.write_row(line, 25, cells)
        chart.add_series({"values": "=points!$Z$4:$Z$9"})
        sheet.insert_chart("A5", chart)
    before = zipfile.ZipFile(io.BytesIO(file.read_bytes()))
    label_three(location, str(file))
    with zipfile.ZipFile(file) as after:
        assert [name for name in before.namelist() if before.read(name) != after.read(name)] == [
            "xl/worksheets/sheet2.xml"
        ]


def test_an_ods_whose_empty_cells_are_written_once_for_several_columns(location, drawn, tmp_path):
    points = drawn.assign(left="", right="")
    points = points[["id", "left", "reference", "right", *drawn.columns.drop(["id", "reference"])]]
    empty = rb'<table:table-cell(?: office:value-type="string")?(?:/>|>\s*<text:p\s*/?>(?:</text:p>)?\s*</[^>]+>)\s*'
    with (
        zipfile.ZipFile(through_gdal(points, tmp_path / "plain.ods")) as plain,
        zipfile.ZipFile(tmp_path / "sample.ods", "w") as packed,
    ):
        for entry in plain.infolist():
            repeated = b'<table:table-cell table:number-columns-repeated="3"/>'
            content, count = re.subn(b"(?:%s){3}" % empty, repeated, plain.read(entry))
            assert count == 40 * (entry.filename == "content.xml")
            packed.writestr(entry, content)
    label_three(location, str(tmp_path / "sample.ods"))


def test_a_geopackage_that_a_gis_has_open_keeps_the_edits_of_both(location, drawn, tmp_path):
    file = as_written(drawn, tmp_path, "sample.gpkg")
    with closing(sqlite3.connect(file, isolation_level=None)) as gis:
        gis.execute("PRAGMA journal_mode = WAL")
        gis.execute("ALTER TABLE sample ADD COLUMN seen TEXT DEFAULT 'yes'")
        label_three(location, file)
        assert gis.execute("SELECT count(*) FROM sample WHERE reference != '' AND seen = 'yes'").fetchone() == (2,)


def test_labels_go_into_the_column_that_holds_the_others(location, drawn, tmp_path):
    file = as_written(drawn.assign(answer=["Loss"] + [""] * 39), tmp_path)
    sample = SampleFile(location, file)
    sample.set_label(next(pixel for pixel, point in sample.points().items() if not point.label), "gain", was="")
    assert sorted(pd.read_csv(file)["answer"].dropna()) == ["Loss", "gain"]


def test_the_order_is_random_and_outlasts_sorting(location, drawn, tmp_path):
    orders = [
        [point.record for point in SampleFile(location, as_written(points, tmp_path, name)).points().values()]
        for name, points in {"drawn.csv": drawn, "sorted.csv": drawn.sort_values(["stratum", "row"])}.items()
    ]
    assert orders[0] == orders[1]
    strata = [row["stratum"] for row in orders[0]]
    assert sum(one != other for one, other in pairwise(strata)) > 20
    assert min(map(strata[: 3 * len(set(strata))].count, strata)) >= 2


def test_an_unfinished_sample_is_assessed_only_if_its_labels_are_a_random_part(command, location, drawn, tmp_path):
    sample = SampleFile(location, file := as_written(drawn, tmp_path))
    points = list(sample.points().items())
    for at, (pixel, point) in enumerate(points[:30]):
        sample.set_label(pixel, "unknown" if at == 29 else point.record["map"].replace("unobserved", "water"), was="")
    result = assess_sample(location, file)
    counts = [result[f"{kind}points"] for kind in ("", "unknown_", "unlabelled_", "missing_", "drawn_")]
    assert counts == [29, 1, 10, 0, 40] and result["classes"] == sample.estimate()["classes"]
    stratum = points[29][1].record["stratum"]
    pixels = Census.taken(sample.cube, sample.theme).sizes[sample.theme.strata.index(stratum)]
    tried = sum(point.record["stratum"] == stratum for _, point in points[:30])
    assert result["unknown_ha"] == pytest.approx(0.09 * pixels / tried, rel=2e-3)
    command("report", location, tmp_path / "report.html", "--sample", file)
    page = (tmp_path / "report.html").read_text()
    assert "Only 30 of 40 points" in page and "1 that could not be told" in page

    sample.set_label(points[35][0], "loss", was="")
    assert "has no reference, and 8 more" in command("assess", location, file, exits=2)
    assert "not in the random order" in " ".join(sample.estimate()["warnings"])


def test_those_who_share_a_file_never_overwrite_each_other(location, drawn, tmp_path):
    file, saved = as_written(drawn, tmp_path), {}

    def label_all(label, step):
        sample = SampleFile(location, file)
        saved[label] = [pixel for pixel in list(sample.points())[::step] if sample.set_label(pixel, label, was="")]

    threads = [threading.Thread(target=label_all, args=own) for own in (("loss", 1), ("gain", -1), ("water", 1))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    found = sorted((pixel, point.label) for pixel, point in SampleFile(location, file).points().items())
    assert found == sorted((pixel, label) for label, pixels in saved.items() for pixel in pixels)


def test_a_file_that_excel_holds_on_windows_loses_nothing(location, drawn, tmp_path, monkeypatch):
    def refuse(source, target):
        raise PermissionError(13, "Access is denied")

    sample = label_three(location, file := as_written(drawn, tmp_path))
    before, pixel = Path(file).read_bytes(), list(sample.points())[5]
    with monkeypatch.context() as windows:
        windows.setattr(os, "replace", refuse)
        with pytest.raises(InputError, match="as when Excel has it open"):
            sample.set_label(pixel, "loss", was="")
    assert Path(file).read_bytes() == before and sample.points()[pixel].label == ""
    assert sample.set_label(pixel, "loss", was="") and not list(tmp_path.glob("*.partial"))


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("a.csv", lambda points: points.drop(columns="reference"), "no column to save labels in"),
        ("a.gpkg", lambda points: points.assign(reference=np.nan), "Make it a column of text"),
        ("a.csv", lambda points: points.assign(reference="cleared"), "the reference 'cleared'"),
        ("a.csv", lambda points: points.assign(row=points["col"], col=points["row"]), "Give the cube that the sample"),
    ],
)
def test_a_sample_that_cannot_be_labelled_is_refused_at_the_start(location, drawn, tmp_path, name, edit, message):
    before = Path(file := as_written(edit(drawn), tmp_path, name)).read_bytes()
    with pytest.raises(InputError, match=message):
        SampleFile(location, file)
    assert Path(file).read_bytes() == before
