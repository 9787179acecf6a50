import datetime as dt

import numpy as np
import pytest
import shapely
from numpy import s_

import canopycube
from canopycube.analysis import windows
from canopycube.analysis.alerts import baseline, finding
from canopycube.errors import InputError
from tests.analysis.alerts.watched import PIXEL_HA, Watched
from tests.analysis.cubes import pixel_box, write_cube
from tests.cube.stored_cube import CUBE


def told(alerts):
    return {a.id: (a.status, a.news, round(a.area_ha / PIXEL_HA)) for a in alerts.itertuples()}


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """Four versions, in which a clearing loses its first pixels, grows, and meets another."""
    cube = Watched(tmp_path_factory.mktemp("watched") / "cube")
    cube.clear(s_[10:14, 5:10], "2019-09-01").confirm(s_[10:14, 5:10], "2019-10-01")
    cube.clear(s_[10:14, 10:14], "2020-06-01").clear(s_[30:32, 30:32], "2020-06-01").publish()
    cube.withdraw(s_[30:32, 30:32]).withdraw(s_[10, 10:14]).confirm(s_[11:14, 10:14], "2020-06-17")
    cube.clear(s_[11:14, 20:24], "2020-06-17").publish()
    cube.clear(s_[14:16, 10:14], "2020-07-03").publish()
    cube.clear(s_[12, 14:20], "2020-08-10").see(s_[:30], "2020-08-10").see(s_[30:35], "2020-08-01").publish()
    return cube


@pytest.fixture(params=[1024, 22], ids=["one window", "four windows"])
def any_windows(request, monkeypatch):
    def edges(cube, dim):
        return np.r_[np.arange(0, cube.sizes[dim], request.param), cube.sizes[dim]]

    for module in (windows, finding):
        monkeypatch.setattr(module, "window_edges", edges)


def test_a_patch_keeps_its_id_from_version_to_version(watched, any_windows):
    first, second, third, fourth = (canopycube.open(watched.path, number).canopy.alerts() for number in range(1, 5))
    assert told(first) == {
        "v1-r10-c10": ("provisional", "new", 16),
        "v1-r30-c30": ("provisional", "new", 4),
        "v1-r10-c5": ("confirmed", "new", 20),
    }
    assert told(second) == {
        "v2-r11-c20": ("provisional", "new", 12),
        "v1-r10-c10": ("confirmed", "confirmed", 12),
        "v1-r30-c30": ("withdrawn", "withdrawn", 4),
    }
    assert list(second["id"]) == ["v2-r11-c20", "v1-r10-c10", "v1-r30-c30"]
    assert told(third) == {"v1-r10-c10": ("confirmed", "grown", 20)}
    assert told(fourth) == {"v1-r10-c10": ("confirmed", "grown", 38)}
    assert (third["absorbed"].item(), fourth["absorbed"].item()) == (None, "v2-r11-c20")
    alert = fourth.iloc[0]
    days = [str(alert[name].date()) for name in ("last_forest", "first_seen", "confirmed_on", "last_grown")]
    assert days == ["2020-05-16", "2020-06-01", "2020-06-17", "2020-08-10"] and alert["views"] == 3
    assert (alert[["new_ha", "confirmed_ha"]] / PIXEL_HA).tolist() == pytest.approx([6, 12], rel=1e-4)
    assert alert["geometry"].area == 38 * 900 and alert["geometry"].is_valid


def test_alerts_since_a_version_or_a_day(watched):
    alerts = canopycube.open(watched.path).canopy.alerts
    assert {status for status, _, _ in told(alerts("V1")).values()} == {"confirmed", "withdrawn"}
    assert told(alerts("10 June 2020")) == {"v1-r10-c10": ("confirmed", "confirmed", 38)}
    assert told(alerts(dt.date(2020, 5, 31))) == {"v1-r10-c10": ("confirmed", "new", 38)}
    assert len(alerts("2019-01-01")) == 2 and len(alerts("2019-01-01", min_area=2)) == 1
    assert alerts(4).empty and alerts("2020-08-10").empty and list(alerts(4)) == list(alerts(3))


def test_since_a_day_holds_what_was_seen_earlier_and_published_later(watched, monkeypatch):
    monkeypatch.setattr(baseline, "written_by", lambda repository, moment: baseline.choose_version(repository, 3))
    assert told(canopycube.open(watched.path).canopy.alerts("2020-08-12")) == {"v1-r10-c10": ("confirmed", "grown", 38)}


