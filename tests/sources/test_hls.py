import datetime as dt
import pickle
import shutil

import numpy as np
import pytest
import rasterio

from canopycube.errors import InputError
from canopycube.sources import list_scenes
from canopycube.sources.scene import BANDS
from tests.sources.samples import OLI, UTM, found_by, ids, reasons, write_product
from tests.sources.sentinel import Tile, forest, write_hls, write_safe

DAY, GROUND = dt.date(2019, 7, 27), forest(48)


def found_in(source, **settings):
    return found_by(None, tables={"hls": {"source": str(source)} | settings})


@pytest.mark.parametrize("source", ["folder", "nasa-cmr", "planetary-computer"])
def test_both_kinds_give_the_same_bands_from_each_source(serve, tmp_path, monkeypatch, source):
    monkeypatch.setenv("EARTHDATA_TOKEN", "SECRET")
    provider = serve(tmp_path, source)
    base = f"{provider.url}/{'protected' if source == 'nasa-cmr' else 'signed'}"
    for kind in ("L30", "S30"):
        item = write_hls(tmp_path, kind, DAY, GROUND, UTM, base)
        if source == "planetary-computer":
            provider.extensions = ("fields",)
            keyed = {asset["href"].split(".")[-2]: asset for asset in item["assets"].values()}
            item |= {"collection": f"hls2-{kind.lower()}", "assets": keyed}
        else:
            item["assets"]["s3_B04"] = {"href": f"s3://lp-prod-protected/{item['id']}.B04.tif"}
        provider.items.append(item)
    listing = found_in(tmp_path if source == "folder" else source)
    landsat, sentinel = (scene.load() for scene in listing.scenes)
    for loaded in (landsat, sentinel):
        np.testing.assert_allclose([loaded[name] for name in BANDS], GROUND, atol=1e-6)
    assert (float(landsat.temperature[0, 0]), "temperature" in sentinel) == (pytest.approx(298.15), False)
    assert b"SECRET" not in pickle.dumps(listing)


def test_nasa_is_not_searched_in_vain_without_a_token(serve, tmp_path, monkeypatch):
    monkeypatch.delenv("EARTHDATA_TOKEN", raising=False)
    provider = serve(tmp_path, "nasa-cmr")
    provider.items = [write_hls(tmp_path, "S30", DAY, GROUND, UTM, f"{provider.url}/protected")]
    with pytest.raises(InputError, match="EARTHDATA_TOKEN"):
        found_in("nasa-cmr")


def test_a_granule_and_its_own_product_are_one_pass(tmp_path):
    write_product(tmp_path / OLI)
    write_safe(tmp_path, Tile(forest(), DAY))
    for kind in ("L30", "S30"):
        write_hls(tmp_path, kind, DAY, GROUND, UTM)
    l30, s30, landsat, sentinel = list_scenes(tmp_path).scenes
    assert l30.overpass == landsat.overpass != sentinel.overpass == s30.overpass
    assert s30.instrument.orbit == sentinel.instrument.orbit != l30.instrument.orbit
    assert ids(found_in(tmp_path, sensors="S30")) == [s30.id]
    assert ids(list_scenes(s30.qa.href)) == [s30.id]


def test_real_items_list_and_real_lone_files_say_what_they_lack(shared):
    listing = list_scenes(shared / "formats/sentinel/stac/stactools_hls")
    assert [scene.bands["nir"].href[-7:] for scene in listing.scenes] == ["B05.tif", "B8A.tif"]
    assert len(list_scenes(shared / "formats/stac/nasa_cmr/granules_stac_hls.json").scenes) == 2
    lone = reasons(list_scenes(shared / "formats/sentinel/hls"))
    assert [reason[:12] for name, reason in lone.items() if name.startswith("HLS")] == ["it lacks B02"] * 3
    assert len(lone) == 4


def test_a_real_mask_gives_its_fill_cloud_and_angles(shared, tmp_path):
    """Only the mask is real; it stands in for the bands too."""
    name = "HLS.L30.T15UWP.2024283T165135.v2.0"
    for band in ("B02", "B03", "B04", "B05", "B06", "B07", "Fmask"):
        shutil.copyfile(shared / f"formats/sentinel/hls/{name}.Fmask.tif", tmp_path / f"{name}.{band}.tif")
    (scene,) = list_scenes(tmp_path).scenes
    assert (scene.date, scene.cloud_cover, round(scene.sun_elevation, 1)) == (dt.date(2024, 10, 9), 0, 33.5)
    with rasterio.open(scene.qa.href) as file:
        mask = file.read(1)
    loaded = scene.load()
    np.testing.assert_array_equal(np.isnan(loaded.red), mask == 255)
    np.testing.assert_array_equal(loaded.cloud, (mask != 255) & (mask & 2 > 0))
    np.testing.assert_array_equal(loaded.shadow, (mask != 255) & (mask & 8 > 0))
