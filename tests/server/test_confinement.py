"""Each job here is sound but for one place outside the roots, so only the confinement can refuse it."""

import json
import pkgutil
import shutil
from dataclasses import fields, is_dataclass
from importlib import import_module

import pytest
import shapely

from canopycube import io, sources
from canopycube.errors import InputError
from canopycube.io import confinement
from canopycube.job import Job
from canopycube.job.table import Location
from canopycube.server.library import Library
from canopycube.server.roots import Roots
from tests.server.services import Service
from tests.sources.provider import Provider, landsat_items
from tests.sources.samples import OLI, REGION, write_product

OUTSIDE = "outside the places that this service may use"


@pytest.fixture
def inside(service, tmp_path):
    (folder := service.root / tmp_path.name).mkdir()
    return folder


@pytest.fixture
def provider(tmp_path):
    """A catalogue and its files on loopback, which counts what it is asked."""
    write_product(tmp_path / "served" / OLI)
    running = Provider(tmp_path / "served")
    running.publish_landsat()
    yield running
    running.close()


def refusal(service, job, **parts):
    response = service.post_job(job, **parts)
    assert response.status_code == 422, response.text
    return response.json()["detail"]


def sample_job(job, source):
    """A job over the product of `write_product`."""
    epochs = [{"name": "all", "start": "2000-01-01", "end": "2030-01-01"}]
    return job | {"region": list(REGION), "epochs": epochs, "landsat": {"source": str(source)}}


@pytest.mark.parametrize(
    "key", ["landsat.source", "reference.source", "region", "terrain.dem", "change.labels", "output", "work"]
)
def test_no_key_may_name_a_place_outside(service, job, case, inside, provider, key):
    (inside / "link").symlink_to(case.parent)
    places = (
        case.parent / "scenes",
        "case/../../elsewhere",
        f"{service.root}-sibling/x",
        inside / "link/scenes",
        f"file://{case.parent}",
        f"/vsicurl/{provider.url}/a.tif",
        f"/vsitar/{service.root}/a.tar/b.tif",
        f"{provider.url}/a.json",
        ".canopycube-service/jobs.sqlite",
    )
    for place in places:
        assert OUTSIDE in refusal(service, job, set=[f"{key}={json.dumps(str(place))}"]), place
    assert not provider.counts


def test_a_key_that_is_added_later_is_confined_too(tmp_path):
    class LaterJob(Job):
        masks: list[Location]

    epochs = [{"name": "a", "start": "2020-01-01", "end": "2020-02-01"}]
    job = LaterJob(region=REGION, epochs=epochs, output=tmp_path / "cube", masks=[tmp_path.parent / "mask.tif"])
    with pytest.raises(InputError, match=f"masks: .*{OUTSIDE}"):
        Roots([str(tmp_path)], [], tmp_path / "state", tmp_path / "state/regions").check_job(job)


def test_every_record_of_a_file_for_a_worker_asks_for_permission(monkeypatch):
    """Workers are not confined, so a new kind of input must be checked when the plan records it."""
    names = [found.name for top in (io, sources) for found in pkgutil.walk_packages(top.__path__, f"{top.__name__}.")]
    public = [value for name in names for key, value in vars(import_module(name)).items() if key[0] != "_"]
    kinds = {kind for kind in public if isinstance(kind, type) and is_dataclass(kind)}
    holders = [(kind, field.name) for kind in kinds for field in fields(kind) if field.name in ("href", "hrefs")]
    asked = []
    monkeypatch.setattr(confinement, "_checks", [asked.append])
    for kind, name in holders:
        href = f"/{kind.__name__}"
        kind(**{field.name: None for field in fields(kind)} | {name: href if name == "href" else {"band": href}})
    assert {"/File", "/Layer", "/Tile"} <= set(asked) == {f"/{kind.__name__}" for kind, _ in holders}


def test_a_url_root_holds_only_what_is_under_it(tmp_path):
    roots = Roots(["s3://bucket/team", "https://data.test/open/"], [], tmp_path, tmp_path)
    assert all(map(roots.holds, ["s3://bucket/team/a.tif", "https://data.test/open/a..b.tif?sig=../x"]))
    escapes = ["s3://bucket/team-b/a", "s3://bucket/team/../b", "s3://bucket/team?/a", "s3://bucket/team/a::file:///b"]
    escapes += ["https://data.test/open/%2e%2e/b", "https://data.test/open/..\\b", "https://data.test/open/.\t./b"]
    escapes += ["https://data.test.other.test/open/a", "https://data.test@other.test/open/a", "http://data.test/open/a"]
    assert [place for place in escapes if roots.holds(place)] == []


def test_nothing_is_written_beside_a_root_or_through_a_link(service, job, inside, tmp_path):
    assert "is a root itself" in refusal(service, job | {"output": ".", "work": "work"})
    (inside / "cube.work/done").mkdir(parents=True)
    (inside / "cube.work/done/model").symlink_to(tmp_path)
    assert OUTSIDE in refusal(service, job | {"output": str(inside / "cube")})


