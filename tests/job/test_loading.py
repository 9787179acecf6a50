import datetime as dt
from pathlib import Path

import pytest

from canopycube.errors import InputError
from canopycube.job import load_job, parse_job, parse_job_text
from canopycube.job.region import read_region

JOB = """name = "Rondônia"
region = [-64.2, -9.0, -63.6, -8.4]

[landsat]
source = "scenes"

[[epochs]]
name = "2019"
start = 2019-06-01
end = 2019-10-31
"""


def test_paths_start_at_the_file_but_overrides_at_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs/job.toml").write_text(JOB, "utf-8")
    monkeypatch.chdir(tmp_path)
    job = load_job("jobs/job.toml", ["output=2024", "reference={source='a.tif'}", "Compute.Tile=512", "name=1.10"])
    assert (job.landsat.source, job.output) == (f"{tmp_path}/jobs/scenes", f"{tmp_path}/2024")
    assert (job.reference.source, job.compute.tile, job.name) == (f"{tmp_path}/a.tif", 512, "1.10")
    assert load_job("jobs/job.toml", ["epochs.2019.end=2019-12-01"]).epochs[0].end == dt.date(2019, 12, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_as_people_type_it(tmp_path, encoding):
    typed = JOB.replace("[landsat]\nsource", 'Preset = "DEFAULT"\n[Landsat]\nSOURCE').replace("\n", "\r\n")
    typed = typed.replace("region = ", "region\xa0=\xa0")
    typed = typed.replace("2019-06-01", '"1 June 2019"').replace("2019-10-31", "2019-10-31T23:59:59")
    (tmp_path / "job.toml").write_bytes(typed.encode(encoding))
    assert load_job(tmp_path / "job.toml") == parse_job_text(JOB, str(tmp_path))


@pytest.mark.parametrize(
    "typed", [r'"raw\tiles\new"', r'"raw\\tiles\\new"', r"'raw\tiles\new'", r'"raw\Old\..\tiles\new"']
)
def test_a_path_that_was_written_on_windows(typed):
    assert parse_job_text(JOB.replace('"scenes"', typed), "/jobs").landsat.source == "/jobs/raw/tiles/new"


def test_the_cloud_buffer_is_30_m_unless_pixels_are_given():
    def buffer(*settings):
        return parse_job_text(JOB, ".", settings).clouds.buffer

    assert [buffer(f"grid.resolution={metres}", "clouds.trees=3") for metres in (57, 30, 20, 10)] == [1, 1, 2, 3]
    assert (buffer("grid.resolution=10"), buffer("grid.resolution=10", "clouds.buffer=1")) == (3, 1)


def test_catalogue_names_are_not_paths_and_a_recorded_job_reads_back():
    names = ["landsat.source=Planetary Computer", "reference.source=MOD44B", "terrain.dem=nasadem"]
    job = parse_job_text(JOB, "/jobs", [*names, "region_filter.code=12", "landsat.months=[6, 7]"])
    assert (job.landsat.source, job.reference.source, job.terrain.dem) == ("planetary-computer", "mod44b", "nasadem")
    assert parse_job(job.recorded(), "/elsewhere") == job
    assert parse_job_text(JOB.replace("scenes", "./usgs"), "/jobs").landsat.source == "/jobs/usgs"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("region", "regoin", "unknown key 'regoin'; did you mean 'region'"),
        ("source", "sorce", "did you mean 'landsat.source'"),
        ("start", "strat", "did you mean 'epochs.start'"),
        ("[landsat]", "tile = 512\n[landsat]", "did you mean 'compute.tile'"),
        ("[[epochs]]", "seed = 1\n[[epochs]]", "top of the job"),
        ("[landsat]", "[compute]\ntile = 600\n[landsat]", "compute.tile is '600', but it should be a multiple of 512"),
        ("2019-10-31", "2019-01-31", "ends .* before it starts .*swap"),
        ("2019-06-01", '"01/06/2019"', r"epochs\[1\].start: .*day or the month first"),
        ("2019-06-01", "01/06/2019", "line 9.*year-month-day"),
        ("2019-06-01", "2019", "not a date"),
        ('"scenes"', '"C:\\Users\\me\\"', "single quotation marks"),
        ('"scenes"', "“scenes”", "straight quotation marks"),
        ("-64.2, ", "", r"^region is not valid; write \[west, south, east, north\][^\n]*$"),
        ("region", "# region", "region is missing"),
        ('source = "scenes"', "", "landsat.source is missing"),
        ("[[epochs]]", "[epochs]", "double brackets"),
        ("[landsat]\nsource", "landsat", "landsat must be a table"),
        ("name", "NAME = 'a'\nname", "given twice"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_job_text(JOB.replace(old, new, 1), "/jobs")


@pytest.mark.parametrize("override", ["tile", "compute.tiles=512", "name.first=a", "epochs.2020.end=2020-01-01"])
def test_a_bad_override_is_refused(override):
    with pytest.raises(InputError, match=override.partition("=")[0]):
        parse_job_text(JOB, "/jobs", [override])


@pytest.mark.parametrize("name", ["rondonia", "maringa-lopori-wamba", "congo-basin"])
def test_the_example_jobs_load(name):
    job = load_job(Path(__file__).parents[2] / "docs/examples" / f"{name}.toml")
    assert job.landsat.source == "planetary-computer"
    assert read_region(job).area > 0 and job.periods
