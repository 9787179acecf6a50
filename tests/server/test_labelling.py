"""`canopycube label` as a process, and its page in a real Chromium."""

import re
import shutil
import sys
from contextlib import contextmanager

import httpx
import numpy as np
import pandas as pd
import pytest
from fastapi.testclient import TestClient
from playwright.sync_api import expect

from canopycube.analysis import open_cube
from canopycube.analysis.accuracy.assessment import assess_sample
from canopycube.analysis.accuracy.sampling import allocate, draw, write_sample
from canopycube.analysis.accuracy.strata import Census, Theme
from canopycube.analysis.labelling.sample_file import SampleFile
from canopycube.cube import views
from canopycube.server.labelling import labelling_app
from canopycube.server.settings import Settings
from tests.analysis import cubes
from tests.cube.stored_cube import CUBE
from tests.processes import kill, start, wait_until
from tests.server.browsers import watched_page

KEYS = {"stable_forest": "1", "stable_non_forest": "2", "loss": "3", "gain": "4", "water": "5", "unobserved": "1"}
MARKUP = "<img src=x onerror=alert(1)>"


def drawn(location, size, **step):
    cube = open_cube(location)
    census = Census.taken(cube, Theme.chosen(cube, **step))
    return draw(census, allocate(census, size=size))


@contextmanager
def running(log, *arguments):
    """Yields the page's address, and ends with SIGKILL."""
    process = start([sys.executable, *arguments], log)
    try:
        wait_until(lambda: "Ctrl-C" in log.read_text() or process.poll() is not None, "the page")
        assert process.poll() is None, log.read_text()
        yield re.search(r"http://\S+", log.read_text())[0]
    finally:
        kill(process)


def client_of(location, file, token=None):
    app = labelling_app(Settings(token=token), SampleFile(str(location), str(file)))
    return TestClient(app, base_url="http://127.0.0.1")


def at_point(page, number):
    expect(page.locator("#point")).to_contain_text(f"Point {number} ")
    expect(page.locator("body")).to_have_attribute("aria-busy", "false")


def test_thirty_points_by_keyboard_on_a_released_cube_outlast_a_kill(browser, tmp_path):
    cube, file = str(shutil.copytree(CUBE, tmp_path / "cube")), str(tmp_path / "sample.gpkg")
    points = drawn(cube, 40)
    write_sample(points, file)
    mapped = {f"{point.row}/{point.col}": point.map for point in points.itertuples()}
    with running(tmp_path / "log", "-m", "canopycube", "label", cube, file, "--no-browser") as url:
        order = [place for place, *_ in httpx.get(f"{url}points", trust_env=False).json()["points"]]
        with watched_page(browser, url) as page:
            asked = []
            page.on("request", lambda sent: sent.method == "GET" and asked.append(sent.url.removeprefix(url)))
            with page.expect_response(f"**/points/{order[3]}"):
                page.goto("/")
            for number, place in enumerate(order[:30], 1):
                at_point(page, number)
                expect(page.locator("#asked img").last).to_have_js_property("naturalWidth", 105)
                assert f"points/{order[number]}" in asked, "the next point is fetched before this one is labelled"
                if number == 7:
                    page.keyboard.press("0")
                    at_point(page, 8)
                    page.keyboard.press("u")
                    expect(page.locator("#count")).to_have_text("6 of 40 labelled")
                    at_point(page, 7)
                page.keyboard.press(KEYS[mapped[place]])
            at_point(page, 31)
            assert [asked.count(f"points/{place}") for place in order[:31]] == [1] * 31 and "estimate" not in asked
            page.keyboard.press("e")
            expect(page.locator("#estimate")).to_contain_text("From 30 points")
            expect(page.locator("#estimate tr", has_text="water")).to_contain_text("± ?")
    result = assess_sample(cube, file)
    assert (result["points"], result["unlabelled_points"], result["overall"]["value"]) == (30, 10, 1)


