"""Searches that are whole, small and not repeated."""

import datetime as dt
import gzip
import json
import os

import pytest
import shapely
from shapely.geometry import mapping

from canopycube.errors import UnreachableError
from canopycube.job.epochs import today
from canopycube.sources.catalogue.stac import Catalogue
from tests.sources.provider import landsat_items
from tests.sources.samples import OLI, found_by, ids, oli_on, write_product

YEAR = dt.date(2019, 1, 1), dt.date(2019, 12, 31)
WORLD = shapely.box(-20, -10, 20, 10)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    (item,) = landsat_items(write_product(tmp_path_factory.mktemp("archive") / OLI), "", "http://127.0.0.1/signed")
    return item


def landsat_on(template, day, cloud=10):
    text = json.dumps(template).replace("20190727", f"{day:%Y%m%d}").replace("2019-07-27", str(day))
    item = json.loads(text)
    item["properties"]["eo:cloud_cover"] = cloud
    return item


def tile_on(day, west):
    geometry, properties = mapping(shapely.box(west, 0, west + 0.9, 1)), {"datetime": day and f"{day}T23:59:59.5Z"}
    return {"id": f"{day}-{west}", "collection": "tiles", "geometry": geometry, "properties": properties}


def without_links(page):
    return page | {"links": []}


def searched(provider, dates=YEAR, limit=100):
    items = Catalogue(f"{provider.url}/own").items(["tiles"], WORLD, dates, limit=limit)
    return sorted(item["id"] for item in items)


def test_all_of_1200_scenes_are_found_when_pages_of_100_have_no_count_and_no_next_link(serve, tmp_path):
    provider = serve(tmp_path)
    days = [dt.date(2019, 7, 1) + dt.timedelta(3 * number) for number in range(60)]
    provider.items = [tile_on(day, west) for day in reversed(days) for west in range(-10, 10)]
    provider.page_size, provider.edit_page = 100, without_links
    assert searched(provider, limit=1000) == sorted(item["id"] for item in provider.items)
    assert len(provider.items) == 1200


@pytest.mark.parametrize("day", [dt.date(2019, 7, 1), None])
@pytest.mark.parametrize("limit", [5, 100])
def test_more_than_a_page_of_one_day_or_of_no_day_is_found_by_place(serve, tmp_path, day, limit):
    provider = serve(tmp_path)
    provider.items = [tile_on(day, west) for west in range(-10, 10)]
    provider.page_size, provider.edit_page = 5, without_links
    assert len(searched(provider, day and YEAR, limit)) == 20


def test_a_link_that_is_lost_after_the_first_page_loses_nothing(serve, tmp_path):
    provider = serve(tmp_path)
    provider.items = [tile_on(dt.date(2019, 7, day), 0) for day in range(1, 12)]
    provider.edit_page = lambda page: without_links(page) if "token" in provider.queries[-1] else page
    assert len(searched(provider)) == 11


def test_a_search_that_cannot_be_shown_whole_fails(serve, tmp_path):
    provider = serve(tmp_path)
    provider.items = [tile_on(dt.date(2019, 7, 1), 0) | {"id": str(number)} for number in range(5)]
    provider.edit_page = without_links
    with pytest.raises(UnreachableError, match="items may be missing"):
        searched(provider, limit=3)


def test_a_short_last_page_needs_no_further_search(serve, tmp_path):
    provider = serve(tmp_path)
    provider.items = [tile_on(dt.date(2019, 7, day), 0) for day in range(1, 8)]
    assert (len(searched(provider)), provider.counts["search"]) == (7, 3)


def test_a_service_is_asked_only_for_what_is_read(serve, tmp_path, template):
    provider = serve(tmp_path)
    provider.items = [landsat_on(template, dt.date(2019, 7, day), cloud=30 * day) for day in (1, 2, 3)]
    whole = found_by("planetary-computer")
    assert not any("fields" in query or "query" in query for query in provider.queries)
    provider.extensions = "fields", "query"
    narrowed = found_by("planetary-computer")
    assert narrowed.scenes == whole.scenes
    assert (len(narrowed.scenes), len(whole.passed_over), narrowed.passed_over) == (2, 1, [])
    assert provider.queries[-1]["limit"] == 1000
    assert "assets.qa_pixel" in provider.queries[-1]["fields"]["include"]


def test_a_second_plan_of_past_years_does_not_search_until_a_day_has_gone(serve, tmp_path, template):
    provider, epochs = serve(tmp_path), [{"name": "2019", "start": YEAR[0], "end": YEAR[1]}]
    provider.items = [landsat_on(template, dt.date(2019, 7, 1))]
    first = found_by("planetary-computer", epochs=epochs)
    provider.items.append(landsat_on(template, dt.date(2019, 7, 17)))
    assert (found_by("planetary-computer", epochs=epochs), provider.counts["search"]) == (first, 1)
    (kept,) = (tmp_path / "cache/searches").iterdir()
    os.utime(kept, (0, kept.stat().st_mtime - 25 * 3600))
    assert len(found_by("planetary-computer", epochs=epochs).scenes) == 2
    kept.write_bytes(kept.read_bytes()[:-20])
    assert len(found_by("planetary-computer", epochs=epochs).scenes) == 2


def test_an_open_ended_job_sees_new_and_late_scenes_and_keeps_its_earlier_years(serve, tmp_path, template):
    provider, job = serve(tmp_path), {"epochs": [], "tables": {"yearly": {"first": 2018}}}
    provider.items = [landsat_on(template, dt.date(year, 7, 1)) for year in (2018, 2019)]
    found_by("planetary-computer", **job)
    provider.queries.clear()
    provider.items += [landsat_on(template, dt.date(2019, month, 1)) for month in (1, 9)]
    assert len(found_by("planetary-computer", **job).scenes) == 4
    assert min(query["datetime"] for query in provider.queries).startswith("2019")


def test_an_epoch_that_has_just_ended_is_always_searched(serve, tmp_path, template):
    provider, epochs = serve(tmp_path), [{"name": "now", "start": today() - dt.timedelta(30), "end": today()}]
    for count in (1, 2):
        provider.items.append(landsat_on(template, today() - dt.timedelta(count)))
        assert len(found_by("planetary-computer", epochs=epochs).scenes) == count


def test_no_signed_address_is_kept(serve, tmp_path, template):
    provider = serve(tmp_path)
    previewed, signed = landsat_on(template, dt.date(2019, 7, 1)), landsat_on(template, dt.date(2008, 7, 1))
    previewed["assets"]["preview"] = {"href": "http://127.0.0.1/preview.png?key=SECRET"}
    signed["assets"]["red"]["href"] += "?sig=SECRET"
    provider.items = [previewed, signed]
    assert ids(found_by(f"{provider.url}/own")) == [oli_on("20080701"), oli_on("20190701")]
    (kept,) = (tmp_path / "cache/searches").iterdir()
    assert b"SECRET" not in gzip.decompress(kept.read_bytes())
