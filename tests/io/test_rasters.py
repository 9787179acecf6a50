import shutil
import time
from unittest.mock import Mock

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from canopycube.errors import InputError, SceneError, UnreachableError
from canopycube.io import retry
from canopycube.io.rasters import gdal_options, open_raster, with_retries
from tests.sources.samples import write_raster

VALUES = np.random.default_rng(0).integers(1, 60_000, (512, 512)).astype("uint16")


@pytest.fixture
def band(tmp_path):
    return write_raster(tmp_path / "files" / "band.tif", VALUES)


@pytest.fixture
def provider(serve, band):
    return serve(band.parent)


@pytest.fixture(params=["signed", "s3"])
def remote(request, provider):
    if request.param == "s3":
        return "s3://usgs-landsat/band.tif", "requester-pays"
    return f"{provider.url}/signed/band.tif", f"signed:{provider.url}/token/landsat"


def read(href, access="", window=None):
    def action():
        with rasterio.Env(**gdal_options()), open_raster(href, access) as dataset:
            return dataset.read(1, window=window)

    return with_retries(action, what="scene one", href=str(href), access=access)


def nodata_of(href):
    with open_raster(href) as dataset:
        return dataset.nodata


def cut_short(path, share=0.5):
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])


def test_only_the_window_is_fetched(provider, remote, band):
    np.testing.assert_array_equal(read(*remote, Window(300, 300, 10, 10)), VALUES[300:310, 300:310])
    assert provider.bytes_served < band.stat().st_size / 5


@pytest.mark.parametrize(("fault", "first"), [(503, 1), (429, 2), ("cut", 2), ("cut", 3), ("page", 1), ("page", 3)])
def test_a_passing_fault_at_any_step_changes_nothing(provider, remote, fault, first):
    provider.fault = lambda kind, count: fault if kind == "file" and first <= count < first + 8 else None
    np.testing.assert_array_equal(read(*remote), VALUES)


@pytest.mark.parametrize("fault", [503, "cut", "page"])
def test_a_lasting_outage_is_never_taken_for_a_damaged_file(provider, fault):
    provider.fault = lambda kind, count: fault if kind == "file" else None
    with pytest.raises(UnreachableError, match="scene one") as caught:
        read(f"{provider.url}/signed/band.tif", f"signed:{provider.url}/token/landsat")
    assert "SECRET" not in str(caught.value)


def test_a_server_that_is_gone_is_unreachable(provider):
    provider.close()
    with pytest.raises(UnreachableError):
        read(f"{provider.url}/open/band.tif")


def test_one_wrong_404_does_not_drop_a_scene(provider, remote):
    provider.fault = lambda kind, count: 404 if kind == "file" and count <= 3 else None
    np.testing.assert_array_equal(read(*remote), VALUES)


def test_the_default_patience_outlasts_a_minute_of_outage(monkeypatch):
    pauses = []
    monkeypatch.delenv("CANOPYCUBE_RETRY_SECONDS")
    monkeypatch.setattr(time, "sleep", pauses.append)
    with pytest.raises(UnreachableError):
        retry.persist(Mock(side_effect=ConnectionError))
    assert len(pauses) < 20
    assert pauses[0] < 1 < 60 < sum(pauses) < 150


def test_a_token_that_is_revoked_or_expires_is_replaced(provider):
    href, access = f"{provider.url}/signed/band.tif", f"signed:{provider.url}/token/landsat"
    read(href, access), read(href, access)
    assert provider.counts["token"] == 1
    provider.token_uses, provider.token_seconds = provider.uses["SECRET1"], 0
    np.testing.assert_array_equal(read(href, access), VALUES)
    before = provider.counts["token"]
    read(href, access)
    assert provider.counts["token"] > before > 1


def test_refused_access_is_the_users_to_correct(provider, remote):
    provider.fault = lambda kind, count: 403 if kind == "file" else None
    with pytest.raises(InputError, match="is refused") as caught:
        read(*remote)
    assert "sig=" not in str(caught.value)


@pytest.mark.parametrize("share", [0, 0.0005, 0.5])
def test_a_file_that_is_cut_short_is_corrupt(remote, band, share, caplog):
    cut_short(band, share)
    for href, access in (remote, (str(band), "")):
        with pytest.raises(SceneError, match=r"scene one: .*band.tif is corrupt"):
            read(href, access)
    assert "sig=" not in caplog.text


def test_no_cut_through_the_header_reads_as_an_empty_file(band):
    whole = band.read_bytes()
    for length in range(0, 1200, 23):
        band.write_bytes(whole[:length])
        with pytest.raises(SceneError):
            read(str(band))


@pytest.mark.parametrize("layout", ["COG", "header last"])
@pytest.mark.parametrize("fault", [503, "cut"])
def test_one_failed_request_never_leaves_a_hole(provider, band, layout, fault):
    """The tables of so many blocks do not fit the first request, so each step of reading them can fail."""
    values, window = np.tile(VALUES, (3, 3)), Window(1400, 1400, 40, 40)
    write_raster(band, values, blockxsize=16, blockysize=16, nodata=7)
    if layout == "COG":
        rasterio.shutil.copy(band.rename(band.with_name("plain.tif")), band, driver="COG", blocksize=16)
    else:
        with rasterio.open(band, "r+") as dataset:
            dataset.update_tags(note="long " * 9000)
    read(href := f"{provider.url}/open/band.tif", window=window)
    steps = provider.counts["file"]
    assert steps >= 3
    for step in range(1, steps + 1):
        provider.counts.clear()
        provider.fault = lambda kind, count, step=step: fault if count == step else None
        np.testing.assert_array_equal(read(href, window=window), values[window.toslices()])
        provider.counts.clear()
        assert with_retries(lambda: nodata_of(href), what="a header", href=href) == 7


def test_a_missing_file_is_missing_but_a_missing_folder_may_be_an_absent_mount(remote, band):
    band.unlink()
    for href, access in (remote, (str(band), "")):
        with pytest.raises(SceneError, match="is missing"):
            read(href, access)
    shutil.rmtree(band.parent)
    with pytest.raises(UnreachableError, match="every worker"):
        read(str(band))


def test_a_file_that_points_at_another_is_not_followed(band):
    source = f"<SimpleSource><SourceFilename>{band}</SourceFilename></SimpleSource>"
    other = band.with_name("other.tif")
    other.write_text(
        f'<VRTDataset rasterXSize="9" rasterYSize="9"><VRTRasterBand>{source}</VRTRasterBand></VRTDataset>'
    )
    with pytest.raises(SceneError, match="not a GeoTIFF"):
        read(str(other))
