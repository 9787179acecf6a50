"""The commands on Windows Python under Wine, in a folder with a space, accents and brackets in its name."""

import json
import os
import shutil
import signal
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
import rasterio

import canopycube
from canopycube.cube.versions import list_versions
from tests.processes import free_ports, is_listening, kill, wait_until
from tests.sources.samples import write_hdf
from tests.windows.wine import ROOT, TOOLS, Wine

pytestmark = pytest.mark.wine
# No Windows code page has all of its letters.
FOLDER = "Área de trabalho/Đắk Lắk [1]"


@pytest.fixture(scope="module")
def wine():
    if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
        pytest.fail(f"needs {', '.join(missing)}; docs/development.md names the packages", pytrace=False)
    windows = Wine(Path(os.environ.get("CANOPYCUBE_WINE", ROOT / "build/wine")))
    try:
        windows.install()
        yield windows
    finally:
        windows.stop()


@pytest.fixture(scope="module")
def folder(wine):
    return wine.new_folder(FOLDER)


@pytest.fixture(scope="module")
def demo(wine, folder):
    """The demo's folder, once it has run."""
    printed = wine.canopycube("demo", wine.path(folder / "demo"), cwd=wine.drive_c)
    assert f'canopycube stats "{wine.path(folder / "demo/cube")}"' in printed
    return folder / "demo"


def hectares(cube):
    steps = list_versions(str(cube))[-1].summary["hectares"]
    return {
        (step, name): area for kind in steps.values() for step, areas in kind.items() for name, area in areas.items()
    }


def test_the_demo_maps_the_hectares_that_it_does_on_linux(demo, client, tmp_path):
    canopycube.run(canopycube.load_job(demo / "job.toml", [f"output={tmp_path / 'cube'}"]), client)
    on_windows, on_linux = hectares(demo / "cube"), hectares(tmp_path / "cube")
    print(f"The largest difference is {max(abs(on_windows[key] - on_linux[key]) for key in on_linux):.2f} ha.")
    assert on_windows == pytest.approx(on_linux, rel=0.005)
    assert (demo / "result.png").stat().st_size > 10_000


def test_a_run_holds_its_cube_stops_at_ctrl_c_and_is_resumed(wine, demo):
    job = (demo / "job.toml").read_text().replace('"scenes"', f'"{wine.path(demo / "scenes")}"')
    job = job.replace('"tree-cover.tif"', r'"..\demo\tree-cover.tif"')
    (demo / "pasted.toml").write_text(job, "utf-16", newline="\r\n")
    arguments = "run", r"demo\pasted.toml", "--output", r"maps\second", "--json"
    # A shell starts its background jobs, such as a test run, deaf to Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    running = wine.start(*arguments, cwd=demo.parent)
    try:
        done = demo.parent / "maps/second.work/done"
        wait_until(lambda: running.poll() is not None or any(done.glob("model/" + "?" * 24)), "a model", 600)
        family = [psutil.Process(running.pid), *workers_in(demo.parent)]
        for process in family:
            process.suspend()
        second = wine.python("-m", "canopycube", *arguments, cwd=demo.parent)
        for process in family:
            process.resume()
            process.send_signal(signal.SIGINT)
        assert (second.returncode, "Another run holds" in second.stderr) == (1, True), second.stderr
        printed = running.communicate(timeout=120)[0]
        assert (running.returncode, "Stopped." in printed, "Traceback" in printed) == (130, True, False), printed
        assert len(family) > 1
        wait_until(lambda: not workers_in(demo.parent), "the workers to end")
    finally:
        kill(running)
    result = json.loads(wine.canopycube(*arguments, cwd=demo.parent))
    assert (result["version"], result["output"]) == ("v1", f"C:/{FOLDER}/maps/second")
    assert result["tasks_reused"] > 0
    assert hectares(demo.parent / "maps/second") == hectares(demo / "cube")


