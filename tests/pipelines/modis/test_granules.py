"""Finding and reading granules, and what a plan refuses."""

import datetime as dt
import json
import os

import numpy as np
import pytest
import shapely
from shapely.geometry import mapping

import canopycube
from canopycube.demo.products import write_raster
from canopycube.errors import InputError
from canopycube.geo import sinusoidal
from canopycube.io import network
from canopycube.planning.plan import make_plan
from canopycube.sources.modis import hdf
from canopycube.sources.modis.granules import REFLECTANCE, find_granules
from canopycube.sources.modis.reading import DATASETS, read_view
from canopykernels.imagery.observation import NO_DATA
from canopykernels.modis.views import UNUSABLE, land_temperature
from tests.pipelines.modis.jobs import LAND, TRAINING, YEARS, job_of
from tests.pipelines.modis.simulator import copied, write_hdf
from tests.sources.provider import Provider

WORLD, ALWAYS = shapely.box(-180, -90, 180, 90), [(dt.date(2000, 1, 1), dt.date(2030, 1, 1))]
BANDS = DATASETS["metrics"][REFLECTANCE]


def found(source, area=WORLD, spans=ALWAYS):
    return find_granules(str(source), {REFLECTANCE: BANDS}, area, spans)


def rewritten(granule, path, edit):
    datasets = {name: hdf.read_hdf(granule.hrefs["hdf"], name) for name in BANDS}
    return write_hdf(path, edit(datasets), granule.extent.top, granule.extent.left, 2)


@pytest.fixture(scope="module")
def granule(site):
    return found(site / "modis", spans=[(dt.date(2016, 8, 1), dt.date(2016, 8, 31))])[0]


def test_the_real_reflectance_sample(shared):
    (real,) = found(shared / "formats/modis")
    assert (real.name, real.date) == ("MOD09A1.A2017193.h18v04.006.2017202035302", dt.date(2017, 7, 12))
    assert real.extent.edges == (21046, 89652, 21192, 89784)
    view = read_view([real], BANDS, real.extent, zenith=True)
    assert view.bands[:, 10, 20].tolist() == [2, 261, 143, 2839, 1464, 556, 2943]
    assert np.bincount(view.quality.ravel()).tolist() == [459, 291, 4068]
    assert 0 < view.zenith.min() < view.zenith.max() < 6600


def test_the_real_temperature_sample(shared):
    file = str(next(shared.glob("formats/modis/MOD11B2*.hdf")))
    counts = land_temperature(hdf.read_hdf(file, "LST_Day_6km"), hdf.read_hdf(file, "QC_Day"))
    kelvin = 0.02 * counts[counts != NO_DATA]
    assert 3000 < len(kelvin) < 3600 and kelvin.min() > 240 and kelvin.max() == pytest.approx(275.18)


def test_saved_planetary_computer_items(shared):
    (item,) = found(shared / "formats/stac/planetary_computer/modis-09A1-061_items_page.json")
    assert item.date == dt.date(2025, 2, 26) and item.extent.edges[:2] == (10 * 4800, 35 * 4800)
    assert item.hrefs[BANDS[0]].endswith("_sur_refl_b03.tif") and item.access.endswith("/modiseuwest/modis-061-cogs")


def test_the_newest_terra_granule_is_used_whatever_the_letter_case(granule, tmp_path):
    newest = granule.name.replace(".2024", ".2025")
    for name in (f"{granule.name}.hdf", f"{newest.lower()}.HDF", f"MYD{newest[3:]}.hdf"):
        rewritten(granule, tmp_path / name, dict)
    assert [each.name for each in found(tmp_path)] == [newest]


@pytest.mark.parametrize("catalogue", ["planetary-computer", "nasa-cmr", "file", "folder"])
def test_catalogues_and_geotiffs_read_as_the_hdf_file_does(granule, tmp_path, monkeypatch, request, catalogue):
    place = sinusoidal.window_geobox(*granule.extent.edges[:2], *granule.extent.shape).zoom_to(
        granule.extent.coarsened(2).shape
    )
    files = {name: f"{granule.name}_{name}.tif" for name in BANDS}
    for name, file in files.items():
        write_raster(tmp_path / file, hdf.read_hdf(granule.hrefs["hdf"], name), place, None)
    provider = Provider(tmp_path)
    request.addfinalizer(provider.close)
    monkeypatch.setattr(network, "_tokens", {})
    for name, value in (provider.environment | {"EARTHDATA_TOKEN": "SECRET", "CANOPYCUBE_CACHE": tmp_path}).items():
        monkeypatch.setenv(name, str(value))
    collection, base = "modis-09A1-061", "." if catalogue == "file" else f"{provider.url}/signed"
    if catalogue == "nasa-cmr":
        collection, base = "MOD09A1_061", f"{provider.url}/protected"
        files = {"data3": rewritten(granule, tmp_path / f"{granule.name}.hdf", dict).name}
    item = {"type": "Feature", "id": granule.name, "collection": collection, "properties": {"datetime": None}}
    item |= {
        "geometry": mapping(sinusoidal.box_footprint(granule.extent)),
        "assets": {k: {"href": f"{base}/{v}"} for k, v in files.items()},
    }
    provider.items.append(item)
    (tmp_path / "item.json").write_text(json.dumps(item))
    (listed,) = found(
        {"file": tmp_path / "item.json", "folder": tmp_path}.get(catalogue, catalogue),
        sinusoidal.box_footprint(granule.extent),
    )
    ours, expected = (read_view([each], BANDS, granule.extent) for each in (listed, granule))
    assert (expected.quality > UNUSABLE).any()
    np.testing.assert_array_equal(ours.bands, expected.bands)
    np.testing.assert_array_equal(ours.quality, expected.quality)


