from html.parser import HTMLParser

import numpy as np
import pandas as pd

from tests.analysis.cubes import CLOUD, FOREST, OPEN, pixel_box, utm_grid, write_cube, write_zones

MARKUP = "<script>alert(1)</script> $x^{$ {{ 7 * 7 }}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.text += dict(attributes).get("alt", "")

    def handle_data(self, data):
        self.text += f" {data}"


def test_the_report_stands_alone_and_shows_names_as_text(command, tmp_path):
    states = np.full((2, 40, 40), FOREST)
    states[1, :10, :20] = OPEN
    cube = write_cube(tmp_path / "cube", states, (2010, 2020), title=MARKUP, names=["$a^{$", "2020"])
    zones = write_zones(tmp_path / "zones.geojson", {f"{MARKUP}!": pixel_box(utm_grid(40, 40), 0, 10, 10, 30)})
    command("sample", cube, tmp_path / "sample.csv")
    points = pd.read_csv(tmp_path / "sample.csv")
    points.assign(reference=points["map"]).to_csv(tmp_path / "sample.csv", index=False)
    options = ("--zones", zones, "--since", "2015-01-01", "--sample", tmp_path / "sample.csv")
    command("report", cube, tmp_path / "report.html", *options)
    page = Page(tmp_path / "report.html")
    assert [link[:11] for link in page.links] == ["data:image/"] * 6
    assert "script" not in page.tags
    assert f"{MARKUP}! inside 18.0 9.0 0 0 9.0 0" in page.text
    for part in ("18.0 hectares of forest lost", "18.0 ± ", "A test cube.", "a band is missing", "[landsat]"):
        assert part in page.text
    assert "secret" not in page.text


def test_the_chart_never_shows_several_years_of_loss_as_one(command, tmp_path):
    states = np.full((4, 10, 10), FOREST)
    states[1:, 0], states[3, 1:4], states[2, 3] = OPEN, OPEN, CLOUD
    command("report", write_cube(tmp_path / "cube", states), tmp_path / "report.html")
    bars = "2010 to 2018: 0.9 ha over 8 years; 2019 to 2020: 1.8 ha, and 0.9 that may date from 2018"
    assert bars in Page(tmp_path / "report.html").text


def test_a_cube_of_one_epoch_reports_cover_alone(command, tmp_path):
    cube = write_cube(tmp_path / "cube", np.full((1, 10, 10), FOREST), (2020,))
    command("report", cube, tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert "9.0 as forest in 2020" in text
    assert "lost" not in text
    assert ".html" in command("report", cube, tmp_path / "report.pdf", exits=2)


def test_a_cube_of_sample_units_never_passes_for_its_region(command, tmp_path):
    cube = write_cube(tmp_path / "cube", np.full((1, 10, 10), FOREST), (2020,), units={"side_km": 20})
    command("sample", cube, tmp_path / "sample.csv")
    pd.read_csv(tmp_path / "sample.csv").assign(reference="forest").to_csv(tmp_path / "sample.csv", index=False)
    for arguments in (("stats", cube), ("assess", cube, tmp_path / "sample.csv")):
        assert "only sample units" in str(command(*arguments, "--json")["warnings"])
    command("report", cube, tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert "Of the units' 9.0 hectares" in text and "only sample units" in text


def test_a_zone_that_cannot_be_measured_keeps_its_row_and_its_reason(command, tmp_path):
    cube = write_cube(tmp_path / "cube", np.full((2, 40, 40), FOREST), (2010, 2020))
    (tmp_path / "zones.csv").write_text(f"name;wkt\nlost;\nkept;{pixel_box(utm_grid(40, 40), 0, 10, 0, 10).wkt}\n")
    command("report", cube, tmp_path / "report.html", "--zones", tmp_path / "zones.csv")
    text = Page(tmp_path / "report.html").text
    assert "lost not measured: it has no geometry" in text
    assert "kept inside 9.0" in text
