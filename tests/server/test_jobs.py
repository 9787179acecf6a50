import io
import json
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import shapely
import tomli_w
from distributed import Client, LocalCluster
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

import canopycube
from canopycube.engine import Progress
from canopycube.engine.lock import hold
from canopycube.errors import InputError, UnreachableError
from canopycube.server import ServiceClient
from tests.cases import assert_same_cube, command, stored
from tests.processes import free_ports, kill, start, wait_until
from tests.server.services import TOKEN, Service, tile_position


def test_a_job_submitted_with_its_region_gives_the_cube_of_a_plain_run(service, job, case_cube, tmp_path):
    plots = {"wanted": shapely.box(*job["region"]), "other": shapely.box(10, 10, 11, 11)}
    features = [{"properties": {"name": name}, "geometry": plot.__geo_interface__} for name, plot in plots.items()]
    (tmp_path / "plots.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    job |= {"region": "plots.geojson", "region_filter": {"name": "wanted"}}
    (tmp_path / "job.toml").write_text(tomli_w.dumps(job))

    done = command("submit", tmp_path / "job.toml", "--wait", "--json", env=service.environment)

    assert done.returncode == 0, done.stderr
    status = json.loads(done.stdout)
    assert (status["state"], status["version"]) == ("succeeded", "v1")
    assert {"fit", "composite", "publish"} <= {stage["name"] for stage in status["stages"]}
    assert sum(stage["done"] for stage in status["stages"]) == status["result"]["tasks_run"]
    assert_same_cube(stored(service.root / job["output"]), stored(case_cube))
    assert status["cube"] in [cube["id"] for cube in service.http.get("/cubes").json()]
    assert status["id"] in command("status", env=service.environment).stdout
    assert "loss ha" in command("status", status["id"], env=service.environment).stdout
    assert service.http.post(f"/jobs/{status['id']}/cancel").status_code == 409

    samples = [
        s for family in text_string_to_metric_families(service.http.get("/metrics").text) for s in family.samples
    ]
    assert next(s.value for s in samples if s.name == "canopycube_jobs" and s.labels["state"] == "succeeded") >= 1
    assert any(s.labels == {"method": "POST", "route": "/jobs", "status": "201"} for s in samples)
    assert [event["event"] for event in service.events() if event.get("job") == status["id"]][-1] == "job ended"
    assert TOKEN not in service.log.read_text()


@pytest.mark.parametrize(
    "fault",
    [
        {"regoin": 1},
        {"region": [-63, -8, -64, -9]},
        {"landsat": {"source": "nowhere"}},
        {"epochs": [{"name": "early", "start": "1990-01-01", "end": "1990-12-31"}]},
    ],
)
def test_a_bad_job_is_refused_at_once_in_the_words_of_a_run(service, job, fault):
    file = service.root / "bad.toml"
    file.write_text(tomli_w.dumps(job | fault))
    with pytest.raises(InputError) as expected:
        canopycube.run(file)
    before = service.client.jobs()

    response = service.post_job(file.read_text())

    assert (response.status_code, response.json()["detail"]) == (422, str(expected.value))
    assert len(service.client.jobs()) == len(before)


def test_another_grid_than_the_cubes_is_refused_at_once(service, job, case_cube):
    shutil.copytree(case_cube, service.root / job["output"])
    response = service.post_job(job | {"grid": {"resolution": 60}})
    assert (response.status_code, "another resolution" in response.json()["detail"]) == (422, True)


def test_jobs_whose_cubes_are_held_let_others_go_ahead(service, job, case_cube):
    shutil.copytree(case_cube, service.root / job["output"])
    with hold(str(service.root / "held-a"), Progress()), hold(str(service.root / "held-b"), Progress()):
        blocked = [service.post_job(job | {"output": name}).json()["id"] for name in ("held-a", "held-b")]
        service.reaches(service.post_job(job).json()["id"], "succeeded")
        for job_id in blocked:
            service.client.cancel(job_id)
            service.reaches(job_id, "cancelled")


def test_relative_paths_start_at_the_job_file_if_the_server_has_it(service, case):
    def output(**fields):
        return service.post_job(case.read_text(), "/plans", **fields).json().get("output")

    assert output(saved_in=str(service.root / "case")) == output(folder="case") == str(service.root / "case/cube")
    assert output(folder="case", set=["output=other"]) == str(service.root / "case/other")
    refusal = service.post_job(case.read_text(), "/plans", saved_in=str(case.parent)).json()["detail"]
    assert f"{service.root / 'scenes'} does not exist" in refusal


def test_requests_that_share_a_key_make_one_job(service, job):
    with hold(str(service.root / job["output"]), Progress()):
        with ThreadPoolExecutor(4) as pool:
            answers = list(pool.map(lambda _: service.post_job(job, key="once"), range(4)))
        assert sorted(answer.status_code for answer in answers) == [200, 200, 200, 201]
        (only,) = {answer.json()["id"] for answer in answers}
        assert service.post_job(job | {"seed": 1}, key="once").status_code == 409
        service.client.cancel(only)
        service.reaches(only, "cancelled")


def test_a_job_that_fails_says_why_and_can_be_retried(service, job):
    copy = service.root / "moving-cover.tif"
    copy.write_bytes((service.root / "case/tree-cover.tif").read_bytes())
    with hold(str(service.root / job["output"]), Progress()):
        job_id = service.post_job(job | {"reference": {"source": copy.name}}).json()["id"]
        wait_until(lambda: "Another run" in (service.client.status(job_id)["message"] or ""), "the job to wait")
        copy.rename(copy.with_suffix(".away"))
        done = command("status", job_id, "--wait", env=service.environment)
        assert done.returncode == 1 and "moving-cover.tif does not exist" in done.stderr

    copy.with_suffix(".away").rename(copy)
    service.client.retry(job_id)
    status = service.client.wait(job_id, timeout=300)
    assert (status["state"], status["attempts"], status["message"]) == ("succeeded", 2, None)


def test_the_queue_keeps_its_limits_and_order_across_a_stop(own_root, job):
    def states():
        return [status["state"] for status in reversed(service.client.jobs())]

    def submit(output):
        return service.post_job(job | {"output": output})

    # Without workers, a job runs for as long as the test needs.
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as idle,
        Service(own_root, "--scheduler", idle.scheduler_address, "--max-queued", 2) as service,
    ):
        first, _, second = (submit(output).json()["id"] for output in "aab")
        service.reaches(second, "running")
        last = submit("c").json()["id"]
        wait_until(lambda: states() == ["running", "queued", "running", "queued"], "two cubes to run")
        full = submit("d")
        assert (full.status_code, "retry-after" in full.headers) == (429, True)

        assert service.client.cancel(last)["state"] == "cancelled"
        service.client.cancel(first)
        wait_until(lambda: states() == ["cancelled", "running", "running", "cancelled"], "the next in turn")

        service.process.send_signal(signal.SIGTERM)
        service.process.wait(60)
        service.start()
        wait_until(lambda: states() == ["cancelled", "running", "running", "cancelled"], "the jobs to resume")
        assert service.client.status(second)["attempts"] == 2


