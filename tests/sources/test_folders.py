import datetime as dt
import io
import json
import math
import re
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

import canopycube
from canopycube.errors import InputError
from canopycube.io import files
from canopycube.io.rasters import gdal_options
from canopycube.sources import list_scenes
from canopycube.sources.landsat.mtl import parse_mtl
from canopycube.sources.scene import BANDS
from tests.sources.samples import OLI, TM, found_by, ids, mtl_text, oli_on, reasons, write_product, write_raster


def pack(folder, archive):
    archive.parent.mkdir(exist_ok=True)
    with tarfile.open(archive, "w:gz" if archive.suffix == ".gz" else "w") as file:
        for member in sorted(folder.iterdir()):
            file.add(member, f"./{member.name}")
    return archive


def counts_of(layer):
    with rasterio.Env(**gdal_options()), rasterio.open(layer.href) as file:
        return file.read(1).astype(float)


def test_every_layout_of_a_download_loads_alike(tmp_path):
    flat = write_product(tmp_path / "flat")
    shutil.copytree(flat, tmp_path / "nested/2019/São Félix #1")
    for folder in ("lower", "split/SR", "split/ST"):
        (tmp_path / folder).mkdir(parents=True)
    for file in flat.iterdir():
        shutil.copy(file, tmp_path / "lower" / file.name.lower())
        shutil.copy(file, tmp_path / "split" / ("ST" if "_ST_" in file.name else "SR"))
    archives = [pack(flat, tmp_path / "tar" / f"{OLI}.TAR").parent, pack(flat, tmp_path / "gz" / "order.tar.gz")]
    (scene,) = canopycube.scenes(flat)
    assert (scene.id, scene.sensor, scene.path, scene.row, scene.date) == (OLI, "LC08", 232, 66, dt.date(2019, 7, 27))
    expected = scene.load()
    np.testing.assert_allclose(expected.red, counts_of(scene.bands["red"]) * 2.75e-5 - 0.2, atol=1e-6)
    assert 0.13 <= expected.red.min() < expected.red.max() < 0.155
    for source in (tmp_path / "nested", tmp_path / "lower", tmp_path / "split", flat / f"{OLI}_MTL.txt", *archives):
        (other,) = canopycube.scenes(source)
        xr.testing.assert_identical(other.load(), expected)
    assert [file.name for file in (tmp_path / "gz").iterdir()] == ["order.tar.gz"]
    assert ids(list_scenes(tmp_path)) == [OLI]


def test_level_2_scales_are_not_those_of_the_level_1_parent_in_any_mtl_format(tmp_path):
    write_product(tmp_path)
    groups = {
        "LEVEL1_RADIOMETRIC_RESCALING": {"REFLECTANCE_MULT_BAND_4": "2e-05", "REFLECTANCE_ADD_BAND_4": "-0.1"},
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": {"REFLECTANCE_MULT_BAND_4": "3e-05", "REFLECTANCE_ADD_BAND_4": "-0.3"},
    }
    xml = "".join(f"<{g}>{''.join(f'<{k}>{v}</{k}>' for k, v in keys.items())}</{g}>" for g, keys in groups.items())
    forms = {"txt": mtl_text(groups), "json": json.dumps({"ROOT": groups}), "xml": f"<ROOT>{xml}</ROOT>"}
    for suffix, text in forms.items():
        (mtl := tmp_path / f"{OLI}_MTL.{suffix}").write_text(text)
        red = list_scenes(tmp_path).scenes[0].bands["red"]
        assert (red.scale, red.offset) == (3e-5, -0.3)
        mtl.unlink()


@pytest.mark.parametrize(
    ("name", "quality", "thermal"),
    [
        ("LE07_L1TP_232066_20080826_20200901_02_T1", "QA_PIXEL", "6_VCID_1"),
        ("LT05_L1TP_232066_20080810_20161029_01_T1", "BQA", "6"),
        ("LT52320662008223CUB00", None, "6"),
    ],
)
def test_level_1_becomes_reflectance_and_brightness_temperature(tmp_path, name, quality, thermal):
    for band in (1, 2, 3, 4, 5, 7, thermal):
        write_raster(tmp_path / f"{name}_B{band}.TIF", np.array([[0, 100], [100, 100]], "uint8"))
    values = {"SUN_ELEVATION": 30, f"RADIANCE_MULT_BAND_{thermal}": 0.08, f"RADIANCE_ADD_BAND_{thermal}": 1}
    for band in (1, 2, 3, 4, 5, 7):
        values |= {f"RADIANCE_MULT_BAND_{band}": 0.05, f"RADIANCE_ADD_BAND_{band}": -1}
        values |= {f"REFLECTANCE_MULT_BAND_{band}": 0.002, f"REFLECTANCE_ADD_BAND_{band}": -0.01} if quality else {}
    if quality:
        write_raster(tmp_path / f"{name}_{quality}.TIF", np.full((2, 2), 672 if quality == "BQA" else 5440, "uint16"))
    assert "MTL" in list_scenes(tmp_path).passed_over[0].reason
    (tmp_path / f"{name}_MTL.txt").write_text(mtl_text({"ALL": values}, "L1_METADATA_FILE") + "\0" * 9)
    loaded = list_scenes(tmp_path).scenes[0].load()
    k1, k2 = (666.09, 1282.71) if name[1] == "E" else (607.76, 1260.56)
    assert np.isnan(loaded.nir[0, 0])
    assert loaded.nir[1, 1] == pytest.approx(0.38 if quality else math.pi * 4 * 1.0136**2 / 1031 / 0.5, rel=1e-3)
    assert loaded.temperature[1, 1] == pytest.approx(k2 / math.log(k1 / 9 + 1), abs=0.01)


