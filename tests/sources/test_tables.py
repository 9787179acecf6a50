import datetime as dt

import numpy as np
import pytest
import xlsxwriter
from affine import Affine

from canopycube.errors import InputError
from canopycube.sources import list_scenes
from canopycube.sources.headers import HeaderReader, read_header
from canopycube.sources.scene import Layer
from canopycube.sources.trial import try_read
from tests.sources.samples import UTM, found_by, ids, write_raster

HEADER = "file,date,sensor,path,row,bands,scale,offset"
ROW = "año.tif,2019-07-27,LC08,232,66,red nir swir1,0.0001,0"


@pytest.fixture
def table(tmp_path):
    write_raster(tmp_path / "año.tif", np.full((3, 64, 64), 2500, "int16"))

    def write(*lines, encoding="utf-8"):
        (tmp_path / "scenes.csv").write_bytes("\r\n".join(lines).encode(encoding))
        return tmp_path / "scenes.csv"

    return write


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_spreadsheets_table_gives_the_same_scene(table, encoding):
    (clean,) = list_scenes(table(HEADER, ROW)).scenes
    row = " .\\año.tif ;27/07/2019;lc08;232.0;066;Red, NIR, SWIR1;1,00E-04;"
    messy = table("My scenes;;;;;;;", "", HEADER.title().replace(",", ";"), ";;;;;;;", row, "", encoding=encoding)
    assert list_scenes(messy).scenes == list_scenes(messy.parent).scenes == [clean]
    assert clean.date == dt.date(2019, 7, 27)
    np.testing.assert_allclose(clean.load().nir, 0.25)


def test_other_sensors_without_a_path_and_with_sun_angles(table, tmp_path):
    source = table("file,date,sensor,bands,scale,sun_elevation", "año.tif,2019-07-27,SPOT5,pan - nir,0.0001,61")
    (scene,) = list_scenes(source).scenes
    assert (scene.sensor, scene.path, scene.row, scene.sun_elevation) == ("SPOT5", None, None, 61)
    assert scene.bands == {"pan": Layer(f"{tmp_path}/año.tif", 1, 1e-4), "nir": Layer(f"{tmp_path}/año.tif", 3, 1e-4)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2019-07-27", "03/04/2019", "line 2, column date: .* day or the month first"),
        ("swir1", "swir", "'swir' is not a band"),
        ("swir1", "nir", "only once"),
        (" swir1", "", "names 2 bands, but año.tif has 3"),
        ("0.0001", "10000", "column scale: '10000' is out of range"),
        ("0.0001", "1", "holds whole numbers"),
        ("0.0001", "", "column scale: it is empty"),
        ("232", "23.2", "not a whole number"),
        (",0.0001,0", f",0.0001,0\n{ROW}", "line 3 lists año.tif a second time"),
    ],
)
def test_a_wrong_cell_is_named(table, old, new, message):
    with pytest.raises(InputError, match=message):
        list_scenes(table(HEADER, ROW.replace(old, new)))


@pytest.mark.parametrize(("value", "scale"), [(0.25, "0.0001"), (2500, "1")])
def test_a_scale_that_is_doubled_or_missed_is_refused_before_a_run(table, tmp_path, value, scale):
    write_raster(tmp_path / "año.tif", np.full((3, 64, 64), value, "float32"))
    with pytest.raises(InputError, match="implausible"):
        try_read(list_scenes(table(HEADER, ROW.replace("0.0001", scale))).scenes[0])


def test_a_misspelt_column_is_not_taken_for_an_absent_one(table):
    with pytest.raises(InputError, match="'ofset'; did you mean 'offset'"):
        list_scenes(table(HEADER.replace("offset", "ofset"), ROW))


def test_each_of_many_files_gets_the_header_that_gdal_reads(tmp_path):
    shifted, reader = UTM * Affine.translation(700, -90), HeaderReader()
    places = [(UTM, 32620), (shifted, 32620), (shifted, 32621), (UTM * Affine.scale(2), 32620)]
    for number, (transform, code) in enumerate([*places, (UTM * Affine.rotation(9), 32620)]):
        file = write_raster(tmp_path / f"{number}.tif", np.ones((9 + number, 20), "int16"), transform, f"EPSG:{code}")
        assert reader.read(str(file)) == read_header(str(file))


def test_files_of_one_name_get_ids_of_their_own(table, tmp_path):
    write_raster(tmp_path / "b/año.tif", np.ones((3, 64, 64), "int16"))
    assert len(set(ids(list_scenes(table(HEADER, ROW, f"b/{ROW}"))))) == 2


def test_a_missing_file_is_damaged_only_in_a_wanted_epoch(table):
    listing = found_by(
        table(HEADER, ROW, ROW.replace("año", "gone"), ROW.replace("año", "old").replace("2019", "1999"))
    )
    assert ids(listing) == ["año"]
    assert [(item.id, item.damaged) for item in listing.passed_over] == [("gone", True)]


def test_a_workbook_with_a_path_as_windows_copies_it(table, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "scenes.xlsx", {"default_date_format": "mm/dd/yy"}) as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, HEADER.split(","))
        sheet.write_row(1, 0, [f'"{tmp_path}/año.tif"', dt.date(2019, 7, 27), "LC08", 232, 66, "red nir swir1", 1e-4])
    assert list_scenes(tmp_path / "scenes.xlsx").scenes == list_scenes(table(HEADER, ROW)).scenes
