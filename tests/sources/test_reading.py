"""What a reader asks of a server, and which stored values are no observation."""

import shutil
import tarfile
import threading
import time
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from odc.geo.geobox import GeoBox
from rasterio.enums import Resampling

from canopycube.engine.workers import Input, Needs
from canopycube.errors import InputError, SceneError, UnreachableError
from canopycube.geo.boxes import Box
from canopycube.io import network, ranges, traffic
from canopycube.io.rasters import archive_member
from canopycube.io.retry import persist
from canopycube.sources import read_ahead, scene_files
from canopycube.sources.reading import SceneReader
from canopycube.sources.scene import Instrument, Layer
from canopycube.sources.trial import probe_source, try_read
from canopycube.work.store import WorkStore
from canopykernels.imagery.observation import FLAGS, NIR, NO_DATA, THERMAL
from tests.sources.samples import OLI, UTM, found_by, write_product, write_raster

GRID = GeoBox((512, 512), UTM, "EPSG:32620")
WINDOWS = [GRID[box] for box in Box.whole((512, 512)).tiles(128)]
GROUND = np.random.default_rng(0).integers(2000, 4000, (64, 64))
FILL, CLOUDY = 1, 22280
SMALL = GRID[:64, :64]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_product(tmp_path_factory.mktemp("product"), size=512)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "files")


@pytest.fixture
def local(folder):
    return found_by(folder).scenes[0]


@pytest.fixture
def provider(serve, folder):
    folder.with_name("empty").mkdir()
    provider = serve(folder.with_name("empty"))
    provider.folder = folder
    return provider


@pytest.fixture
def remote(local, provider):
    return moved(local, lambda name: f"{provider.url}/open/{name}")


def moved(scene, href_of):
    def move(layer):
        return replace(layer, href=href_of(layer.href.rpartition("/")[2]))

    bands = {name: move(layer) for name, layer in scene.bands.items()}
    return replace(scene, bands=bands, qa=move(scene.qa), thermal=move(scene.thermal))


def read_all(scene, windows=WINDOWS, **options):
    with SceneReader(scene) as reader:
        reader.prefetch(windows, **options)
        return np.array([reader.read(window) for window in windows])


def stored_bytes(folder):
    return sum(file.stat().st_size for file in folder.glob("*.TIF"))


def nir_alone(scene, href, scale=1e-4, **changes):
    return replace(scene, bands={"nir": Layer(str(href), scale=scale)}, qa=None, thermal=None, **changes)


def test_announced_windows_take_two_requests_a_file_and_no_byte_twice(local, remote, provider, folder):
    windows = [GRID[300:400, 300:400], GRID[30:90, 200:260], *WINDOWS]
    expected = [read_all(local, [window])[0] for window in windows]
    before = traffic.so_far()
    with SceneReader(remote) as reader:
        reader.prefetch(windows)
        for window, values in zip(windows, expected):
            np.testing.assert_array_equal(reader.read(window), values)
    assert provider.counts["file"] <= 2 * 8
    assert provider.bytes_served <= stored_bytes(folder)
    assert traffic.so_far().since(before)[:2] == (provider.counts["file"], provider.bytes_served)


def test_prefetch_returns_while_every_header_is_asked_for_at_once(remote, provider):
    all_asked = threading.Barrier(8 + 1, timeout=30)

    def hold_headers(kind, count):
        if count <= 8:
            all_asked.wait()

    provider.fault = hold_headers
    with SceneReader(remote) as reader:
        reader.prefetch(WINDOWS)
        all_asked.wait()
        assert reader.read(WINDOWS[0])[FLAGS].all()


def test_a_second_reader_asks_for_no_header_again(remote, provider):
    read_all(remote, WINDOWS[-1:])
    provider.counts.clear()
    read_all(remote, WINDOWS[-1:])
    assert provider.counts["file"] == 0
    read_all(replace(remote, fingerprint="replaced"), WINDOWS[-1:])
    assert provider.counts["file"] >= 8


@pytest.mark.parametrize("hiding", [FILL, CLOUDY])
def test_bands_are_not_fetched_where_the_quality_band_hides_all(remote, provider, folder, hiding):
    quality = np.full((512, 512), hiding, "uint16")
    quality[127, ::128] = 21824
    write_raster(folder / f"{OLI}_QA_PIXEL.TIF", quality)
    with SceneReader(remote) as reader:
        reader.skip_if_clouded(WINDOWS)
        reader.prefetch(WINDOWS)
        assert [reader.read(window)[FLAGS].any() for window in WINDOWS] == [True] * 4 + [False] * 12
        assert reader.read(GRID[500:, 500:])[FLAGS].any() == (hiding == CLOUDY)
    assert provider.bytes_served < 0.3 * stored_bytes(folder)