def test_a_product_without_thermal_or_mtl_is_complete(tmp_path):
    name = OLI.replace("L2SP", "L2SR")
    (write_product(tmp_path, name) / f"{name}_MTL.txt").unlink()
    (scene,) = list_scenes(tmp_path).scenes
    assert (scene.thermal, scene.cloud_cover, tuple(scene.bands)) == (None, None, BANDS)


@pytest.mark.parametrize(
    ("ending", "content", "reason"),
    [
        ("QA_PIXEL.TIF", None, "lacks its quality band"),
        ("SR_B5.TIF", None, r"lacks SR_B5 \(nir\)"),
        ("SR_B6.TIF", b"", "SR_B6.TIF is empty"),
        ("SR_B2.TIF", b"<html>Log in</html>", "SR_B2.TIF is corrupt"),
        ("MTL.txt", b"GROUP = LANDSAT_METADATA_FILE\n  GROUP = IMA", "cut short"),
    ],
)
def test_an_incomplete_scene_is_dropped_alone_and_only_counts_if_wanted(tmp_path, ending, content, reason):
    write_product(tmp_path, TM)
    file = write_product(tmp_path) / f"{OLI}_{ending}"
    file.unlink() if content is None else file.write_bytes(content)
    listing = found_by(tmp_path)
    (passed,) = listing.passed_over
    assert (ids(listing), passed.id, passed.damaged) == ([TM], OLI, True)
    assert re.search(reason, passed.reason)
    assert not any(item.damaged for item in found_by(tmp_path, sensors="TM").passed_over)
    assert found_by(tmp_path, region=[10, 0, 11, 1]).passed_over == []


def test_one_product_of_an_acquisition_is_kept_by_tier_then_date_and_soundness(tmp_path):
    older, loose, broken = (
        oli_on("20190727", "20190801"),
        oli_on("20190727", "20230101", "T2"),
        oli_on("20190727", "20240101"),
    )
    for name in (older, OLI, loose, broken):
        write_product(tmp_path, name)
    (tmp_path / f"{broken}_SR_B3.TIF").unlink()
    listing = found_by(tmp_path)
    assert ids(listing) == [OLI]
    assert reasons(listing) == dict.fromkeys((older, loose, broken), f"the same acquisition as {OLI}")


def test_northern_and_southern_zones_give_one_footprint(tmp_path):
    write_product(tmp_path, TM)
    write_product(tmp_path, crs="EPSG:32720", transform=Affine(30, 0, 400_005, 0, -30, 9_049_975))
    north, south = found_by(tmp_path).scenes
    assert north.footprint.hausdorff_distance(south.footprint) < 1e-9


def test_the_fingerprint_follows_a_replaced_file_and_not_a_move(tmp_path):
    before = list_scenes(write_product(tmp_path / "a")).scenes[0].fingerprint
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert list_scenes(moved).scenes[0].fingerprint == before
    write_raster(moved / f"{OLI}_QA_PIXEL.TIF", np.ones((64, 64), "uint16"))
    assert list_scenes(moved).scenes[0].fingerprint != before


