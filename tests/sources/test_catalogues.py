import json
import pickle

import numpy as np
import pytest
import xarray as xr
from affine import Affine

from canopycube.errors import InputError, UnreachableError
from canopycube.io import network
from canopycube.planning.estimates import describe
from canopycube.planning.plan import make_plan
from canopycube.sources import list_scenes
from canopycube.sources.catalogue import stac
from canopycube.sources.trial import try_read
from tests.sources.provider import DIALECTS, landsat_items
from tests.sources.samples import OLI, TM, found_by, ids, make_job, oli_on, reasons, write_product, write_raster

NAMES = [TM, *(oli_on(f"201907{day:02}") for day in range(1, 8))]
WORLD = Affine(10, 0, -180, 0, -10, 90)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    for number, name in enumerate(NAMES):
        write_product(folder / name, name, cloud=70 - number)
    return folder


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_gives_the_scenes_on_disk_through_faults(serve, archive, dialect):
    provider = serve(archive, dialect)
    provider.overlap = 1
    provider.fault = lambda kind, count: 503 if count % 5 == 1 else None
    listing, on_disk = found_by(dialect, requester_pays=True), found_by(archive)
    assert ids(listing) == NAMES
    assert listing.passed_over == []
    for scene, local in list(zip(listing.scenes, on_disk.scenes))[:2]:
        assert (scene.cloud_cover, scene.sun_azimuth, scene.planck) == (local.cloud_cover, 55, local.planck)
        assert scene.footprint.covers(local.footprint)
        xr.testing.assert_identical(scene.load(), local.load())
    assert b"SECRET" not in pickle.dumps(listing)


def test_any_api_is_searched_by_get_if_it_has_no_post(serve, archive):
    provider = serve(archive)
    provider.search_method = "GET"
    listing = found_by(f"{provider.url}/own")
    assert ids(listing) == NAMES
    assert {scene.access for scene in listing.scenes} == {""}


def test_the_address_of_a_collection_searches_that_collection(serve, archive, tmp_path):
    provider = serve(tmp_path)
    provider.items = [item | {"collection": "mine"} for item in landsat_items(archive / TM, "", f"{provider.url}/open")]
    links = [{"rel": "root", "href": "../own"}, {"rel": "items", "href": "mine/items"}]
    (tmp_path / "mine").write_text(json.dumps({"type": "Collection", "id": "mine", "links": links}))
    assert (
        ids(found_by(f"{provider.url}/open/mine")) == ids(found_by(f"{provider.url}/own", collections="mine")) == [TM]
    )


def test_a_search_that_stops_short_of_its_count_fails(serve, archive):
    serve(archive, "earth-search").edit_page = lambda page: page | {"links": []}
    with pytest.raises(UnreachableError, match="matched 7 items but gave 3"):
        found_by("earth-search")


def test_a_search_goes_on_past_an_empty_page(serve, archive):
    provider = serve(archive)
    provider.edit_page = lambda page: page | {"features": [i for i in page["features"] if i["id"][17:25] > "20190703"]}
    assert ids(found_by("planetary-computer")) == NAMES[4:]


def test_pages_that_go_round_in_a_circle_fail(serve, archive):
    def circle(page):
        for link in page["links"]:
            link["body"]["token"] = 3
        return page

    serve(archive).edit_page = circle
    with pytest.raises(UnreachableError, match="same page"):
        found_by("planetary-computer")


@pytest.mark.parametrize(("status", "error"), [(503, UnreachableError), (404, InputError)])
def test_a_search_that_never_answers_is_an_error_not_an_empty_list(serve, archive, status, error):
    serve(archive).fault = lambda kind, count: status if kind == "search" else None
    with pytest.raises(error, match=f"HTTP {status}"):
        found_by("planetary-computer")


def test_a_catalogue_keeps_tier_1_under_80_percent_cloud_and_the_newest_processing(serve, tmp_path):
    old, loose, cloudy = oli_on("20190727", "20190801"), oli_on("20190601", tier="T2"), oli_on("20190617")
    for name in (OLI, old, loose, cloudy):
        write_product(tmp_path / name, name, cloud=81 if name == cloudy else 5)
    serve(tmp_path, "usgs")
    listing = found_by("usgs")
    assert ids(listing) == [OLI]
    assert reasons(listing) == {
        old: f"the same acquisition as {OLI}",
        loose: "tier T2 is not in landsat.tiers",
        cloudy: "its cloud cover is over 80 % (landsat.max_cloud)",
    }
    assert ids(found_by("usgs", tiers=["t1", "T2"], max_cloud=100)) == [loose, cloudy, OLI]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"months": [8]}, [TM]),
        ({"sensors": "oli"}, NAMES[1:]),
        ({"sensors": ["LT05"]}, [TM]),
        ({"max_cloud": 64}, NAMES[-2:]),
        ({"best": 2}, [TM, *NAMES[-2:]]),
        ({"region": [-60, -9, -59, -8]}, []),
    ],
)
def test_filters_mean_the_same_for_a_catalogue_and_a_folder(serve, archive, settings, expected):
    serve(archive)
    assert ids(found_by("planetary-computer", **settings)) == ids(found_by(archive, **settings)) == expected


