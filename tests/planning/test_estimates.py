"""`plan` against what a run then does. Times are left to the benchmark."""

import json
import time
from dataclasses import replace
from pathlib import Path

import pytest

import canopycube
from canopycube.planning.estimates import describe
from canopycube.planning.plan import make_plan
from canopycube.planning.probing import measured_conditions
from tests.cases import command
from tests.sources.provider import Provider, landsat_items
from tests.sources.samples import mtl_text


@pytest.fixture
def provider(case, tmp_path):
    for product in case.parent.glob("scenes/*"):
        (copy := tmp_path / "scenes" / product.name).mkdir(parents=True)
        for file in product.iterdir():
            (copy / file.name).hardlink_to(file)
        attributes = {"CLOUD_COVER": 12, "SUN_AZIMUTH": 55, "SUN_ELEVATION": 50}
        (copy / f"{product.name}_MTL.txt").write_text(mtl_text({"IMAGE_ATTRIBUTES": attributes}))
    served = Provider(tmp_path / "scenes", "planetary-computer")
    yield served
    served.close()


@pytest.fixture
def remote(case, provider, tmp_path):
    """The settings with which `case` reads its scenes from the provider."""
    base = f"{provider.url}/open"
    items = [item for product in provider.folder.iterdir() for item in landsat_items(product, provider.dialect, base)]
    (tmp_path / "items.json").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return [f"landsat.source={tmp_path / 'items.json'}", f"output={tmp_path / 'cube'}"]


def bytes_in(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


def test_a_run_reports_what_the_server_sent_and_the_plan_foretold_it(case, client, provider, remote):
    plan = make_plan(job := canopycube.load_job(case, remote))
    planned = describe(plan, measured_conditions(plan, pytest.fail))
    before = provider.counts["file"], provider.bytes_served
    result = canopycube.run(job, client)
    assert result.requests == pytest.approx(provider.counts["file"] - before[0], rel=0.1)
    assert result.bytes_read == pytest.approx(provider.bytes_served - before[1], rel=0.1)
    assert result.seconds_waiting > 0
    found = {"bytes_read": result.bytes_read, "requests": result.requests, "tasks": result.tasks_run}
    found |= {"bytes_kept": bytes_in(job.work_location), "bytes_stored": bytes_in(job.output)}
    ratios = {name: planned[name] / value for name, value in found.items()}
    assert all(0.5 < ratio < 2 for ratio in ratios.values()), ratios


def test_latency_adds_to_the_time_and_workers_take_from_it(case, provider, remote):
    provider.fault = lambda kind, count: time.sleep(0.05)
    plan = make_plan(canopycube.load_job(case, remote))
    far = measured_conditions(plan, pytest.fail)
    assert far.is_measured and far.link.latency_seconds >= 0.05
    near = replace(far, link=far.link._replace(latency_seconds=0))
    seconds = [describe(plan, *given)["wall_seconds"] for given in ((far, 1), (near, 1), (near, 2))]
    assert seconds[0] > seconds[1] > seconds[2]


def test_a_source_that_does_not_answer_leaves_a_plan_that_says_so(case, provider, remote, monkeypatch):
    monkeypatch.setenv("CANOPYCUBE_RETRY_SECONDS", "0.2")
    provider.fault = lambda kind, count: 503
    arguments = "plan", case, *(f"--set={setting}" for setting in remote)
    unprobed = command(*arguments, "--no-probe", "--workers", 40)
    assert ("on 40 workers" in unprobed.stdout, unprobed.stderr, provider.counts["file"]) == (True, "", 0)
    ended = command(*arguments)
    assert (ended.returncode, "(assumed)" in ended.stdout, "could not be measured" in ended.stderr) == (0, True, True)
