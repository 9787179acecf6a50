import datetime as dt
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio

from canopycube.errors import InputError
from canopycube.sources import list_scenes
from canopycube.sources.reading import SceneReader
from canopycube.sources.scene import BANDS
from canopykernels.imagery.observation import CLOUD, DOUBTFUL, FLAGS, SHADOW, VALID
from tests.sources.samples import OLI, found_by, ids, reasons, write_product
from tests.sources.sentinel import DIALECTS, Tile, forest, write_item, write_safe

TILE = Tile(forest())


def found_in(source, resolution=30, **settings):
    tables = {"sentinel2": {"source": str(source)} | settings, "grid": {"resolution": resolution}}
    return found_by(None, tables=tables)


def assert_values(scene, tile=TILE):
    loaded = scene.load()
    step = tile.reflectance.shape[1] // loaded.sizes["y"]
    for name, true in zip(BANDS, tile.reflectance):
        np.testing.assert_allclose(loaded[name], true[::step, ::step], atol=1e-6, err_msg=name)


def saved(folder, *items):
    (folder / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return folder / "items.json"


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_service_gives_the_same_reflectance_with_and_without_the_offset(serve, tmp_path, dialect):
    source = dialect if dialect == "planetary-computer" else "earth-search"
    provider = serve(tmp_path, source)
    provider.extensions = "fields", "query"
    tiles = [replace(TILE, baseline="02.13", day=dt.date(2019, 7, 10)), TILE]
    base = f"{provider.url}/{'signed' if source == dialect else 'open'}"
    provider.items = [write_item(tmp_path, tile, dialect, base) for tile in tiles]
    listing = found_in(source)
    assert (ids(listing), provider.counts["file"]) == ([tile.name for tile in tiles], 0)
    for scene in listing.scenes:
        assert (scene.place, scene.sun_azimuth, scene.sun_elevation) == ("20LMR/R053", 55, 50)
        assert_values(scene)


@pytest.mark.parametrize(("baseline", "zipped"), [("02.13", False), ("05.00", False), ("05.00", True)])
def test_a_safe_product_loads_from_its_folder_or_its_zip_file(tmp_path, baseline, zipped):
    product = write_safe(tmp_path, tile := replace(TILE, baseline=baseline), zipped)
    (scene,) = found_in(tmp_path).scenes
    assert (scene.id, scene.sun_elevation) == (tile.name, 50)
    assert_values(scene)
    assert ids(list_scenes(product if zipped else product / "MTD_MSIL2A.xml")) == [tile.name]


def test_only_the_resolution_that_is_needed_is_read(tmp_path):
    write_safe(tmp_path / "safe", TILE)
    items = saved(tmp_path, write_item(tmp_path, TILE, "collection-1", str(tmp_path)))
    for source in (tmp_path / "safe", items):
        for resolution, metres in ((30, 20), (20, 20), (10, 10)):
            with SceneReader(found_in(source, resolution).scenes[0]) as reader:
                assert reader.grid.transform.a == metres


def test_a_reprocessing_is_dropped_and_both_pieces_of_a_split_pass_are_kept(tmp_path):
    old = replace(TILE, baseline="02.13", generated="20190720T180000")
    piece, neighbour = replace(TILE, strip="143900", generated="20230101T010000"), replace(TILE, code="20LNR")
    items = [write_item(tmp_path, tile, "shifted", str(tmp_path)) for tile in (old, TILE, piece, neighbour)]
    items.append(write_item(tmp_path, TILE, "collection-1", str(tmp_path)))
    listing = found_in(saved(tmp_path, *items), best=1)
    assert ids(listing) == [TILE.name, piece.name, neighbour.name]
    assert reasons(listing) == {
        old.name: f"the same acquisition as {TILE.name}",
        TILE.name: "a second copy of this product",
    }
    assert "collection-1" in listing.scenes[0].qa.href
    assert len({scene.overpass for scene in listing.scenes}) == 1


def test_only_cloud_classes_hide_the_ground(tmp_path):
    write_safe(tmp_path, replace(TILE, classes=np.tile(np.arange(48) // 4, (48, 1))))
    with SceneReader(found_in(tmp_path).scenes[0]) as reader:
        flags = reader.read(reader.grid)[FLAGS, 0, ::4] & (VALID | CLOUD | SHADOW | DOUBTFUL)
    assert flags.tolist() == [0, 0, *[VALID] * 6, *[VALID | CLOUD] * 2, *[VALID | DOUBTFUL] * 2]


def test_bad_downloads_are_damaged_scenes_that_say_why(tmp_path):
    tiles = [replace(TILE, day=dt.date(2019, 7, day)) for day in range(1, 5)]
    lacking, cut, bare = (write_safe(tmp_path, tile) for tile in tiles[:3])
    next(lacking.rglob("*B8A*")).unlink()
    (cut / "MTD_MSIL2A.xml").write_text("<n1:Product><PRODUCT_URI>")
    (bare / "MTD_MSIL2A.xml").unlink()
    archive = write_safe(tmp_path, tiles[3], zipped=True)
    archive.write_bytes(archive.read_bytes()[:2000])
    (tmp_path / f"{TILE.name.replace('L2A', 'L1C')}.zip").touch()
    level1, *damaged = found_in(tmp_path).passed_over
    assert (level1.damaged, "Level-2A" in level1.reason) == (False, True)
    expected = "lacks B8A", "corrupt or cut short", "lacks MTD_MSIL2A.xml", "corrupt or cut short"
    assert [item.damaged and words in item.reason for item, words in zip(damaged, expected, strict=True)] == [True] * 4


def test_a_renamed_product_is_known_by_its_metadata(tmp_path):
    write_safe(tmp_path, TILE).rename(tmp_path / "julho")
    assert ids(found_in(tmp_path)) == [TILE.name]


def test_a_folder_of_two_sensors_lists_whole_and_each_table_takes_its_own(tmp_path):
    write_product(tmp_path / OLI)
    write_safe(tmp_path, TILE)
    assert ids(list_scenes(tmp_path)) == ids(found_by(tmp_path, tables={"sentinel2": {"source": str(tmp_path)}}))
    assert ids(list_scenes(tmp_path)) == [TILE.name, OLI]
    assert list(reasons(found_by(tmp_path)).values()) == ["to use Sentinel-2, name its source in [sentinel2]"]
    assert ids(found_in(tmp_path, sensors="msi")) == [TILE.name]


def test_a_catalogue_without_sentinel_2_is_refused():
    with pytest.raises(InputError, match=r"usgs has no Sentinel-2; set sentinel2\.source to planetary-computer or"):
        found_in("usgs")


def test_every_real_item_lists_with_the_offset_of_its_service(shared):
    offsets = {}
    for file in shared.glob("formats/sentinel/stac/[ep]*/*.json"):
        document = json.loads(file.read_text())
        listing, items = list_scenes(file), document.get("features", [document] * (document["type"] == "Feature"))
        assert (len(listing.scenes), listing.passed_over) == (len(items), []), file
        for scene in listing.scenes:
            assert "B8A" in scene.bands["nir"].href
            assert None not in (scene.cloud_cover, scene.sun_azimuth, scene.sun_elevation)
            offsets[file.stem] = scene.bands["red"].offset, scene.offset_witness is not None
    assert {name: offset for name, offset in offsets.items() if offset != (0, False)} == {
        "sentinel-2-l2a_items_0511": (-0.1, False),
        "sentinel-2-c1-l2a_items": (-0.1, False),
        "S2B_33TWN_20220226_0_L2A": (-0.1, True),
    }
    assert len(offsets) == 11


def test_real_safe_metadata_gives_offsets_places_and_angles(shared, tmp_path):
    samples = shared / "formats/sentinel/safe"
    bare = list_scenes(samples)
    assert (bare.scenes, ["it lacks B02" in item.reason for item in bare.passed_over].count(True)) == ([], 4)
    for product in samples.glob("*.SAFE"):
        shutil.copytree(product, tmp_path / product.name, copy_function=shutil.copyfile)
        (tmp_path / product.name).chmod(0o755)
        for band in ("B02", "B03", "B04", "B8A", "B11", "B12", "SCL"):
            (tmp_path / product.name / f"T_{band}_20m.jp2").write_text("not read")
    scenes = list_scenes(tmp_path).scenes
    assert [scene.bands["nir"].offset for scene in scenes] == [0, 0, -0.1, -0.1]
    fiji = scenes[-1]
    assert (fiji.place, round(fiji.sun_elevation, 2), round(fiji.cloud_cover)) == ("01KAB/R029", 51.58, 59)
    assert (fiji.footprint.geom_type, 1 < fiji.footprint.area < 1.3) == ("MultiPolygon", True)


def with_files(item_file, tmp_path, files, **properties):
    item = json.loads(item_file.read_text())
    item["properties"] |= properties
    item["assets"] = {key: item["assets"][key] | {"href": str(file)} for key, file in files.items()}
    return list_scenes(saved(tmp_path, item)).scenes[0]


def test_real_files_from_before_the_offset_load_as_their_counts(shared, tmp_path):
    """The sample has no blue or green file, so its red stands in for them."""
    folder = shared / "formats/sentinel/cog/S2A_29RKH_20200219_0_L2A"
    names = {"nir08": "B8A", "swir16": "B11", "swir22": "B12", "scl": "SCL"} | dict.fromkeys(BANDS[:3], "B04")
    files = {key: folder / f"{name}.tif" for key, name in names.items()}
    loaded = with_files(folder / f"{folder.name}.json", tmp_path, files).load()
    with rasterio.open(files["red"]) as red, rasterio.open(files["nir08"]) as nir:
        np.testing.assert_allclose(loaded.red, red.read(1) / 10_000, atol=1e-6)
        assert float(loaded.nir.mean()) == pytest.approx(nir.read(1).mean() / 10_000, abs=1e-4)


@pytest.mark.parametrize("flag", [True, False])
def test_the_real_sample_that_invites_a_second_offset_does_not_get_it(shared, tmp_path, flag):
    """Its item states an offset that the pixels have lost. Its red stands in for the bands that the sample lacks."""
    name, samples = "S2A_33TWL_20230818_0_L2A", shared / "formats/sentinel"
    with rasterio.open(samples / f"jp2/{name}/B04.jp2") as sample:
        counts, profile = sample.read(1), sample.profile | {"driver": "GTiff"}
    for file, values in (("red.tif", counts), ("scl.tif", np.full_like(counts, 4))):
        with rasterio.open(tmp_path / file, "w", **profile) as copy:
            copy.write(values, 1)
    files = dict.fromkeys(("blue", "green", "red", "nir08", "swir16", "swir22"), tmp_path / "red.tif")
    stated = {"earthsearch:boa_offset_applied": flag}
    scene = with_files(
        samples / f"stac/earth_search/{name}.json", tmp_path, files | {"scl": tmp_path / "scl.tif"}, **stated
    )
    np.testing.assert_allclose(scene.load().red, np.where(counts > 0, counts / 10_000, np.nan), atol=1e-6)
