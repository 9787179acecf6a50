"""Scenes as people export, stack, split, clip and rename them."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine

from canopycube.errors import InputError
from canopycube.sources import list_scenes
from canopycube.sources.scene import BANDS
from tests.sources.samples import OLI, UTM, found_by, ids, reasons, write_product, write_raster

SIX = " ".join(BANDS)
SR = [f"SR_B{number}" for number in range(1, 8)]
FOREST, SOIL = (200, 400, 250, 3000, 1400, 550), (700, 1000, 1300, 2300, 3100, 2100)
STACK = np.where(np.arange(64) < 40, np.reshape(FOREST, (6, 1, 1)), np.reshape(SOIL, (6, 1, 1))).repeat(64, 1)
STACK = STACK.astype("int16")
QA = np.where(np.arange(64)[:, None] < 8, 22280, 21824).repeat(64, 1).astype("int16")


def save(file, values, names=None, **place):
    write_raster(file, np.asarray(values), **place)
    if names:
        with rasterio.open(file, "r+") as raster:
            raster.descriptions = names


def table(folder, *rows):
    """Each row is a file, its bands, and perhaps its sensor, scale and offset."""
    lines = [",".join(["2019-07-27", *row, *("LC08", "0.0001", "0")[len(row) - 2 :]]) for row in rows]
    (folder / "scenes.csv").write_text("\n".join(["date,file,bands,sensor,scale,offset", *lines]))
    return folder / "scenes.csv"


def assert_is_the_stack(scene):
    np.testing.assert_allclose(scene.load()[list(BANDS)].to_array(), STACK / 1e4, atol=3e-5)


@pytest.mark.parametrize(
    ("names", "order", "bands", "sensor"),
    [
        (SR, [0, 0, 1, 2, 3, 4, 5], "", "LC08"),
        (SR, [0, 0, 1, 2, 3, 4, 5], f"- {SIX}", "LC08"),
        (SR, [0, 0, 1, 2, 3, 4, 5], SIX, "Landsat 8"),
        (None, [0, 0, 1, 2, 3, 4, 5], " ".join(SR), "LANDSAT_9"),
        ([f"B{n}_median" for n in (3, 2, 1, 4, 5, 6, 7)], [2, 1, 0, 3, 4, 0, 5], "", "LT05"),
        (["B11", "B12", "B2", "B3", "B4", "B8", "B8A"], [4, 5, 0, 1, 2, 0, 3], "", "Sentinel-2"),
        (["Blue", "Green", "Red", "NIR", "SWIR 1", "SWIR 2", "NDVI"], [0, 1, 2, 3, 4, 5, 0], "", "any"),
        ([f"B{n}" for n in range(1, 7)], [0, 1, 2, 3, 4, 5], SIX, "LC08"),
    ],
)
def test_bands_are_found_by_the_names_in_the_file_or_the_table(tmp_path, names, order, bands, sensor):
    save(tmp_path / "export.tif", STACK[order], names)
    (scene,) = found_by(table(tmp_path, ("export.tif", bands, sensor))).scenes
    assert_is_the_stack(scene)


@pytest.mark.parametrize(
    ("names", "bands", "message"),
    [
        (SR, f"{SIX} -", "band 1 is blue, but export.tif names it SR_B1, which for LC08 is coastal"),
        (None, "", "gives no bands, and export.tif does not name its own"),
        (["red"] * 7, "", "do not tell them apart"),
        (None, f"{SIX} -", "brightest in the band called swir1, not in nir"),
        (None, "- blue green red nir swir2 swir1", "brighter in the band called swir2 than in swir1"),
        (None, "- blue red green nir swir1 swir2", "brighter in the band called red than in green"),
        (None, "- red green blue nir swir1 swir2", "bare land is blue"),
        (None, f"qa_pixel {SIX}", "not QA_PIXEL"),
    ],
)
def test_an_order_that_the_names_or_the_spectra_contradict_is_refused(tmp_path, names, bands, message):
    save(tmp_path / "export.tif", STACK[[0, 0, 1, 2, 3, 4, 5]], names)
    with pytest.raises(InputError, match=message):
        found_by(table(tmp_path, ("export.tif", bands)))


@pytest.mark.parametrize(
    ("values", "scale", "offset"),
    [
        ((STACK / 1e4 + 0.2) / 2.75e-5, "0.0001", "0"),
        ((STACK / 1e4 + 0.2) / 2.75e-5, "0.0000275", "0"),
        (STACK, "0.0000275", "-0.2"),
        (STACK / 1e4, "0.0001", "0"),
        (STACK, "0.000275", "0"),
        (STACK, "0.0000275", "0"),
    ],
)
def test_a_wrong_scale_is_refused_in_any_scene_of_a_table(tmp_path, values, scale, offset):
    save(tmp_path / "a.tif", STACK)
    save(tmp_path / "b.tif", values.astype("float32"))
    with pytest.raises(InputError, match=r"scene b: .* implausible"):
        found_by(table(tmp_path, ("a.tif", SIX), ("b.tif", SIX, "LC08", scale, offset)))


def test_dry_ground_with_no_leaves_is_no_sign_of_a_wrong_order(tmp_path):
    save(tmp_path / "dry.tif", np.int16([500, 800, 1100, 1900, 3300, 2000])[:, None, None] + 0 * STACK)
    assert ids(found_by(table(tmp_path, ("dry.tif", SIX)))) == ["dry"]


def test_the_rows_of_single_bands_become_one_scene_for_each_place(tmp_path):
    rows = []
    for place, transform in (("west", UTM), ("east", UTM * Affine.translation(50, 0))):
        for name, values in zip([*SR, "QA_PIXEL"], [STACK[0], *STACK, QA]):
            save(tmp_path / f"{place}_{name}.tif", values, transform=transform)
            rows.append((f"{place}_{name}.tif", name, "LC08", "" if name == "QA_PIXEL" else "0.0001", ""))
    listing = list_scenes(table(tmp_path, *sorted(rows, key=lambda row: row[1])))
    assert ids(listing) == ["east_20190727", "west_20190727"]
    for scene in listing.scenes:
        assert_is_the_stack(scene)
        np.testing.assert_array_equal(scene.load().cloud, QA == 22280)
    (tmp_path / "west_SR_B4.tif").unlink()
    (passed,) = list_scenes(tmp_path).passed_over
    assert (passed.id, passed.damaged) == ("west_20190727", True)


@pytest.mark.parametrize(
    ("sensor", "names", "cloud", "clear"),
    [
        ("LC08", "SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7 ST_B10 QA_PIXEL", 22280, 21824),
        ("S2", "B2 B3 B4 B8 B11 B12 QA60 SCL", 9, 4),
        ("HLS L30", "B2 B3 B4 B5 B6 B7 B10 Fmask", 66, 64),
    ],
)
def test_an_export_with_all_its_bands_brings_its_quality_band(tmp_path, sensor, names, cloud, clear):
    save(tmp_path / "export.tif", np.float32([*STACK, QA // 2, np.where(QA == 22280, cloud, clear)]), names.split())
    (scene,) = found_by(table(tmp_path, ("export.tif", "", sensor))).scenes
    assert_is_the_stack(scene)
    np.testing.assert_array_equal(scene.load().cloud, QA == 22280)


def copy_product(source, target, name="{}.TIF", convert=lambda counts: counts):
    for file in source.glob("*.TIF"):
        with rasterio.open(file) as raster:
            counts = raster.read(1)
        write_raster(target / name.format(file.stem), convert(counts) if "_SR_" in file.name else counts)
    return target


@pytest.mark.parametrize(
    ("name", "convert"),
    [
        ("clip_{}.tif", np.uint16),
        ("{}_recorte.tif", np.uint16),
        ("{} (1).TIF", np.float32),
        ("{}.TIF.tif", np.int32),
        ("{}.TIF", lambda counts: np.float32(counts * 2.75e-5 - 0.2)),
    ],
)
def test_a_copy_of_a_product_loads_as_the_download(tmp_path, name, convert):
    (download,) = list_scenes(write_product(tmp_path / "download")).scenes
    listing = list_scenes(copy_product(tmp_path / "download", tmp_path / "copy", name, convert))
    assert (ids(listing), listing.passed_over) == ([OLI], [])
    xr.testing.assert_allclose(listing.scenes[0].load()[list(BANDS)], download.load()[list(BANDS)], atol=1e-6)


def test_the_download_is_used_before_its_copy_in_the_same_folder(tmp_path):
    listing = list_scenes(copy_product(write_product(tmp_path), tmp_path, "A_{}.TIF"))
    assert listing.scenes[0].bands["red"].href.endswith(f"/{OLI}_SR_B4.TIF")
    assert reasons(listing) == {OLI: "a second copy of this product"}


def test_a_rescaled_copy_is_passed_over_with_advice_that_works(tmp_path):
    copy = copy_product(write_product(tmp_path / "a"), tmp_path / "b", convert=lambda dn: np.int16(dn * 0.275 - 2000))
    assert "was rescaled; list the files in a scenes.csv" in reasons(list_scenes(copy))[OLI]
    table(copy, *((f"{OLI}_{name}.TIF", name) for name in (*SR[1:], "QA_PIXEL")))
    (scene,), (download,) = list_scenes(copy).scenes, list_scenes(tmp_path / "a").scenes
    assert scene.id == OLI
    np.testing.assert_allclose(scene.load().nir, download.load().nir, atol=1.1e-4)


COUNTS = np.uint16(np.rint((STACK / 1e4 + 0.2) / 2.75e-5))


@pytest.mark.parametrize(
    ("values", "scaling", "masked", "fill"),
    [
        (np.uint16([*COUNTS, QA]), ("0.0000275", "-0.2"), np.s_[:], 0),
        (np.uint16([*COUNTS, QA]), ("0.0000275", "-0.2"), np.s_[3], 0),
        (np.int16([*STACK, QA]), ("0.0001", "0"), np.s_[:6], 0),
        *((STACK, ("0.0001", "0"), np.s_[:], fill) for fill in (-999, -1, 255, 9999)),
    ],
)
def test_what_a_mask_left_behind_untagged_is_no_observation(tmp_path, values, scaling, masked, fill):
    values = values.copy()
    values[masked, 16:32] = fill
    save(tmp_path / "export.tif", values, [*SR[1:], "QA_PIXEL"][: len(values)])
    (scene,) = found_by(table(tmp_path, ("export.tif", "", "LC08", *scaling))).scenes
    expected = STACK / 1e4
    expected[:, 16:32] = np.nan
    np.testing.assert_allclose(scene.load()[list(BANDS)].to_array(), expected, atol=3e-5)


def test_a_stack_of_several_days_gives_each_row_the_bands_of_its_own(tmp_path):
    names = [f"LC08_232066_{day}_{name}" for day in ("20190711", "20190727") for name in SR[1:]]
    save(tmp_path / "stack.tif", [*STACK + 99, *STACK], names)
    assert_is_the_stack(found_by(table(tmp_path, ("stack.tif", ""))).scenes[0])
    with pytest.raises(InputError, match=r"band 1 is blue, .* not of 2019-07-27"):
        found_by(table(tmp_path, ("stack.tif", SIX + " -" * 6)))
    save(tmp_path / "stack.tif", [*STACK, *STACK], [name.replace("0727", "0812") for name in names])
    with pytest.raises(InputError, match="holds images of 2019-07-11, 2019-08-12"):
        found_by(table(tmp_path, ("stack.tif", "")))


def test_a_date_that_the_files_name_contradicts_draws_a_warning(tmp_path, caplog):
    for day in ("20190727", "20180727"):
        save(tmp_path / f"LC08_232066_{day}.tif", STACK)
    list_scenes(table(tmp_path, ("LC08_232066_20190727.tif", SIX), ("LC08_232066_20180727.tif", SIX)))
    (message,) = caplog.messages
    assert message.endswith("line 3: the date 2019-07-27 is used, but the file's name says 2018-07-27")


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("stack.img", {"driver": "HFA"}, "is not a GeoTIFF; save it as one"),
        ("stack.tif", {"driver": "GTiff", "profile": "BASELINE", "tfw": "YES"}, "if a world file places it"),
    ],
)
def test_a_sound_raster_in_another_form_is_passed_over_with_the_remedy(tmp_path, name, options, advice):
    shape = {"width": 64, "height": 64, "count": 6, "dtype": "int16"}
    with rasterio.open(tmp_path / name, "w", crs="EPSG:32620", transform=UTM, **shape, **options) as raster:
        raster.write(STACK)
    assert advice in reasons(list_scenes(table(tmp_path, (name, SIX))))["stack"]