@pytest.mark.parametrize("dialect", ["earth-search", "usgs"])
def test_a_bucket_that_charges_is_not_touched_without_consent(serve, archive, dialect):
    provider = serve(archive, dialect)
    with pytest.raises(InputError, match="requester_pays = true"):
        try_read(found_by(dialect).scenes[0])
    assert provider.counts["file"] == 0


def test_an_item_without_its_quality_band_is_damaged(serve, archive):
    del serve(archive).items[0]["assets"]["qa_pixel"]
    (passed,) = found_by("planetary-computer").passed_over
    assert (passed.id, passed.damaged) == (NAMES[1], True)
    assert passed.reason.startswith("it lacks its quality band QA_PIXEL")


def test_a_footprint_that_runs_past_the_antimeridian_is_found_from_the_other_side(serve, tmp_path):
    write_product(tmp_path / OLI, crs="EPSG:32660", transform=Affine(1000, 0, 790_000, 0, -1000, -1_850_000))
    serve(tmp_path)
    region = [-179.9, -17, -179.8, -16.9]
    assert ids(found_by("planetary-computer", region=region)) == ids(found_by(tmp_path, region=region)) == [OLI]


@pytest.mark.parametrize("projection", [{"proj:code": "EPSG:32720"}, {"proj:epsg": 3271}, {"proj:wkt2": None}])
def test_the_coordinate_system_comes_from_the_file_whatever_the_item_says(tmp_path, archive, projection):
    (item,) = landsat_items(archive / TM, "", str(archive))
    item["properties"] |= projection
    (tmp_path / "item.json").write_text(json.dumps(item))
    assert list_scenes(tmp_path / "item.json").scenes[0].load().odc.crs.epsg == 32620


def test_static_catalogues_and_saved_collections(tmp_path, archive, monkeypatch):
    (tmp_path / "data").symlink_to(archive)
    (tmp_path / "items").mkdir()
    items = [item for name in NAMES for item in landsat_items(archive / name, "", "../data")]
    for item in items:
        (tmp_path / "items" / f"{item['id']}.json").write_text(json.dumps(item))
    links = [{"rel": "item", "href": f"./{item['id']}.json"} for item in items]
    back = {"rel": "child", "href": "../catalog.json"}
    (tmp_path / "items/collection.json").write_text(json.dumps({"type": "Collection", "links": [*links, back]}))
    (tmp_path / "catalog.json").write_text(json.dumps({"links": [{"rel": "child", "href": "items/collection.json"}]}))
    (tmp_path / "items/all.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    listings = [found_by(tmp_path / source) for source in ("catalog.json", "items", "items/all.json")]
    monkeypatch.setattr(stac, "_STREAM_FROM_BYTES", 0)
    for listing in (*listings, found_by(tmp_path / "items/all.json")):
        assert ids(listing) == NAMES
        assert np.isfinite(listing.scenes[0].load().red).all()


def test_azure_files_are_signed_for_their_own_container():
    access = network.signing_access("https://landsateuwest.blob.core.windows.net/landsat-c2/level-2/a.TIF", "any")
    assert access.endswith("planetary-computer-token/landsateuwest/landsat-c2")


def test_every_sample_item_of_tm_etm_or_oli_plans(shared, tmp_path):
    world = write_raster(tmp_path / "cover.tif", np.full((18, 36), 80, "uint8"), WORLD, "EPSG:4326")
    count, tables = 0, {"reference": {"source": str(world)}}
    for file in [*shared.glob("formats/stac/*/*.json"), *shared.glob("formats/landsat/*/*/*_stac.json")]:
        document = json.loads(file.read_text())
        for item in document.get("features", [document] if "assets" in document and "geometry" in document else []):
            if item["id"].startswith(("LC0", "LE0", "LT0")) and "ST_stac" not in file.name:
                point, day = stac.item_footprint(item).representative_point(), item["properties"]["datetime"][:10]
                box, epoch = point.buffer(0.01).bounds, {"name": "one", "start": day, "end": day}
                plan = describe(make_plan(make_job(file, box, [epoch], tables, tiers=["T1", "T2"], max_cloud=100)))
                assert item["id"][:25] in [name[:25] for name in plan["epochs"][0]["scenes"]], file
                assert 20e6 < plan["bytes_read"] / len(plan["epochs"][0]["scenes"]) < 200e6, file
                count += 1
    assert count >= 20


def test_the_next_clearest_replaces_a_damaged_scene(archive, tmp_path):
    world = write_raster(tmp_path / "cover.tif", np.full((18, 36), 80, "uint8"), WORLD, "EPSG:4326")
    plan = make_plan(make_job(archive, tables={"reference": {"source": str(world)}}, best=2, skip_budget=0.5))
    plan = plan.without({NAMES[-1]: "corrupt"}).without({NAMES[-3]: "corrupt"})
    assert [scene.id for scene in plan.scenes["2019"]] == [NAMES[-4], NAMES[-2]]
    assert sorted(plan.passed_over) == NAMES[1:-4]


def test_an_incomplete_item_is_damage_only_if_it_would_have_been_used(archive, tmp_path):
    items = [item for name in NAMES[1:] for item in landsat_items(archive / name, "", str(archive))]
    for item in (items[0], items[-1]):
        del item["assets"]["red"]
    (tmp_path / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    listing = found_by(tmp_path / "items.json", best=2)
    assert ids(listing) == NAMES[-3:-1]
    assert [item.id for item in listing.passed_over if item.damaged] == NAMES[-1:]