@pytest.mark.parametrize("suffix", [".tar", ".tar.gz"])
def test_an_archive_that_is_cut_short_is_damaged(tmp_path, suffix):
    archive = pack(write_product(tmp_path / "files"), tmp_path / "in" / f"{OLI}{suffix}")
    archive.write_bytes(archive.read_bytes()[: archive.stat().st_size // 2])
    (passed,) = found_by(archive.parent).passed_over
    assert (passed.id, passed.damaged) == (OLI, True)
    assert "download it again" in passed.reason


@pytest.mark.parametrize(("member", "kind"), [("../out.TIF", tarfile.REGTYPE), (f"{OLI}_SR_B4.TIF", tarfile.SYMTYPE)])
def test_an_archive_member_never_leads_out(tmp_path, member, kind):
    (tmp_path / "in").mkdir()
    with tarfile.open(tmp_path / "in" / f"{OLI}.tar", "w") as archive:
        entry = tarfile.TarInfo(member)
        entry.type, entry.linkname = kind, "../out.TIF"
        archive.addfile(entry, io.BytesIO())
    assert "leads out of the archive" in list_scenes(tmp_path / "in").passed_over[0].reason
    assert [file.name for file in tmp_path.iterdir()] == ["in"]


def test_an_archive_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_ARCHIVE_MEMBERS", 3)
    archive = pack(write_product(tmp_path / "files"), tmp_path / f"{OLI}.tar")
    assert "over the limit of 3 files" in list_scenes(archive).passed_over[0].reason


def test_a_misspelt_catalogue_is_suggested():
    with pytest.raises(InputError, match="did you mean 'planetary-computer'"):
        found_by("planetry-computer")


def test_the_command_lists_scenes_and_says_what_it_passed_over(tmp_path):
    write_product(tmp_path)
    for name in ("LM05_L1GS_001001_19850524_20210918_02_T2_B1.TIF", "mosaic.tif", f"._{OLI}_SR_B1.TIF"):
        (tmp_path / name).touch()
    command = [sys.executable, "-m", "canopycube", "scenes", tmp_path, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    (listed,) = json.loads(done.stdout)
    assert listed.items() >= {"id": OLI, "sensor": "LC08", "path": 232, "row": 66, "date": "2019-07-27"}.items()
    assert len(done.stderr.splitlines()) == 2
    assert "MSS" in done.stderr and "mosaic.tif" in done.stderr


def sample_mtl(scene, folder):
    if scene.bands["red"].href.startswith("/vsitar/"):
        with tarfile.open(next(folder.glob(f"archives/{scene.id}*"))) as archive:
            text = archive.extractfile(next(m for m in archive if m.name.endswith("MTL.txt"))).read().decode()
    else:
        text = next(folder.glob(f"*/*/{scene.id}_MTL.txt")).read_text()
    # The first of a repeated key is the product's own.
    return {key: float(value) for key, value in reversed(re.findall(r"(\w+) = (-?[\d.]+(?:[eE].\d+)?)\n", text))}


def test_every_sample_product_matches_a_calculation_from_its_metadata(shared, tmp_path):
    folder = shutil.copytree(shared / "formats/landsat", tmp_path / "landsat")
    scenes = list_scenes(folder).scenes
    assert len(scenes) == 8
    for scene in scenes:
        mtl, loaded = sample_mtl(scene, folder), scene.load()
        sine = 1 if "_L2" in scene.id else math.sin(math.radians(mtl["SUN_ELEVATION"]))
        numbers = (2, 3, 4, 5, 6, 7) if scene.sensor[1] == "C" else (1, 2, 3, 4, 5, 7)
        for band, number, sun in zip(BANDS, numbers, (1983, 1796, 1536, 1031, 220, 83.44)):
            assert scene.bands[band].href.upper().endswith(f"B{number}.TIF")
            kind, factor = ("REFLECTANCE", 1) if "_" in scene.id else ("RADIANCE", math.pi * 1.0129**2 / sun)
            counts, valid = counts_of(scene.bands[band]), np.isfinite(loaded[band].values)
            expected = (counts * mtl[f"{kind}_MULT_BAND_{number}"] + mtl[f"{kind}_ADD_BAND_{number}"]) * factor / sine
            assert valid.mean() > 0.4 and not valid[counts == 0].any()
            np.testing.assert_allclose(loaded[band].values[valid], expected[valid], atol=1e-6 if factor == 1 else 2e-3)
        band, counts = {"LT": "6", "LE": "6_VCID_1", "LC": "10"}[scene.sensor[:2]], counts_of(scene.thermal)
        gain, bias = (0.001, 0) if "_L2" in scene.id else (mtl[f"RADIANCE_{k}_BAND_{band}"] for k in ("MULT", "ADD"))
        k1, k2 = mtl.get(f"K1_CONSTANT_BAND_{band}", 607.76), mtl.get(f"K2_CONSTANT_BAND_{band}", 1260.56)
        valid = np.isfinite(loaded.temperature.values)
        expected = k2 / np.log(k1 / (counts[valid] * gain + bias) + 1)
        assert valid.mean() > 0.4
        np.testing.assert_allclose(loaded.temperature.values[valid], expected, atol=0.01 if "_" in scene.id else 0.6)

    assert len(list(folder.glob("archives/*"))) == 2


def test_every_sample_mtl_parses(shared):
    samples = list(shared.glob("formats/landsat/mtl/*"))
    assert samples
    for file in samples:
        assert parse_mtl(file.read_bytes(), file.name).number("WRS_PATH") == int(file.name[10:13])
