"""`best`, `exclude`, and jobs that run up to the newest scene."""

import datetime as dt
import json

import numpy as np
import pytest
from affine import Affine

from canopycube.errors import InputError
from canopycube.job import parse_job
from canopycube.planning.plan import make_plan
from tests.sources.provider import landsat_items
from tests.sources.samples import OLI, TM, found_by, ids, make_job, reasons, write_product, write_raster

EPOCH = [{"name": "2022", "start": "2022-01-01", "end": "2022-12-31"}]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    write_raster(folder / "cover.tif", np.full((18, 36), 80, "uint8"), Affine(10, 0, -180, 0, -10, 90), "EPSG:4326")
    for name in (OLI, TM):
        write_product(folder / name, name)
    return folder


@pytest.fixture
def publish(serve, archive, tmp_path):
    """Add a scene to Planetary Computer, and return its id."""
    provider = serve(tmp_path)

    def add(day, cloud=10, sensor="LC09", sun=55, lacks=None):
        like = OLI if sensor[1] == "C" else TM
        name = f"{sensor}_L2SP_232066_{day.replace('-', '')}_20240101_02_T1"
        (item,) = json.loads(json.dumps(landsat_items(archive / like, "", provider.url)).replace(like, name))
        item["properties"] |= {"datetime": f"{day}T14:00:00Z", "eo:cloud_cover": cloud, "view:sun_elevation": sun}
        item["assets"].pop(lacks, None)
        provider.items.append(item | {"id": name})
        return name

    return add


def plan_of(archive, epochs=(), yearly=None, **landsat):
    tables = {"reference": {"source": str(archive / "cover.tif")}} | ({"yearly": yearly} if yearly else {})
    return make_plan(make_job("planetary-computer", epochs=list(epochs), tables=tables, **landsat))


def dates_of(plan):
    return [(epoch.name, str(epoch.end)) for epoch in plan.job.epochs]


def test_striped_scenes_under_a_low_sun_do_not_displace_whole_ones(publish):
    striped = [publish(f"2022-0{month}-05", cloud=0, sensor="LE07", sun=30) for month in (6, 7, 8)]
    whole = [publish(f"2022-0{month}-13", cloud=15) for month in (6, 8)]
    publish("2022-07-13", cloud=75)
    assert ids(found_by("planetary-computer", epochs=EPOCH, best=2)) == whole
    assert set(ids(found_by("planetary-computer", epochs=EPOCH, best=5))) == {*striped, *whole}


def test_the_best_are_spread_over_the_epoch(publish):
    july = [publish(f"2022-07-{day:02}", cloud=day / 10) for day in (1, 9, 17)]
    ends = [publish(day, cloud=20) for day in ("2022-02-01", "2022-11-20")]
    assert ids(found_by("planetary-computer", epochs=EPOCH, best=3)) == [ends[0], july[0], ends[1]]


def test_an_excluded_scene_is_neither_used_nor_counted_as_damaged(publish):
    kept, bad, broken = publish("2022-07-01"), publish("2022-07-06"), publish("2022-07-17", lacks="red")
    listing = found_by("planetary-computer", epochs=EPOCH, exclude=["lc09_l2sp_232066_20220706*", broken])
    assert ids(listing) == [kept]
    assert reasons(listing)[bad] == "it matches lc09_l2sp_232066_20220706* in landsat.exclude"
    assert [item.damaged for item in listing.passed_over] == [False, False]


def test_years_without_a_last_run_up_to_the_newest_scene(publish, archive):
    for day in ("2020-07-01", "2021-07-01", "2021-08-02"):
        publish(day)
    yearly = {"first": 2020, "season": ["06-01", "10-31"]}
    assert dates_of(plan_of(archive, yearly=yearly)) == [("2020", "2020-10-31"), ("2021", "2021-08-02")]
    publish("2022-05-01")
    publish("2022-06-05", cloud=95)
    assert dates_of(plan_of(archive, yearly=yearly))[-1] == ("2021", "2021-08-02")
    newest = publish("2022-06-21")
    plan = plan_of(archive, yearly=yearly)
    assert dates_of(plan)[1:] == [("2021", "2021-10-31"), ("2022", "2022-06-21")]
    shorter = plan.without({newest: "corrupt"})
    assert list(shorter.scenes) == list(shorter.references) == ["2020", "2021"]


@pytest.mark.parametrize("best", [None, 2])
def test_the_recorded_job_gives_the_same_scenes_after_newer_ones_have_come(publish, archive, best):
    for day, cloud in (("2021-07-01", 0), ("2022-02-01", 30), ("2022-03-01", 0), ("2022-04-01", 9), ("2022-05-01", 70)):
        publish(day, cloud)
    epochs = [{"name": "before", "start": "2021-01-01", "end": "2021-12-31"}, {"name": "since", "start": "2022-01-01"}]
    plan = plan_of(archive, epochs, best=best)
    assert dates_of(plan)[-1] == ("since", "2022-05-01")
    publish("2022-09-01", 0)
    again = make_plan(parse_job(plan.job.recorded(), "."))
    assert (again.job, again.scenes) == (plan.job, plan.scenes)
    assert dates_of(plan_of(archive, epochs, best=best))[-1] == ("since", "2022-09-01")


def test_an_open_epoch_without_a_scene_is_an_error(publish, archive):
    publish("2022-07-01")
    with pytest.raises(InputError, match="Epoch '2023' has no scenes"):
        plan_of(archive, EPOCH, {"first": 2023})


@pytest.mark.parametrize("tables", [{"yearly": {"first": 2020}}, {"epochs": [{"name": "a", "start": "2020-01-01"}]}])
def test_a_job_that_has_not_run_stays_open_when_it_is_written_out(tables):
    job = make_job(".", epochs=[], tables=tables)
    assert parse_job(job.recorded(), ".").is_open_ended
    assert not job.until(dt.date(2021, 3, 1)).is_open_ended


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"epochs": [{"name": "a", "start": "2019-01-01"}, *EPOCH]}, "'a' has no end, which only the last"),
        ({"epochs": [{"name": "a", "start": "2079-01-01"}]}, "starts after today"),
        ({"yearly": {"first": 2079}}, "has not begun"),
    ],
)
def test_an_open_end_that_makes_no_sense_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        make_job(".", epochs=[], tables=tables)