def test_a_projection_cannot_name_a_file(service, job, tmp_path):
    assert "must be a code" in refusal(service, job | {"grid": {"crs": f"+init={tmp_path}/file:1"}})
    region = shapely.box(*job["region"]).__geo_interface__ | {"crs": {"properties": {"name": f"+init={tmp_path}/f:1"}}}
    assert "must be a code" in refusal(service, job, region=region)


@pytest.mark.parametrize("linked", ["*", "*/*_B4.TIF"])
def test_links_within_a_folder_of_scenes(service, job, case, inside, linked):
    shutil.copytree(case.parent / "scenes", inside / "scenes")
    entry = next((inside / "scenes").glob(linked))
    entry.rename(inside / "moved")
    entry.symlink_to(case.parent / entry.relative_to(inside))
    assert OUTSIDE in refusal(service, job | {"landsat": {"source": str(inside / "scenes")}})

    entry.unlink()
    entry.symlink_to(inside / "moved")
    assert service.post_job(job | {"landsat": {"source": str(inside / "scenes")}}, "/plans").status_code == 200


def test_paths_within_a_table_of_scenes(service, job, case, inside, provider):
    band = next(case.parent.glob("scenes/*/*_B4.TIF"))
    for file in (
        band,
        f"../../../{band.relative_to(service.root.parents[1])}",
        f"{provider.url}/a.tif",
        f"/vsizip/{band}",
    ):
        (inside / "scenes.csv").write_text(f"file,date,sensor,bands,scale\n{file},2016-07-05,LC08,red,0.0001\n")
        assert OUTSIDE in refusal(service, job | {"landsat": {"source": str(inside)}}), file
    assert not provider.counts


def test_a_companion_of_a_shapefile(service, job, inside, case):
    (inside / "region.shp").write_bytes(b"\0\0\x27\x0a")
    (inside / "region.prj").symlink_to(case)
    assert OUTSIDE in refusal(service, job | {"region": str(inside / "region.shp")})


def test_a_virtual_file_is_not_followed(service, job, inside, provider):
    source = f"/vsicurl/{provider.url}/open/{OLI}/{OLI}_SR_B4.TIF"
    (inside / "cover.tif").write_text(
        '<VRTDataset rasterXSize="64" rasterYSize="64"><SRS>EPSG:4326</SRS><GeoTransform>-65,.1,0,-6,0,-.1'
        f'</GeoTransform><VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>{source}'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    layer = f'<OGRVRTLayer name="a"><SrcDataSource>{source}</SrcDataSource></OGRVRTLayer>'
    vectors = f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>"
    (inside / "region.geojson").write_text(vectors)
    assert "not a GeoTIFF" in refusal(service, job | {"reference": {"source": str(inside / "cover.tif")}})
    assert "not a known vector format" in refusal(service, job | {"region": str(inside / "region.geojson")})
    assert service.http.post("/regions", content=vectors).status_code == 422
    assert not provider.counts


def test_links_within_a_saved_catalogue(service, job, inside, provider):
    documents = [
        *(
            landsat_items(provider.folder / OLI, "planetary-computer", base)[0]
            for base in (provider.folder, provider.url)
        ),
        {"type": "Catalog", "links": [{"rel": "child", "href": f"{provider.url}/child"}]},
    ]
    for document in documents:
        (inside / "catalogue.json").write_text(json.dumps(document))
        assert OUTSIDE in refusal(service, sample_job(job, inside / "catalogue.json"))
    assert not provider.counts


def test_a_listed_catalogue_is_read_but_its_links_are_still_confined(own_root, job, provider):
    options = ["--catalogue", "planetary-computer", "--root", own_root, "--root", f"{provider.url}/signed"]
    with Service(own_root, *options, environment=provider.environment) as service:
        assert "--catalogue usgs" in refusal(service, sample_job(job, "usgs"))
        assert not provider.counts
        job = sample_job(job, "planetary-computer") | {"reference": {"source": "cover.tif"}}
        shutil.copy(provider.folder / OLI / f"{OLI}_QA_PIXEL.TIF", own_root / "cover.tif")
        plan = service.post_job(job, "/plans")
        assert plan.status_code == 200, plan.text
        assert plan.json()["epochs"][0]["scenes"] == [OLI]

        provider.publish_map("nasadem", "elevation", "dem.tif", 2000, (-70, -12, -55, 0), area="elsewhere")
        assert OUTSIDE in refusal(service, job | {"terrain": {"dem": "nasadem"}})
        provider.edit_page = lambda page: page | {"links": [{"rel": "next", "href": f"{provider.url}/elsewhere/a"}]}
        assert OUTSIDE in refusal(service, job)
        assert provider.counts["file"] == 0


def test_cubes_and_job_files_behind_a_link_are_not_offered(own_root, case, case_cube):
    shutil.copytree(case_cube, own_root / "mine")
    (own_root / "theirs").symlink_to(case_cube)
    (own_root / "theirs.toml").symlink_to(case)
    library = Library(lambda: [str(own_root / "theirs")], Roots([str(own_root)], [], own_root / "s", own_root / "s"))
    assert list(library.cubes().values()) == [str(own_root / "mine")]
    assert [found["file"] for found in library.job_files()] == [str(own_root / "case/job.toml")]
