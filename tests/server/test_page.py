"""The page in a real Chromium."""

import datetime as dt
import json
import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import shapely
from playwright.sync_api import expect
from scipy import ndimage

from canopycube.demo import Landscape, write_demo
from tests.analysis import cubes
from tests.analysis.alerts.watched import Watched
from tests.processes import wait_until
from tests.server.browsers import watched_page
from tests.server.services import TOKEN
from tests.sources.sentinel import Tile, forest, write_safe

MARKUP = '<img src=x onerror="document.title=1"> & <b>bold</b>'
_PATIENCE_MS = 300_000
_SCREEN_POINT = """async ([lon, lat]) => {
  const { map } = await import("./static/map.js");
  const [point, box] = [map.latLngToContainerPoint([lat, lon]), map.getContainer().getBoundingClientRect()];
  return [box.left + point.x, box.top + point.y];
}"""


@pytest.fixture
def page(browser, service):
    with watched_page(browser, service.url, TOKEN) as opened:
        yield opened


@pytest.fixture(scope="module")
def planted(service):
    """A cube in which everything that a user can name is markup."""
    states = cubes.planted_states()[:2, :400, :400]
    location = service.root / "<i>planted"
    cubes.write_cube(location, np.full_like(states, cubes.FOREST), cubes.YEARS[:2], title=MARKUP)
    cubes.write_cube(location, states, cubes.YEARS[:2], title=MARKUP, names=["<b>a", "<b>b {z}"])
    return wait_until(lambda: [c["id"] for c in service.http.get("/cubes").json() if c["name"] == MARKUP], "a cube")[0]


def on_screen(page, grid, row, col):
    return page.evaluate(_SCREEN_POINT, list(cubes.lonlat(grid, row, col)))


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=3)
    page.mouse.up()


def test_submit_the_demo_wait_open_the_map_and_click_a_clearing(page, service):
    write_demo(service.root / "demo")
    wait_until(lambda: "demo/job.toml" in service.http.get("/job-files").text, "the job file to be found")
    page.goto("/")
    page.get_by_role("link", name="New job").click()
    page.get_by_label("Start from").select_option(label="simulated frontier (demo/job.toml)")
    page.get_by_role("button", name="Show the plan").click()
    expect(page.locator("#plan tr", has_text="Scenes in 2019")).to_contain_text("3")
    page.get_by_role("button", name="Submit").click()
    card = page.locator("#jobs li").first
    expect(card.get_by_role("progressbar").first).to_be_visible()
    card.get_by_role("link", name="Open the map (v1)").click(timeout=_PATIENCE_MS)
    expect(page.locator("img.leaflet-tile-loaded").first).to_be_visible()

    landscape = Landscape()
    depth = ndimage.distance_transform_edt(
        np.pad((landscape.forest(2019) & ~landscape.forest(2022))[50:-50, 50:-50], 50)
    )
    row, col = np.unravel_index(depth.argmax(), depth.shape)
    page.mouse.click(*on_screen(page, landscape.grid, row + 0.5, col + 0.5))

    expect(page.locator("#pixel")).to_contain_text(re.compile(r"Lost between 2019-\S+ and 2022-"))
    page.locator("[name=layer]").select_option("loss_year")
    expect(page.locator("#legend")).to_contain_text("2019 to 2022")


def test_swipe_measure_and_download_with_names_kept_as_text(page, planted):
    page.goto("/")
    page.locator(f"#cubes a[href='#cube={planted}']").click()
    expect(page.locator("#cube-name")).to_have_text(MARKUP)
    page.get_by_label("Swipe between").check()
    expect(page.locator("#swipe-before")).to_have_text("<b>a")
    expect(page.locator(".leaflet-before-pane img.leaflet-tile-loaded").first).to_have_attribute(
        "src", re.compile("%3Ea$")
    )
    expect(page.locator(".leaflet-after-pane img.leaflet-tile-loaded").first).to_be_visible()

    at, cube = partial(on_screen, page, cubes.utm_grid(400, 400)), page.locator("#cube")
    cube.get_by_role("button", name="Draw a box").click()
    drag(page, at(150, 120), at(260, 280))
    loss = page.locator("#hectares table").first.locator("td").nth(1)
    expect(page.locator("#hectares")).to_contain_text("The drawn area")
    expect(loss).to_have_text("18")
    cube.get_by_role("button", name="Draw a shape").click()
    for corner in ((20, 150), (20, 300), (120, 300), (20, 150)):
        page.mouse.click(*at(*corner))
    expect(loss).to_have_text("0")
    expect(page.locator("#pixel")).to_contain_text("Click the map")
    assert page.locator("body :is(b, img[src=x], i:not(:empty))").count() == 0

    with page.expect_download() as download:
        cube.get_by_role("button", name="Change as CSV").click()
    assert "loss_ha" in download.value.path().read_text()
    cube.get_by_label("Version").select_option("v1")
    expect(page.locator("#swipe-before")).to_have_text("2010")
    page.reload()
    expect(page.locator("#swipe-after")).to_have_text("2018")