def test_a_missing_band_is_named_by_the_method_that_needs_it(site, granule, tmp_path):
    file = rewritten(granule, tmp_path / f"{granule.name}.hdf", lambda d: {k: d[k] for k in d if k != "sur_refl_b05"})
    reference = TRAINING | {"source": str(file)}
    assert make_plan(job_of(site, tmp_path, "unmixing", reference, years=YEARS[:1])).modis
    with pytest.raises(InputError, match=f"{granule.name} lacks the band sur_refl_b05"):
        make_plan(job_of(site, tmp_path, "metrics", reference, years=YEARS[:1]))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda datasets: {name: (values / 1e4).astype("f4") for name, values in datasets.items()}, "rescaled"),
        (lambda datasets: datasets | {BANDS[-1]: datasets[BANDS[-1]] | 1}, "only 0 pixels in clear view"),
        (None, "corrupt"),
    ],
)
def test_granules_that_cannot_give_a_map(site, granule, client, tmp_path, edit, message):
    file = rewritten(granule, tmp_path / f"{granule.name}.hdf", edit or dict)
    if edit is None:
        os.truncate(file, 2000)
    with pytest.raises(InputError, match=message):
        canopycube.run(job_of(site, tmp_path / "cube", "unmixing", {"source": str(file)}, years=YEARS[:1]), client)


@pytest.mark.parametrize(
    ("method", "reference", "tables", "message"),
    [
        ("metrics", {}, {}, "nothing to learn from"),
        ("map", TRAINING, {}, "add method"),
        ("unmixing", {"source": "mod44b"}, {}, "finished map"),
        ("unmixing", {"source": "scenes"}, {}, "no MOD09A1 granule"),
        ("unmixing", {"source": "nowhere"}, {}, "reference.source: .* does not exist"),
        ("unmixing", {"training": "tree-cover.tif"}, {}, "set reference.year"),
        ("unmixing", TRAINING | {"year": 2005}, {}, "shows 2005, and no MOD09A1 granule"),
        ("unmixing", {"training_scenes": "scenes", "year": 2005}, {}, "has only 2016, 2019"),
        ("unmixing", {}, {"years": [2016, 2018]}, "Epoch '2018' has no MOD09A1"),
        ("unmixing", {}, {"region": [-55, -5, -54, -4]}, "touches the region"),
        ("unmixing", {}, {"grid": {"crs": 6933}}, "on the MODIS grid"),
        ("unmixing", {}, {"modis": {"endmembers": {"vegetation": [0.1] * 6, "soil": [0.2] * 6}}}, "mixture"),
    ],
)
def test_plans_that_are_refused(site, tmp_path, method, reference, tables, message):
    with pytest.raises(InputError, match=message):
        make_plan(job_of(site, tmp_path, method, reference, **tables))


def test_training_far_away_is_refused(site, tmp_path):
    write_raster(tmp_path / "far-2016.tif", np.ones((9, 9), np.uint8), LAND.grid[:9, :9].translate_pix(0, 30_000), 0)
    with pytest.raises(InputError, match="misses the region"):
        make_plan(job_of(site, tmp_path, "unmixing", {"training": str(tmp_path / "far-2016.tif")}))


def test_the_fingerprint_follows_inputs_and_settings_alone(site, tmp_path):
    def fingerprints(reference=(), **tables):
        job = job_of(site, tables.pop("output", tmp_path), "unmixing", TRAINING | dict(reference), **tables)
        return [each.fingerprint for each in make_plan(job).references.values()]

    first, source = fingerprints(), copied(site / "modis", tmp_path / "modis", "MOD09A1*")
    assert fingerprints({"source": str(source)}, output=tmp_path / "other", compute={"tile": 512}) == first
    assert not set(first) & {*fingerprints({"forest_values": [1, 2]}), *fingerprints(modis={"soil_limit": 0.5})}
    os.utime(min(source.glob(f"*.A{YEARS[1]}2*")))
    assert [old == new for old, new in zip(first, fingerprints({"source": str(source)}))] == [True, False]