@pytest.mark.slow
def test_two_tabs_a_refused_save_and_a_phone(browser, tmp_path):
    cube = cubes.write_cube(tmp_path / "cube", cubes.patchy_states((90, 90), 1), (2010, 2020), names=["<b>a", "b"])
    file = tmp_path / "sample.csv"
    write_sample(drawn(cube, 20, epoch="<b>a").assign(id=MARKUP), str(file))
    # From Python, inside an event loop, as in a notebook.
    script = "import asyncio, sys, canopycube\nasync def cell(): canopycube.label(*sys.argv[1:], browser=False)\n"
    with (
        running(tmp_path / "log", "-c", script + "asyncio.run(cell())", cube, file) as url,
        watched_page(browser, url) as first,
        watched_page(browser, url) as second,
    ):
        second.set_viewport_size({"width": 360, "height": 700})
        for page in (first, second):
            page.goto("/")
            at_point(page, 1)
        expect(first.locator("#point")).to_contain_text(MARKUP)
        first.keyboard.down("1")
        at_point(first, 2)
        first.keyboard.down("1")
        second.get_by_role("button", name="Water").click()
        expect(second.get_by_role("alert")).to_contain_text("It is “forest”")
        assert pd.read_csv(file)["reference"].dropna().tolist() == ["forest"]
        second.get_by_role("button", name="Water").click()
        at_point(second, 2)
        first.keyboard.press("u")
        expect(first.get_by_role("alert")).to_contain_text("It is “water”")
        assert (
            second.evaluate("() => [document.body, document.querySelector('main')].map((e) => e.scrollWidth)")
            == [360] * 2
        )

        file.rename(tmp_path / "away.csv")
        second.get_by_role("button", name="Cannot tell").click()
        expect(second.get_by_role("alert")).to_contain_text("Not saved")
        at_point(second, 2)
        (tmp_path / "away.csv").rename(file)
        (tmp_path / "~$sample.csv").touch()
        second.get_by_role("button", name="Cannot tell").click()
        at_point(second, 3)
        expect(second.locator("#status")).to_contain_text("open in a spreadsheet")
    assert sorted(pd.read_csv(file)["reference"].dropna()) == ["unknown", "water"]


@pytest.mark.parametrize("has_views", [False, True])
def test_what_the_page_gets_does_not_depend_on_the_map(tmp_path, has_views):
    states = np.full((2, 20, 20), cubes.FOREST)
    states[1, :10] = cubes.OPEN
    days = {14_800 + 900 * at: np.full((20, 20), 16 + 8 * at, "uint8") for at in range(4)}
    images = {band: np.arange(800).reshape(2, 20, 20) * 4 for band in ("red", "nir", "swir1")}
    images |= {views.PATH: days} if has_views else {}
    answers = []
    for name, own in {"one": states, "other": states[:, ::-1]}.items():
        cube = cubes.write_cube(tmp_path / name / "cube", own, (2010, 2020), more=images)
        points = drawn(cube, 400).query("col == 3 and row in (2, 17)").sort_values("row").assign(id=[1, 2])
        write_sample(points, str(file := tmp_path / name / "sample.csv"))
        client = client_of(cube, file)
        answers.append([client.get(path).json() for path in ("/question", "/points", "/points/2/3", "/points/17/3")])
        assert client.get("/cubes").status_code == 404
    assert answers[0] == answers[1]
    for point in answers[0][2:]:
        colours = re.findall(r'<circle [^>]*stroke="([^"]+)"', point["chart"])
        assert len(colours) == (4 if has_views else 2) and len(set(colours)) == 1


def test_it_has_the_guards_of_view(tmp_path):
    cube = cubes.write_cube(tmp_path / "cube", cubes.patchy_states((40, 40), 1), (2010, 2020))
    write_sample(drawn(cube, 20), str(file := tmp_path / "sample.csv"))
    before, client = file.read_bytes(), client_of(cube, file)
    path, change = f"/points/{client.get('/points').json()['points'][0][0]}", {"label": "loss", "was": ""}
    assert client.post(path, json=change, headers={"sec-fetch-site": "cross-site"}).status_code == 403
    assert client.get("/points", headers={"host": "elsewhere.test"}).status_code == 403
    assert client_of(cube, file, token="a-token-for-tests").post(path, json=change).status_code == 401
    assert client.post(path, json=change | {"label": "=1+1"}).status_code == 422
    assert client.post(path, json=change | {"was": "gain"}).status_code == 409
    assert file.read_bytes() == before
