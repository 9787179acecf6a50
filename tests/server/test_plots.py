"""Checking plots on the service's page, in a real Chromium."""

import csv
from pathlib import Path

from playwright.sync_api import expect

from tests.plots.test_mapping import places_of_case, write_points
from tests.server.test_page import browser, page  # noqa: F401


def test_an_upload_is_mapped_checked_and_downloaded(page, service, tmp_path):  # noqa: F811
    page.goto("/#plots")
    form = page.locator("#plots")
    form.get_by_label("Plots, as").set_input_files(write_points(tmp_path / "São João.csv", [*places_of_case(), (0, 0)]))
    form.get_by_label("Imagery").select_option(label="The sources of simulated frontier (case/job.toml)")
    form.get_by_label("Cut-off").fill("2016-06-30")
    form.get_by_role("button", name="Check").click()
    expect(form.get_by_text("3: not checked")).to_be_visible(timeout=300_000)
    with page.expect_download() as download:
        form.get_by_role("link", name="results.csv").click()
    rows = list(csv.DictReader(Path(download.value.path()).read_text("utf-8-sig").splitlines()))
    assert [row["result"] for row in rows] == ["no loss seen", "loss", "not checked"]


def test_a_file_without_plots_is_refused_by_its_own_name(service):
    answer = service.http.post("/plots", params={"name": "my notes.txt"}, content=b"a,b\n1,2\n")
    assert answer.is_client_error and answer.json()["detail"].startswith("my_notes.txt holds no geometry")
    assert service.http.post(f"/plots/{'0' * 24}/checks", json={"cube": "a"}).status_code == 404
