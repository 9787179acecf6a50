"""Reference maps as people download, export and clip them."""

import numpy as np
import pytest
import rasterio
from affine import Affine

from canopycube.errors import InputError
from canopycube.geo import sinusoidal
from canopycube.geo.geometry import LONLAT, transformer
from canopycube.geo.modis_tiles import modis_position
from canopycube.job.region import read_region
from canopycube.sources.maps import legends
from canopycube.sources.maps.cover import class_shares, read_cover
from canopycube.sources.maps.finding import find_references
from tests.sources.samples import make_job, write_raster

PLACE = Affine(0.001, 0, -61.0, 0, -0.001, -9.9)
REGION = [-61.0, -10.028, -60.872, -9.9]
# Fields of 16 pixels: half forest, a quarter bare, an eighth thin cover and an eighth water. Bare ones lie within too.
FOREST, BARE, THIN, WATER = range(4)
LAND = np.tile([[0, 0, 2, 0], [0, 1, 0, 1], [3, 0, 1, 0], [1, 0, 3, 2]], (2, 2)).repeat(16, 0).repeat(16, 1)
SHARES = {"forest": 0.5, "open": 0.375, "water": 0.125, "unused": 0}
GFC = "Hansen_GFC-2023-v1.11_{}_00N_070W.tif"


def coded(*values, dtype="uint8"):
    return np.array(values, dtype)[LAND]


PERCENT = coded(85, 0, 35, 200)


def save(file, values, names=None, **options):
    write_raster(file, np.asarray(values), PLACE, "EPSG:4326", **options)
    if names:
        with rasterio.open(file, "r+") as raster:
            raster.descriptions = names
    return file


def references(source, **settings):
    job = make_job(region=REGION, tables={"reference": {"source": str(source), **settings}})
    return find_references(job, read_region(job))


def shares(reference):
    return class_shares(reference, read_region(make_job(region=REGION)), 60)


def cover(reference):
    row, col = modis_position(*transformer(LONLAT, sinusoidal.SINUSOIDAL).transform(-61.0, -9.9))
    return read_cover(reference, sinusoidal.window_geobox(int(row), int(col), 70, 80))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    reference = references(save(tmp_path_factory.mktemp("clean") / "cover.tif", PERCENT))["2019"]
    assert (shares(reference), reference.warnings) == (SHARES, ())
    assert {0, 35, 85, 200} < set(cover(reference).ravel().tolist())
    return cover(reference)