def workers_in(folder):
    """Wine's processes are not each other's children, so workers are known by their working folder."""
    processes = (process for process in psutil.process_iter(["cwd", "cmdline"]) if process.info["cwd"] == str(folder))
    return [process for process in processes if "spawn_main" in " ".join(process.info["cmdline"] or ())]


def test_stats_names_zones_in_any_script(wine, demo):
    west, south, east, north = canopycube.load_job(demo / "job.toml").region
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    zone = {
        "type": "Feature",
        "properties": {"name": "Đắk Lắk"},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    (demo / "zonas é.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [zone]}))
    assert "Đắk Lắk" in wine.canopycube("stats", ".\\cube\\", "--zones", "zonas é.geojson", cwd=demo)


def test_an_export_is_replaced_unless_it_is_open(wine, demo):
    wine.canopycube("export", "cube", r"saída\maps", cwd=demo)
    files = sorted((demo / "saída/maps").glob("*.tif"))
    with rasterio.open(files[0]) as raster:
        assert raster.read(1).any()
    script = "import sys; from canopycube.cli import main; held = open(sys.argv.pop()); main()"
    again = "export", "cube", r"saída\maps", "--overwrite"
    refused = wine.python("-c", script, *again, wine.path(files[-1]), cwd=demo)
    # Wine, unlike Windows, moves a folder that holds an open file. Either way the export must be whole.
    assert refused.returncode == 0 or "Close any program" in refused.stderr, refused.stderr
    assert sorted((demo / "saída/maps").glob("*.tif")) == files


def test_a_report_that_is_open_is_kept(wine, demo):
    (demo / "report.html").write_text("earlier")
    script = "from canopycube.cli import main; held = open('report.html'); main()"
    refused = wine.python("-c", script, "report", "cube", "report.html", cwd=demo)
    assert (refused.returncode, "Close any program" in refused.stderr) == (2, True), refused.stderr
    assert (demo / "report.html").read_text() == "earlier"


def test_serve_lists_and_draws_a_cube_and_keeps_jobs_within_its_root(wine, demo):
    (port,) = free_ports(1)
    serving = wine.start("serve", "--port", port, "--root", wine.path(demo), cwd=demo)
    server = "--server", f"http://127.0.0.1:{port}"
    try:
        wait_until(lambda: is_listening(port) or serving.poll() is not None, "the service", 300)
        with httpx.Client(base_url=server[1], timeout=120, trust_env=False) as web:
            (cube,) = web.get("/cubes").raise_for_status().json()
            assert web.get(f"/cubes/{cube['id']}/tiles/change/0/0/0.png").content.startswith(b"\x89PNG")
        assert "unchanged" in wine.canopycube("submit", "job.toml", "--wait", *server, cwd=demo)
        outside = wine.python("-m", "canopycube", "submit", "job.toml", "--set", r"output=..\x", *server, cwd=demo)
        assert (outside.returncode, "outside the places" in outside.stderr) == (2, True), outside.stderr
    finally:
        kill(serving)


def test_clean_frees_the_work_store(wine, demo):
    before = hectares(demo / "cube")
    freed = json.loads(wine.canopycube("clean", wine.path(demo / "cube"), "--json", cwd=wine.drive_c))
    assert freed["work_bytes"] > 0
    assert [file.name for file in (demo / "cube.work").iterdir()] == ["canopycube-work.txt"]
    assert hectares(demo / "cube") == before


def test_an_hdf_file_is_read(wine, folder):
    file = write_hdf(folder / "cover.hdf", np.full((4, 4), 5, "uint8"), 0, 0)
    script = "import sys; from canopycube.sources.modis import hdf; print(hdf.read_hdf(*sys.argv[1:]).sum())"
    read = wine.python("-c", script, wine.path(file), "Percent_Tree_Cover", cwd=wine.drive_c)
    assert read.stdout.split() == ["80"], read.stderr