def test_memory_stays_within_its_bound(local, remote, provider, folder, monkeypatch):
    bound = stored_bytes(folder) // 2
    monkeypatch.setattr(scene_files, "MEMORY_BYTES", bound)
    monkeypatch.setattr(read_ahead, "_AHEAD_BYTES", bound // 3)
    monkeypatch.setattr(read_ahead, "_BATCH_BYTES", bound // 6)
    monkeypatch.setattr(ranges, "_GAP_BYTES", 0)
    with SceneReader(remote) as reader:
        reader.prefetch(WINDOWS)
        for window, values in zip(WINDOWS, read_all(local)):
            np.testing.assert_array_equal(reader.read(window), values)
            assert sum(file.held for file in reader._files._remote.values()) <= bound
    assert provider.bytes_served < 1.1 * stored_bytes(folder)


@pytest.mark.parametrize(
    "fault", [429, "cut", *(pytest.param(fault, marks=pytest.mark.slow) for fault in (503, "page"))]
)
def test_faults_during_read_ahead_change_nothing(local, remote, provider, fault):
    provider.fault = lambda kind, count: fault if count % 4 == 0 else None
    np.testing.assert_array_equal(read_all(remote), read_all(local))


def test_a_file_that_is_replaced_while_it_is_read_is_not_mixed_with_the_old(remote, provider, folder):
    path = folder / f"{OLI}_SR_B5.TIF"
    scene = nir_alone(remote, f"{provider.url}/open/{path.name}")
    write_raster(path, np.full((512, 512), 1000, "uint16"), compress="none")
    with SceneReader(scene) as reader:
        reader.read(WINDOWS[0])
        write_raster(path, np.full((512, 512), 0.2e4, "float32"), compress="none")
        assert (reader.read(WINDOWS[-1])[NIR] == 2000).all()


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "stored.zip", "deflated.zip"])
def test_an_archive_is_read_on_disk_and_on_a_server(local, provider, folder, name):
    files = sorted(folder.glob("*.TIF"))
    if name.endswith("zip"):
        with zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED * (name == "deflated.zip")) as archive:
            for file in files:
                archive.write(file, f"in/{file.name}")
    else:
        with tarfile.open(folder / name, "w:gz" if name.endswith("gz") else "w") as archive:
            for file in files:
                archive.add(file, f"in/{file.name}")
    for place in (folder, f"{provider.url}/open"):
        scene = moved(local, lambda member, place=place: archive_member(f"{place}/{name}", f"in/{member}"))
        np.testing.assert_array_equal(read_all(scene, WINDOWS[-1:]), read_all(local, WINDOWS[-1:]))
    is_read_in_place = provider.bytes_served < (folder / name).stat().st_size / 2
    assert is_read_in_place == (name in ("a.tar", "stored.zip"))


def test_a_server_that_sends_whole_files_only_is_downloaded_from(local, remote, provider):
    provider.fault = lambda kind, count: "whole"
    np.testing.assert_array_equal(read_all(remote), read_all(local))


def test_a_page_stored_as_one_file_is_damage_and_a_page_for_every_file_is_an_outage(remote, provider, folder):
    provider.fault = lambda kind, count: "page"
    with pytest.raises(UnreachableError):
        read_all(remote)
    provider.fault = lambda kind, count: None
    (folder / f"{OLI}_SR_B5.TIF").write_text("<html>Service unavailable</html>")
    for action in (read_all, try_read):
        with pytest.raises(SceneError, match=r"B5.TIF is corrupt: a web page"):
            action(remote)


def test_a_missing_thermal_file_costs_only_the_temperatures(local, remote, folder):
    expected = read_all(local)
    expected[:, THERMAL] = NO_DATA
    (folder / f"{OLI}_ST_TRAD.TIF").unlink()
    for scene in (local, remote):
        np.testing.assert_array_equal(read_all(scene), expected)


def test_a_token_service_that_asks_for_a_pause_gets_it_from_every_thread(local, provider):
    asked = []
    provider.retry_after = "0.3"

    def throttle(kind, count):
        asked.extend([time.monotonic()] * (kind == "token"))
        return 429 if kind == "token" and count == 1 else None

    provider.fault = throttle
    signed = moved(local, lambda name: f"{provider.url}/signed/{name}")
    read_all(replace(signed, access=f"signed:{provider.url}/token/landsat"))
    assert len(asked) == 2
    assert asked[1] - asked[0] >= 0.3


def test_a_worker_takes_the_clients_token_and_does_not_blame_credentials_for_a_429(provider, case_cube, tmp_path):
    inputs = [Input(f"{provider.url}/signed/{OLI}_SR_B5.TIF", f"signed:{provider.url}/token/landsat")]
    needs = Needs.of_client(WorkStore(str(tmp_path / "work")), str(case_cube), inputs)
    provider.fault = lambda kind, count: 429 if kind == "token" else None
    network.forget_token(inputs[0].access)
    with pytest.raises(UnreachableError, match=r"token service.*429"):
        persist(lambda: replace(needs, tokens={}).met_by_worker(int))
    assert needs.met_by_worker(int) == 0
    assert "SECRET" not in repr(needs)


