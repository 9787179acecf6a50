import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely

from canopycube.errors import InputError
from canopycube.io import confinement
from canopycube.io.spreadsheets import read_rows
from canopycube.io.vectors import read_features


@pytest.fixture
def being_edited(tmp_path):
    """A GeoPackage that is still open, as in QGIS, after the second of its two plots was deleted and that was saved."""
    path = tmp_path / "open/plots.gpkg"
    path.parent.mkdir()
    shapes, names = shapely.to_wkb([shapely.box(0, 0, 1, 1)] * 2), np.array(["kept", "deleted"], object)
    pyogrio.raw.write(str(path), shapes, [names], ["name"], crs="EPSG:4326", geometry_type="Polygon")
    with closing(sqlite3.connect(path)) as database:
        database.executescript("PRAGMA journal_mode = WAL; DELETE FROM plots WHERE name = 'deleted';")
        yield path


def test_saved_edits_are_read_while_the_file_is_open(being_edited, tmp_path):
    (link := tmp_path / "link.gpkg").symlink_to(being_edited)
    for location in (being_edited, link, shutil.make_archive(tmp_path / "zipped", "zip", being_edited.parent)):
        assert [feature.properties for feature in read_features(str(location))] == [{"name": "kept"}]
    assert read_rows(str(being_edited), ["name"]) == [{"name": "kept"}]


def test_a_confined_process_asks_before_it_reads_the_log(being_edited, monkeypatch):
    def check(location):
        if location != str(being_edited):
            raise InputError(f"{location} is closed")

    monkeypatch.setattr(confinement, "_checks", [check])
    with pytest.raises(InputError, match="-wal is closed"):
        read_features(str(being_edited))
