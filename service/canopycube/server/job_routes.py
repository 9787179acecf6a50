"""The routes that plan, submit and follow jobs."""

from typing import Annotated, Any

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from canopycube.server.intake import Intake
from canopycube.server.library import Library
from canopycube.server.models import JobStatus, State, Submission
from canopycube.server.runner import Runner
from canopycube.server.store import Store

FILE_BODY = {"content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}}
_REPEATED: dict[int | str, Any] = {200: {"model": JobStatus, "description": "The key's earlier job"}}


def job_routes(store: Store, intake: Intake, runner: Runner, library: Library) -> APIRouter:
    routes = APIRouter(tags=["jobs"])

    @routes.post("/jobs", status_code=201, responses=_REPEATED)
    def submit_job(
        submission: Submission,
        response: Response,
        idempotency_key: Annotated[str | None, Header(min_length=1, max_length=200)] = None,
    ) -> JobStatus:
        """Check a job and queue it. A request repeated with the same Idempotency-Key gets the same job."""
        status, is_new = intake.submit(submission, idempotency_key)
        runner.wake()
        response.status_code, response.headers["location"] = 201 if is_new else 200, f"jobs/{status.id}"
        return status

    @routes.get("/jobs")
    def list_jobs(
        state: State | None = None,
        limit: Annotated[int, Query(ge=1, le=1000)] = 100,
        offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
    ) -> list[JobStatus]:
        """Newest first."""
        return store.newest(limit, offset, state)

    @routes.get("/jobs/{job}")
    def show_job(job: str) -> JobStatus:
        return store.get(job)

    @routes.post("/jobs/{job}/cancel")
    def cancel_job(job: str) -> JobStatus:
        """Stop a job. Its finished work is kept for a retry."""
        return store.cancel(job)

    @routes.post("/jobs/{job}/retry")
    def retry_job(job: str) -> JobStatus:
        """Queue a failed or cancelled job again."""
        status = store.retry(job)
        runner.wake()
        return status

    @routes.post("/plans")
    def plan_job(submission: Submission) -> dict[str, Any]:
        """What `canopycube plan --json` prints, with the `output` and the `region` as GeoJSON. Nothing is queued."""
        return intake.describe(submission)

    @routes.post("/regions", openapi_extra={"requestBody": FILE_BODY})
    async def read_region(request: Request) -> dict[str, Any]:
        """Turn GeoJSON, a zipped shapefile, a GeoPackage or KML into the `region` of a submission."""
        return await run_in_threadpool(intake.read_upload, await request.body())

    @routes.get("/job-files")
    def list_job_files() -> list[dict[str, Any]]:
        """The job files near the top of the roots, to start a submission from."""
        return library.job_files()

    return routes