def test_fine_pixels_come_from_an_overview_and_are_averaged(local, provider, folder):
    stripes = np.tile(np.array([1000, 3000], "uint16"), (768, 384)) + np.random.default_rng(0).integers(
        0, 99, (768, 768), "uint16"
    )
    path = write_raster(folder / "plain.tif", stripes, UTM * Affine.scale(1 / 3))
    rasterio.shutil.copy(
        path, folder / "fine.tif", driver="COG", blocksize=128, overview_resampling=Resampling.average.name
    )
    scene = nir_alone(local, f"{provider.url}/open/fine.tif", instrument=Instrument("MSI", pixel_metres=20))
    values = read_all(scene, [GRID[:256, :256]])[0, NIR]
    assert np.abs(values - 2049).max() < 50
    assert provider.bytes_served < (folder / "fine.tif").stat().st_size / 2


def test_jpeg_2000_is_read_on_disk_and_on_a_server(local, provider, folder):
    plain = write_raster(folder / "plain.tif", GROUND.astype("uint16"))
    rasterio.shutil.copy(plain, folder / "band.jp2", driver="JP2OpenJPEG", reversible="YES", quality=100)
    for href in (folder / "band.jp2", f"{provider.url}/open/band.jp2"):
        np.testing.assert_array_equal(read_all(nir_alone(local, href), [SMALL])[0, NIR], GROUND)


@pytest.mark.parametrize(
    ("dtype", "scale", "fill"),
    [
        ("int16", 1e-4, -9999),
        ("int16", 1e-4, 32767),
        ("uint16", 1e-4, 65535),
        ("float32", 1, -9999),
        ("float32", 1, np.inf),
        ("float64", 1, -1.7e308),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_impossible_reflectance_is_no_observation(local, tmp_path, dtype, scale, fill):
    values = (GROUND * (1e-4 / scale)).astype(dtype)
    values[:48] = fill
    scene = nir_alone(local, write_raster(tmp_path / "band.tif", values), scale)
    (observed,) = read_all(scene, [SMALL])
    assert not observed[FLAGS, :48].any()
    np.testing.assert_array_equal(observed[NIR, 48:], GROUND[48:])
    try_read(scene)


def test_ground_on_a_wrong_scale_is_refused_and_not_taken_for_fill(local, tmp_path):
    with pytest.raises(InputError, match="Correct its scale"):
        read_all(nir_alone(local, write_raster(tmp_path / "band.tif", GROUND.astype("int16")), scale=1), [SMALL])


@pytest.mark.parametrize("mark", ["inner mask", "mask file", "aux.xml"])
def test_missing_pixels_that_are_marked_apart_from_the_values(local, provider, folder, mark):
    values = GROUND.astype("uint16")
    values[:20] = 500
    path = write_raster(folder / "band.tif", values)
    if mark == "aux.xml":
        band = '<PAMRasterBand band="1"><NoDataValue>5.0E+02</NoDataValue></PAMRasterBand>'
        (folder / "band.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    else:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=mark == "inner mask"), rasterio.open(path, "r+") as file:
            file.write_mask(values != 500)
    for href in (path, f"{provider.url}/open/band.tif"):
        np.testing.assert_array_equal(read_all(nir_alone(local, href), [SMALL])[0, FLAGS] > 0, values != 500)


def test_a_probe_measures_a_server_and_passes_over_a_disk(local, remote, provider):
    provider.fault = lambda kind, count: time.sleep(0.02)
    link = probe_source(remote)
    assert link.latency_seconds >= 0.02
    assert link.bytes_per_second > 0
    assert probe_source(local) is None


def test_a_no_data_value_beside_a_file_changes_the_fingerprint_and_statistics_do_not(local, folder):
    beside = folder / f"{OLI}_SR_B5.TIF.aux.xml"
    beside.write_text("<PAMDataset><PAMRasterBand band='1'><Metadata/></PAMRasterBand></PAMDataset>")
    assert found_by(folder).scenes[0].fingerprint == local.fingerprint
    beside.write_text(beside.read_text().replace("<Metadata/>", "<NoDataValue>7</NoDataValue>"))
    assert found_by(folder).scenes[0].fingerprint != local.fingerprint


def test_an_untidy_header_draws_no_warning_from_gdal(local, tmp_path, caplog):
    path = write_raster(tmp_path / "bands.tif", np.array([GROUND] * 6, "uint16"))
    extra_samples, unknown_tag = b"\x52\x01\x03\x00", b"\x53\xfd\x03\x00"
    path.write_bytes(path.read_bytes().replace(extra_samples, unknown_tag, 1))
    assert unknown_tag in path.read_bytes()[:1000]
    np.testing.assert_array_equal(read_all(nir_alone(local, path), [SMALL])[0, NIR], GROUND)
    assert caplog.text == ""