def test_alerts_are_listed_newest_first_with_their_images_on_a_phone(page, service):
    watched = Watched(service.root / "watched", title="watched")
    watched.clear(np.s_[30:33, 30:33], "2020-06-01").publish()
    for col in range(11):
        watched.clear(np.s_[5:8, 3 * col], f"2020-07-{col + 10}")
    watched.withdraw(np.s_[30:33, 30:33]).see(np.s_[:30], "2020-08-10").publish()
    (cube,) = wait_until(lambda: [c["id"] for c in service.http.get("/cubes").json() if c["name"] == "watched"], "it")
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto(f"/#cube={cube}")
    alerts, cards = page.locator("#alerts"), page.locator("#alerts li")
    expect(alerts).to_contain_text("12 alerts since v1. 36 ha (25 %) were not seen after 2020-08-01")
    expect(cards.first).to_contain_text("first seen 2020-07-20")
    expect(cards.first.locator("figcaption")).to_have_text(["Before, 2019-08-01", "After, 2020-08-01"])
    expect(cards.first.locator("img").last).to_have_js_property("naturalWidth", 280)
    alerts.get_by_role("button", name="Older alerts").click()
    expect(cards.nth(11).locator(".state")).to_have_text("withdrawn")
    cards.first.get_by_role("button", name="Show on the map").click()
    page.mouse.click(*on_screen(page, watched.grid, 6.5, 30.5))
    expect(page.locator("#pixel svg")).to_contain_text("Provisional loss between 2020-07-04 and 2020-07-20")
    assert page.evaluate("() => document.querySelector('main').scrollWidth") == 390
    alerts.get_by_label("Since").fill("someday")
    alerts.get_by_label("Since").press("Tab")
    expect(alerts.get_by_role("alert")).to_contain_text("since a version, such as v2, or since a day")


def test_a_job_from_scratch_on_a_phone(page, job):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto("/#new")
    form = page.locator("#new")
    expect(page.locator("#roots")).to_contain_text("Paths are")
    values = {"title": "mine", "output": "mine", "years": "2016, 2021-2022", "landsat": "case/scenes"}
    for name, value in (values | {"reference": "case/tree-cover.tif"}).items():
        form.locator(f"[name={name}]").fill(value)
    content = json.dumps(shapely.box(*job["region"]).__geo_interface__).encode("utf-16")
    form.locator("[name=upload]").set_input_files({"name": "farm.json", "mimeType": "text/plain", "buffer": content})
    expect(page.locator("#region-note")).to_contain_text("farm.json, 368 km²")
    form.get_by_role("button", name="Submit").click()
    expect(page.locator("#plan")).to_contain_text("Epoch '2021' has no scenes")

    form.locator("[name=years]").fill("2016 2022")
    form.get_by_role("button", name="Draw a box").click()
    drag(page, *(on_screen(page, Landscape().grid, *corner) for corner in ((100, 100), (400, 500))))
    form.get_by_role("button", name="Show the plan").click()
    expect(page.locator("#plan tr", has_text="Area")).to_contain_text(re.compile(r"Area1(0[4-9]|1[0-2]) km²"))
    assert page.evaluate("() => [document.body, document.querySelector('main')].map((e) => e.scrollWidth)") == [390] * 2


def test_a_job_of_two_sensors_up_to_the_newest_scene(page, service, job):
    tile = Tile(forest(), dt.date(2022, 9, 1), corner=(423_000, 9_067_000))
    write_safe(service.root / "sentinel", tile, zipped=True)
    page.goto("/#new")
    form = page.locator("#new")
    expect(page.locator("#roots")).to_contain_text("Paths are")
    values = {
        "title": "two",
        "output": "two",
        "years": "2016, 2022-",
        "landsat": "case/scenes",
        "sentinel2": "sentinel",
    }
    values |= {"reference": "case/tree-cover.tif"} | dict(zip(("west", "south", "east", "north"), job["region"]))
    for name, value in values.items():
        form.locator(f"[name={name}]").fill(str(value))
    form.get_by_role("button", name="Show the plan").click()
    expect(page.locator("#plan tr", has_text="Scenes in 2022")).to_contain_text("3 Landsat, 1 Sentinel-2")
    expect(page.locator("#plan tr", has_text="Tiles of scenes")).to_contain_text("20LMR/R053")


def test_the_api_docs_need_no_other_host(page):
    page.goto("/docs")
    expect(page.get_by_text("Submit Job")).to_be_visible()


def test_the_page_of_another_site_cannot_submit(page, service, job, tmp_path):
    (tmp_path / "index.html").write_text("<title>elsewhere</title>")
    options = "{ method: 'POST', body: new Blob([body]), mode: 'no-cors', credentials: 'include' }"
    send = f"([url, body]) => fetch(url, {options})"
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto("/")
        page.goto(f"http://127.0.0.1:{other.server_port}")
        other.shutdown()
    before = len(service.events())
    page.evaluate(
        f"(values) => ({send})(values).then(() => 0, () => 0)", [f"{service.url}/jobs", json.dumps({"job": job})]
    )
    logged = wait_until(lambda: [e for e in service.events()[before:] if e.get("path") == "/jobs"], "the request")
    assert [event["status"] for event in logged] == [403]
