"""Talking to a job service from Python."""

from __future__ import annotations

import os
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote, urlsplit

from canopycube.errors import CanopyCubeError, InputError, UnreachableError
from canopycube.io.storage import folder_of, is_url, resolve, without_secrets
from canopycube.server.settings import DEFAULT_PORT, is_loopback, token_from_environment

if TYPE_CHECKING:
    from canopycube.job import Job

Status = dict[str, Any]
_FINISHED = ("succeeded", "failed", "cancelled")
_RETRY_SECONDS = 0.5
_WAIT_PATIENCE_SECONDS = 600


class ServiceClient:
    """A client of `canopycube serve`. A job's status is a dict, as `GET /jobs/{id}` gives it.

    Parameters
    ----------
    server : str, optional
        The service's URL. By default CANOPYCUBE_SERVER, or else port 8750 of this machine.
    token : str, optional
        CANOPYCUBE_TOKEN by default.
    patience : float
        For how many seconds a request is repeated while the service does not answer.
    """

    def __init__(self, server: str | None = None, token: str | None = None, *, patience: float = 3) -> None:
        import httpx

        address = server or os.environ.get("CANOPYCUBE_SERVER") or f"127.0.0.1:{DEFAULT_PORT}"
        self.server = (address if is_url(address) else f"http://{address}").rstrip("/")
        self._patience, token = patience, token or token_from_environment()
        try:
            self._http = httpx.Client(
                base_url=self.server,
                headers={"authorization": f"Bearer {token}"} if token else {},
                timeout=httpx.Timeout(300, connect=10),
                trust_env=not is_loopback(urlsplit(self.server).hostname or ""),
            )
        except (httpx.InvalidURL, ValueError):
            raise InputError("The server's URL or token is not valid. Write the URL as http://host:8750.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def submit(
        self,
        job: Job | str | os.PathLike[str],
        *,
        overrides: Sequence[str] = (),
        folder: str | None = None,
        key: str | None = None,
    ) -> Status:
        """Queue a job. A region file on this machine is sent along; every other path is the server's.

        Parameters
        ----------
        overrides : sequence of str
            Each is ``KEY=VALUE``.
        folder : str, optional
            The server's folder at which relative paths start. By default the job file's folder if the server has it
            under a root, and else the first root.
        key : str, optional
            An idempotency key: however often a job is submitted with it, it runs once.
        """
        if key is not None and not (key.isascii() and key.isprintable() and key.strip()):
            raise InputError(f"Cannot use {key!r} as an idempotency key. Use ASCII letters, digits and punctuation.")
        body = _submission(job, overrides) | {"folder": folder}
        return self._request("POST", "/jobs", json=body, headers={"idempotency-key": (key or uuid.uuid4().hex).strip()})

    def jobs(self, limit: int = 100) -> list[Status]:
        """The latest jobs, newest first."""
        return self._request("GET", "/jobs", params={"limit": limit})

    def status(self, job_id: str) -> Status:
        return self._request("GET", _path(job_id))

    def cancel(self, job_id: str) -> Status:
        """Ask a job to stop. Its finished work is kept."""
        return self._request("POST", f"{_path(job_id)}/cancel")

    def retry(self, job_id: str) -> Status:
        """Queue a failed or cancelled job again."""
        return self._request("POST", f"{_path(job_id)}/retry")

    def wait(self, job_id: str, timeout: float | None = None, watch: Callable[[Status], None] | None = None) -> Status:
        """Return a job once it has succeeded, failed or been cancelled. A restart of the service is sat out.

        `watch` is given each status on the way. Raises TimeoutError after `timeout` seconds.
        """
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        status = self.status(job_id)
        while True:
            if watch:
                watch(status)
            if status["state"] in _FINISHED:
                return status
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError(f"Job {job_id} is still {status['state']} after {timeout} s.")
            time.sleep(_RETRY_SECONDS)
            status = self._request("GET", _path(job_id), min(left, _WAIT_PATIENCE_SECONDS))

    def _request(self, method: str, path: str, patience: float = 0, **options: Any) -> Any:
        import httpx

        deadline, shown = time.monotonic() + max(patience, self._patience), without_secrets(self.server)
        while True:
            try:
                response = self._http.request(method, path, **options)
                if response.status_code not in (502, 503, 504):
                    return _answer(response, shown)
                trouble = f"HTTP {response.status_code}"
            except httpx.TransportError as error:
                trouble = type(error).__name__
            if time.monotonic() > deadline:
                remedy = "Start one with `canopycube serve`, or correct --server"
                raise UnreachableError(f"No canopycube service answers at {shown} ({trouble}). {remedy}.")
            time.sleep(_RETRY_SECONDS)


def _path(job_id: str) -> str:
    if not job_id.strip(". "):
        raise InputError("The job's id is missing. `canopycube status` lists them.")
    return f"/jobs/{quote(job_id.strip().lower(), safe='')}"


def _answer(response: Any, server: str) -> Any:
    try:
        content = response.json()
        if response.is_success:
            return content
        detail = str(content["detail"])
    except (ValueError, KeyError, TypeError):
        raise CanopyCubeError(f"{server} answered HTTP {response.status_code}. Check --server and its log.") from None
    is_input = response.is_client_error and response.status_code not in (424, 429)
    raise (InputError if is_input else CanopyCubeError)(detail)


def _submission(job: Job | str | os.PathLike[str], overrides: Sequence[str]) -> dict[str, Any]:
    import tomli_w

    from canopycube.io.text import read_text
    from canopycube.job import Job, parse_job_text
    from canopycube.job.loading import MAX_JOB_BYTES
    from canopycube.job.region import read_region

    if isinstance(job, Job):
        text, saved_in = tomli_w.dumps(job.model_dump(mode="json", exclude_none=True)), None
    else:
        text, saved_in = read_text(resolve(job), MAX_JOB_BYTES), folder_of(resolve(job))
    parsed = parse_job_text(text, saved_in or ".", overrides)
    is_here = isinstance(parsed.region, str) and not is_url(parsed.region) and Path(parsed.region).exists()
    region = read_region(parsed).__geo_interface__ if is_here else None
    return {"job": text, "set": list(overrides), "saved_in": saved_in, "region": region}