def test_a_job_resumes_after_the_service_is_killed(own_root, job, client, case_cube):
    with Service(own_root, "--scheduler", client.scheduler.address) as service:
        job_id = service.post_job(job, key="k").json()["id"]
        done = Path(f"{own_root / job['output']}.work", "done")
        wait_until(lambda: len(list(done.glob("model/*"))) >= 2, "some models to be fitted", 300)
        kill(service.process)
        service.start()

        assert service.post_job(job, key="k").json()["id"] == job_id
        status = service.client.wait(job_id, timeout=300)
    assert (status["state"], status["version"], status["attempts"]) == ("succeeded", "v1", 2)
    assert status["result"]["tasks_reused"] > 0
    assert_same_cube(stored(status["output"]), stored(case_cube))


@pytest.mark.slow
def test_a_job_waits_out_a_lost_scheduler(own_root, job, case_cube, tmp_path):
    (port,) = free_ports(1)
    address, log, dask = f"tcp://127.0.0.1:{port}", tmp_path / "dask.log", [sys.executable, "-m", "dask"]
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [start([*dask, "scheduler", "--port", port, *loopback], log)]
    try:
        Client(address, timeout=120, set_as_default=False).close()
        with Service(own_root, "--scheduler", address) as service:
            job_id = service.post_job(job).json()["id"]
            wait_until(lambda: service.client.status(job_id)["stages"], "the tasks to go out")
            kill(processes[0])
            assert "no contact" in service.reaches(job_id, "waiting", "failed")["message"]
            assert service.http.get("/health").json() == {"status": "ok", "cluster": "not connected"}

            processes.append(start([*dask, "scheduler", "--port", port, *loopback], log))
            processes.append(start([*dask, "worker", address, "--no-nanny", "--nthreads", 1, *loopback], log))
            assert service.client.wait(job_id, timeout=600)["state"] == "succeeded"
    finally:
        for process in processes:
            kill(process)
    assert_same_cube(stored(own_root / job["output"]), stored(case_cube))


@pytest.mark.slow
def test_a_cube_on_s3_is_written_found_and_drawn(own_root, job, s3):
    with Service(own_root, "--root", own_root, "--root", s3, "--workers", 1) as service:
        assert service.post_job(job | {"output": f"{s3}-other/cube"}).status_code == 422
        status = service.client.wait(service.post_job(job | {"output": f"{s3}/a/cube"}).json()["id"], timeout=600)
        assert status["state"] == "succeeded", status["message"]
    with Service(own_root, "--root", s3, "--state", "fresh") as service:
        assert [cube["id"] for cube in service.http.get("/cubes").json()] == [status["cube"]]
        x, y = map(int, tile_position(*shapely.box(*job["region"]).centroid.coords[0], 12))
        tile = service.http.get(f"/cubes/{status['cube']}/tiles/change/12/{x}/{y}.png")
        assert Image.open(io.BytesIO(tile.content)).getbbox()


def test_the_client_names_the_cause(service):
    with pytest.raises(InputError, match="There is no job 'nope'"):
        service.client.status("nope")
    with pytest.raises(InputError, match="CANOPYCUBE_TOKEN"):
        ServiceClient(service.url, "another-token").jobs()
    with pytest.raises(UnreachableError, match="canopycube serve"):
        ServiceClient(f"127.0.0.1:{free_ports(1)[0]}", patience=0).jobs()