def test_zones_name_their_alerts_and_tell_what_was_not_seen(watched, any_windows):
    sides = {"west": (0, 40, 0, 12), "east": (0, 20, 12, 40), "south": (30, 40, 12, 28), "away": (100, 110, 0, 9)}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": pixel_box(watched.grid, *box).__geo_interface__}
        for name, box in sides.items()
    ]
    alerts = canopycube.open(watched.path).canopy.alerts("v1", features)
    assert alerts["zone"].tolist() == ["west; east", None]
    zones = {zone["zone"]: zone["unseen_percent"] for zone in alerts.attrs["zones"]}
    assert zones == {"west": pytest.approx(25), "east": 0, "south": 100, "away": None}
    assert "Zones outside the cube: 1 of 4" in alerts.attrs["warnings"][0]


def test_a_clipped_cube_gives_its_own_alerts_under_the_same_ids(watched):
    part = canopycube.open(watched.path, "v2").canopy.clip(pixel_box(watched.grid, 25, 40, 20, 40))
    (alert,) = part.canopy.alerts().itertuples()
    assert (alert.id, alert.status) == ("v1-r30-c30", "withdrawn")
    assert pixel_box(watched.grid, 30, 32, 30, 32).contains(shapely.Point(alert.lon, alert.lat))


def test_a_second_loss_is_new_and_its_withdrawal_spares_the_first(tmp_path):
    cube, place = Watched(tmp_path / "cube"), s_[5:8, 5:8]
    cube.clear(place, "2010-07-01").confirm(place, "2010-08-01").publish()
    assert told(cube.clear(place, "2020-07-01").publish().canopy.alerts()) == {"v2-r5-c5": ("provisional", "new", 9)}
    again = cube.clear(place, "2010-07-01").confirm(place, "2010-08-01").publish()
    assert told(again.canopy.alerts()) == {"v2-r5-c5": ("withdrawn", "withdrawn", 9)}


def test_a_patch_keeps_its_id_when_it_grows_over_one_that_was_withdrawn(tmp_path):
    cube = Watched(tmp_path / "cube")
    cube.clear(s_[5, 5], "2020-06-01").clear(s_[20, 20], "2019-09-01").publish()
    cube.withdraw(s_[5, 5]).clear(s_[8, 5], "2020-06-17").publish()
    cube.clear(s_[5:8, 5], "2020-07-03").withdraw(s_[20, 20]).clear(s_[20, 20], "2020-07-03")
    assert told(cube.publish().canopy.alerts()) == {
        "v2-r8-c5": ("provisional", "grown", 4),
        "v1-r20-c20": ("withdrawn", "withdrawn", 1),
        "v3-r20-c20": ("provisional", "new", 1),
    }


def test_a_clearing_that_has_crept_for_years_is_followed_back_to_its_start(tmp_path, any_windows):
    cube = Watched(tmp_path / "cube")
    for col in range(30):
        cube.clear(s_[col, col], np.datetime64("2010-01-01") + 100 * col)
    cube.publish()
    assert told(cube.clear(s_[30, 30], "2018-03-01").publish().canopy.alerts()) == {
        "v1-r0-c0": ("provisional", "grown", 31)
    }


def test_a_cube_of_the_first_release_gives_its_loss_as_alerts():
    cube = canopycube.open(CUBE)
    alerts = cube.canopy.alerts("2020-01-01")
    assert set(alerts["status"]) == {"confirmed"} and alerts["views"].isna().all()
    assert alerts["area_ha"].sum() == pytest.approx(cube.canopy.stats(by="period")["loss_ha"].iloc[-1], rel=0.01)


def test_what_cannot_be_answered_is_refused(watched, tmp_path, monkeypatch):
    cube = canopycube.open(watched.path, "v2")
    single = canopycube.open(write_cube(tmp_path / "cube", np.full((1, 4, 4), 2), (2020,)))
    refusals = {
        "later than v2": lambda: cube.canopy.alerts("v3"),
        "no version 'v9'": lambda: cube.canopy.alerts("v9"),
        "since a version, such as v2, or since a day": lambda: cube.canopy.alerts("last week"),
        "hectares from 0": lambda: cube.canopy.alerts(min_area=-1),
        "no longer the stored ones": lambda: cube.isel(x=slice(5)).canopy.alerts(),
        "two epochs or more": single.canopy.alerts,
        "over 10 pixels": cube.canopy.alerts,
    }
    monkeypatch.setattr(finding, "MAX_PIXELS", 10)
    for message, ask in refusals.items():
        with pytest.raises(InputError, match=message):
            ask()
