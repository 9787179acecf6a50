import csv
import json
from xml.etree import ElementTree

import pyogrio
import pytest
import shapely
from numpy import s_

from tests.analysis.alerts.watched import Watched
from tests.analysis.cubes import pixel_box, write_zones

NAME = "=1+1 <b>São & José</b>"


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A ring with a pixel at its corner, and a patch that is withdrawn."""
    cube = Watched(tmp_path_factory.mktemp("files") / "cube", title=NAME)
    cube.clear(s_[30:32, 30:32], "2020-06-01").publish()
    cube.withdraw(s_[30:32, 30:32]).clear(s_[5:10, 5:10], "2020-07-01").withdraw(s_[6:9, 6:9])
    cube.clear(s_[10, 10], "2020-07-01").publish()
    return cube


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".KML", ".csv"])
def test_each_format_holds_the_same_alerts(watched, command, tmp_path, suffix):
    zones = write_zones(tmp_path / "zones.geojson", {NAME: pixel_box(watched.grid, 0, 20, 0, 20)})
    out = tmp_path / f"alerts{suffix}"
    printed = command("alerts", watched.path, out, "--zones", zones, "--json")
    assert [alert["status"] for alert in printed["alerts"]] == ["provisional", "withdrawn"]
    if suffix == ".csv":
        rows = list(csv.DictReader(out.read_text("utf-8-sig").splitlines()))
        assert [(row["first_seen"], row["zone"]) for row in rows] == [("2020-07-01", f"'{NAME}"), ("2020-06-01", "")]
        return
    meta, _, shapes, columns = pyogrio.raw.read(out, datetime_as_string=True)
    ring = [part for part in shapely.get_parts(shapely.from_wkb(shapes[0])) if part.area]
    assert len(shapes) == 2 and sorted(len(part.interiors) for part in ring) == [0, 1]
    if suffix == ".KML":
        assert ElementTree.parse(out).find(".//{*}Data[@name='zone']/{*}value").text == NAME
    else:
        fields = dict(zip(meta["fields"], columns))
        assert list(fields["zone"]) == [NAME, None] and list(fields["last_forest"]) == ["2020-06-15", "2020-05-16"]
    if suffix != ".gpkg":
        assert shapely.union_all(ring).contains(shapely.Point(printed["alerts"][0]["lon"], printed["alerts"][0]["lat"]))


def test_no_alerts_make_an_empty_file_and_nothing_is_replaced_unasked(watched, command, tmp_path):
    for suffix in (".gpkg", ".kml", ".csv", ".geojson"):
        out = tmp_path / f"none{suffix}"
        assert "ha unseen after 2020-08-01" in command("alerts", watched.path, out, "--since", "v2")
    assert json.loads(out.read_text())["features"] == [] and pyogrio.read_info(tmp_path / "none.gpkg")["features"] == 0
    assert "--overwrite" in command("alerts", watched.path, out, exits=2)
    assert ".kml" in command("alerts", watched.path, tmp_path / "alerts.shp", exits=2)