@pytest.mark.parametrize(
    ("values", "options", "warning"),
    [
        (PERCENT, {"nodata": 0}, "tags 0 as no data"),
        (coded(0.85, 0, 0.35, 200, dtype="float32"), {}, "runs from 0 to 1"),
        ([PERCENT, PERCENT // 2], {}, "Band 1 is read"),
        ([PERCENT // 9, PERCENT], {"names": ["uncertainty", "tree_canopy_cover"]}, ""),
        ([PERCENT // 2, PERCENT], {"names": ["Percent_NonTree_Vegetation", "Percent_Tree_Cover"]}, ""),
    ],
)
def test_cover_saved_another_way_reads_as_the_clean_map(tmp_path, clean, values, options, warning):
    reference = references(save(tmp_path / "cover.tif", values, **options))["2019"]
    np.testing.assert_array_equal(cover(reference), clean)
    assert [warning in own for own in reference.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("nodata", [0, None])
def test_the_zeros_around_a_clipped_map_are_not_open_land(tmp_path, nodata):
    clipped = coded(85, 10, 35, 200)
    clipped[64:] = 0
    reference = references(save(tmp_path / "cover.tif", clipped, nodata=nodata))["2019"]
    assert shares(reference) == {"forest": 0.25, "open": 0.188, "water": 0.062, "unused": 0.5}
    assert "only around its edges" in reference.warnings[0]


def test_intact_forest_that_is_only_clipped_is_used(tmp_path):
    is_inside = np.hypot(*np.indices(LAND.shape) - 63.5) < 50
    reference = references(save(tmp_path / "cover.tif", np.where(is_inside, 85, 255).astype("u1")))["2019"]
    assert shares(reference)["forest"] == pytest.approx(is_inside.mean(), abs=0.01)


@pytest.mark.parametrize(("name", "advice"), [("MOD44B.nc", "save it as one"), ("prodes.shp", "rasterize it")])
def test_a_map_in_another_format_is_refused_with_the_remedy(tmp_path, name, advice):
    (tmp_path / name).write_bytes(bytes(999))
    with pytest.raises(InputError, match=advice):
        references(tmp_path / name)


def test_a_mask_and_an_untagged_fill_are_no_data_in_a_map_of_classes(tmp_path):
    file = save(tmp_path / "classes.tif", coded(1, 2, -9999, 7, dtype="int16"))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(file, "r+") as raster:
        raster.write_mask(LAND != WATER)
    assert shares(references(file, forest_values=1)["2019"]) == {
        "forest": 0.5,
        "open": 0.25,
        "water": 0,
        "unused": 0.25,
    }


def test_no_data_in_an_aux_xml_is_honoured(tmp_path):
    band = '<PAMRasterBand band="1"><NoDataValue>99</NoDataValue></PAMRasterBand>'
    (tmp_path / "cover.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    reference = references(save(tmp_path / "cover.tif", coded(85, 0, 35, 99)))["2019"]
    assert shares(reference) == SHARES | {"water": 0, "unused": 0.125}


def test_cover_that_is_only_named_after_a_product_stays_cover(tmp_path):
    values = np.where(LAND == FOREST, 60, 1) + np.indices(LAND.shape)[0] % 40
    reference = references(save(tmp_path / "cover_in_prodes_area.tif", values.astype("u1")))["2019"]
    assert (reference.product, shares(reference)["forest"]) == ("", 0.5)


def test_a_forest_mask_whose_0_is_tagged_keeps_its_open_land(tmp_path):
    file = save(tmp_path / "mapbiomas_forest.tif", coded(1, 0, 0, 0), nodata=0)
    assert shares(references(file, forest_values=1)["2019"]) == {"forest": 0.5, "open": 0.5, "water": 0, "unused": 0}


@pytest.mark.parametrize(
    ("name", "values", "settings", "message"),
    [
        ("map.tif", coded(3, 15, 15, 33), {}, "3, 15, 33, which look like classes.*forest_values"),
        ("map.tif", coded(3, 15, 62, 33), {}, 'forest_values.*legend = "mapbiomas"'),
        ("map.tif", coded(10, 30, 40, 80), {}, 'forest_values.*legend = "esa-worldcover"'),
        ("map.tif", coded(100, 7, 19, 91), {}, 'forest_values.*legend = "prodes"'),
        ("map.tif", coded(1, 0, 0, 0), {}, "forest_values"),
        ("map.tif", coded(255, 0, 0, 0), {}, "only 0 and 255.*forest_values"),
        ("map.tif", coded(112, 40, 20, 80), {}, "not percent tree cover.*forest_values"),
        ("map.tif", coded(3, 15, 7.5, 33, dtype="float32"), {"forest_values": 3}, "nearest neighbour"),
        ("mapbiomas.tif", [coded(3, 3, 3, 33), coded(3, 15, 15, 33)], {}, "set reference.band"),
        ("prodes_2023.zip", PERCENT, {}, "unpack it"),
        ("map.tif", coded(8500, 0, 3500, 900, dtype="int16"), {}, "not percent tree cover"),
        ("map.tif", coded(3, 15, 15, 33), {"forest_values": 2}, r"is \[2\], but .* only 3, 15, 33"),
        ("map.tif", (np.indices(LAND.shape).sum(0) % 101).astype("u1"), {"forest_values": [60, 100]}, "threshold"),
        ("map.tif", coded(255, 255, 255, 255), {}, "only no-data"),
        ("map.tif", coded(1, 255, 255, 255), {"forest_values": 1}, r"no open land.*unmask\(0\)"),
        ("map.tif", coded(85, np.nan, np.nan, np.nan, dtype="float32"), {}, "no open land"),
        ("mapbiomas-deforestation-2019.tif", coded(2, 1, 3, 4), {}, "taken for MapBiomas.*forest_values"),
        (GFC.format("treecover2000"), coded(217, 0, 130, 180), {}, "not percent tree cover"),
        ("map.tif", [PERCENT, PERCENT], {"year": 2019}, "reference.year is 2019, but .* set reference.band"),
        ("map.tif", [PERCENT, PERCENT], {"band": "cover"}, "reference.band is 'cover', but map.tif has 1, 2"),
        ("PDigital2000_2019_AMZ.tif", coded(1, 6, 3, 2), {}, "taken for PRODES.*forest_values"),
        (GFC.format("lossyear"), coded(0, 7, 0, 0), {}, "not its map of cover; give treecover2000"),
        ("MOD44B.061_Percent_NonTree_Vegetation_doy2018065.tif", PERCENT, {}, "not its map of cover"),
    ],
)
def test_values_that_cannot_be_read_rightly_are_refused_by_name(tmp_path, name, values, settings, message):
    with pytest.raises(InputError, match=message):
        references(save(tmp_path / name, values), **settings)


def test_the_settings_that_a_refusal_names_work(tmp_path):
    file = save(tmp_path / "map.tif", [coded(10, 30, 40, 80), coded(3, 15, 62, 33)])
    assert shares(references(file, band=1, legend="ESA-WorldCover")["2019"]) == SHARES
    assert shares(references(file, band=2, legend="mapbiomas")["2019"]) == SHARES
    assert shares(references(file, band=1, legend="percent")["2019"])["forest"] == 0.125


@pytest.mark.parametrize("day", ["{}0306T000000", "doy{}065000000", "{}-03-06"])
def test_the_years_of_an_appeears_extract_stay_apart(tmp_path, clean, day):
    for year, values in ((2008, PERCENT), (2019, PERCENT // 2)):
        save(tmp_path / f"MOD44B.061_Percent_Tree_Cover_{day.format(year)}_aid0001.tif", values)
        save(tmp_path / f"MOD44B.061_Quality_{day.format(year)}_aid0001.tif", values // 7)
    assert [reference.year for reference in references(tmp_path).values()] == [2008, 2019]
    np.testing.assert_array_equal(cover(references(tmp_path, year=2008)["2019"]), clean)


def test_overlapping_files_of_unknown_year_must_agree(tmp_path):
    save(tmp_path / "before.tif", PERCENT)
    save(tmp_path / "copy.tif", PERCENT)
    assert "chooses nothing" in references(tmp_path, year=2008)["2019"].warnings[0]
    save(tmp_path / "copy.tif", coded(85, 0, 85, 200))
    with pytest.raises(InputError, match=r"before\.tif and copy\.tif give different values"):
        references(tmp_path)


@pytest.mark.parametrize(("is_one_file", "lost_in"), [(False, 15), (True, 15), (True, 2015)])
def test_global_forest_change_gives_each_epoch_the_forest_that_still_stood(tmp_path, clean, is_one_file, lost_in):
    layers = {"gain": coded(0, 0, 0, 0), "treecover2000": coded(85, 0, 35, 0), "datamask": coded(1, 1, 1, 2)}
    layers["lossyear"] = coded(lost_in, 0, 0, 0, dtype="uint16") * (np.indices(LAND.shape)[0] < 64)
    if is_one_file:
        save(tmp_path / "export.tif", list(layers.values()), list(layers), nodata=0)
    else:
        for name, values in layers.items():
            save(tmp_path / GFC.format(name), values, ["Layer_1"])
    before, after = references(tmp_path).values()
    np.testing.assert_array_equal(cover(before), clean)
    assert shares(after) == SHARES | {"forest": 0.25, "open": 0.625}
    assert (cover(after) == 85).sum() == pytest.approx((clean == 85).sum() / 2, rel=0.1)
    assert (before.year, after.year, after.product) == (2008, 2019, "Global Forest Change")
    assert before.fingerprint != after.fingerprint


def test_mapbiomas_gives_each_epoch_the_band_of_its_year(tmp_path):
    bands = {"classification_1985": coded(3, 3, 3, 33), "classification_2008": coded(3, 15, 39, 33)}
    bands["classification_2019"] = coded(6, 15, 4, 33)
    before, after = references(save(tmp_path / "export.tif", list(bands.values()), list(bands), nodata=0)).values()
    assert (shares(before), shares(after)) == (SHARES, SHARES | {"open": 0.25, "unused": 0.125})
    assert after.describe().items() >= {"product": "MapBiomas", "year": 2019, "bands": ["classification_2019"]}.items()


def test_prodes_counts_later_clearings_as_forest(tmp_path):
    file = save(tmp_path / "prodes_amazonia_legal_2023_v20240805.tif", coded(100, 7, 15, 91), nodata=255)
    before, after = references(file).values()
    assert (shares(before), shares(after)) == (SHARES | {"forest": 0.625, "open": 0.25}, SHARES)


@pytest.mark.parametrize("woodland", [62, 72, 82])
def test_the_open_woodland_of_esa_cci_trains_neither_class(tmp_path, woodland):
    file = save(tmp_path / "ESACCI-LC-L4-LCCS-Map-300m-P1Y-2015-v2.0.7.tif", coded(50, 10, woodland, 210))
    reference = references(file)["2019"]
    assert shares(reference) == SHARES | {"open": 0.25, "unused": 0.125}
    assert woodland not in legends.ESA_CCI.with_classes((50, woodland), ()).neither
