import pytest

import canopycube
from tests.released.inputs import write_inputs
from tests.released.stored_jobs import DUMP, NAMES, restore, submit
from tests.server.services import Service


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    """A service that starts on the stored database. The jobs' inputs are there, but none of their earlier work."""
    root = tmp_path_factory.mktemp("stored-jobs").resolve() / "root"
    write_inputs(root)
    restore(root)
    with Service(root, "--workers", 1, "--max-running", 1) as running:
        yield running


@pytest.fixture(scope="module")
def jobs(service):
    return {job["name"]: job for job in service.client.jobs()}


def test_the_stored_database_is_of_schema_1_and_was_left_in_the_middle_of_a_job():
    sql = DUMP.read_text()
    assert "PRAGMA user_version = 1;" in sql
    assert all(f",'{state}'," in sql for state in ("succeeded", "running", "queued", "cancelled"))


def test_its_jobs_are_listed_newest_first(jobs):
    assert tuple(jobs) == NAMES[::-1]
    assert jobs["cancelled"]["state"] == "cancelled"
    finished = jobs["finished"]
    assert (finished["state"], finished["attempts"]) == ("succeeded", 1)
    assert canopycube.Result(**finished["result"]).version == "v1"


def test_its_idempotency_keys_still_hold(service, jobs):
    repeated = submit(service, "finished")
    assert (repeated.status_code, repeated.json()["id"]) == (200, jobs["finished"]["id"])


def test_its_unfinished_jobs_resume_in_their_order(service, jobs):
    interrupted, queued = (service.client.wait(jobs[name]["id"], timeout=300) for name in ("interrupted", "queued"))
    for job, attempts in ((interrupted, 2), (queued, 1)):
        assert (job["state"], job["attempts"]) == ("succeeded", attempts), job["message"]
        assert canopycube.open(job["output"]).sizes["epoch"] == 2
    assert interrupted["finished_at"] < queued["started_at"]
