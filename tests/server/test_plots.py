"""Checking plots on the service's page, in a real Chromium."""

import csv
import json

from playwright.sync_api import expect

from canopycube.io.spreadsheets import read_rows
from canopycube.plots.checking import FILES
from tests.plots.test_mapping import places_of_case, write_points
from tests.server.test_page import page  # noqa: F401


def test_an_upload_is_mapped_checked_and_downloaded(page, service, tmp_path):  # noqa: F811
    page.goto("/#plots")
    form = page.locator("#plots")
    form.get_by_label("Plots, as").set_input_files(write_points(tmp_path / "São João.csv", [*places_of_case(), (0, 0)]))
    form.get_by_label("Imagery").select_option(label="The sources of simulated frontier (case/job.toml)")
    form.get_by_label("Cut-off").fill("2016-06-30")
    form.get_by_role("button", name="Check").click()
    expect(form.get_by_text("3: not checked")).to_be_visible(timeout=300_000)
    for name in FILES:
        with page.expect_download() as download:
            form.get_by_role("link", name=name).click()
        download.value.save_as(tmp_path / download.value.suggested_filename)
    assert (tmp_path / "report.html").read_text("utf-8").count("<section") == 3
    assert len(json.loads((tmp_path / "eu-plots.geojson").read_text("utf-8"))["features"]) == 3
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text("utf-8-sig").splitlines()))
    for name in ("results.xlsx", "results.gpkg"):
        assert [row["result"] for row in read_rows(str(tmp_path / name), ["result"])] == [row["result"] for row in rows]
    assert [row["result"] for row in rows] == ["no loss seen", "loss", "not checked"]


def test_a_file_without_plots_is_refused_by_its_own_name(service):
    answer = service.http.post("/plots", params={"name": "my notes.txt"}, content=b"a,b\n1,2\n")
    assert answer.is_client_error and answer.json()["detail"].startswith("my_notes.txt holds no geometry")
    assert service.http.post(f"/plots/{'0' * 24}/checks", json={"cube": "a"}).status_code == 404
