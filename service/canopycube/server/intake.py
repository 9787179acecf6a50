"""From a request to a job that is known to be sound and confined."""

import hashlib
import json
import os
import secrets
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import shapely
import tomli_w

from canopycube.engine.preflight import checked_plan
from canopycube.errors import InputError, UnreachableError
from canopycube.geo.geometry import area_km2
from canopycube.io.retry import FIRST_CONTACT_SECONDS, persist
from canopycube.io.storage import is_url, resolve, without_secrets
from canopycube.job import Job, parse_job_text
from canopycube.job.region import read_region
from canopycube.planning.estimates import describe
from canopycube.planning.plan import Plan
from canopycube.server.library import cube_id
from canopycube.server.models import JobStatus, Submission, now
from canopycube.server.roots import Roots
from canopycube.server.settings import Settings
from canopycube.server.store import Store

T = TypeVar("T")
_PLANNERS = 4
_SUBMIT_SECONDS, _PLAN_SECONDS = 20, 240


class Intake:
    def __init__(self, store: Store, roots: Roots, uploads: Path, settings: Settings) -> None:
        self._store, self._roots, self._uploads, self._settings = store, roots, uploads, settings
        self._planners = ThreadPoolExecutor(_PLANNERS, "planner")
        uploads.mkdir(exist_ok=True)

    def submit(self, given: Submission, key: str | None) -> tuple[JobStatus, bool]:
        """Check and queue a job. Return it, and whether it is new."""
        digest = hashlib.sha256(json.dumps(given.model_dump(), sort_keys=True).encode()).hexdigest()
        if earlier := self._store.repeated(key, digest):
            return earlier, False
        self._store.refuse_if_full()
        with tempfile.TemporaryDirectory(dir=self._uploads) as scratch:
            job = self.job(self._settled(given, Path(scratch)))
            # A slow catalogue is no fault of the job, and the run plans again anyway.
            with suppress(UnreachableError):
                self._plan(job, _SUBMIT_SECONDS)
        output = without_secrets(job.output)
        status = JobStatus(
            id=secrets.token_hex(6), name=job.name, output=output, cube=cube_id(output), submitted_at=now()
        )
        stored = self._store.add(status, self._settled(given, self._uploads), key, digest)
        return stored, stored.id == status.id

    def describe(self, given: Submission) -> dict[str, Any]:
        """What `canopycube plan --json` prints, and the outline of the region."""
        with tempfile.TemporaryDirectory(dir=self._uploads) as scratch:
            plan = self._plan(self.job(self._settled(given, Path(scratch))), _PLAN_SECONDS)
        outline = plan.region.simplify(plan.region.length / 20_000)
        described = _in_words(describe, plan)
        return described | {"output": without_secrets(plan.job.output), "region": outline.__geo_interface__}

    def job(self, settled: Submission) -> Job:
        """The job of a stored submission. It is checked before every run, since files and limits change."""
        try:
            job = parse_job_text(str(settled.job), str(settled.folder), settled.set, str(settled.folder))
        except RuntimeError as error:
            raise InputError(f"A path of the job cannot be resolved ({error}). Write it in full.") from None
        self._roots.check_job(job)
        if (area := area_km2(_in_words(read_region, job))) > self._settings.max_area_km2:
            limit = f"this service's limit of {self._settings.max_area_km2:,.0f}"
            raise InputError(f"The region covers {area:,.0f} km², over {limit}. Split it into several jobs.")
        return job

    def read_upload(self, content: bytes) -> dict[str, Any]:
        """The region in a vector file of any supported format."""
        with tempfile.TemporaryDirectory(dir=self._uploads) as scratch:
            file = Path(scratch, "upload")
            file.write_bytes(content)
            region = _uploaded_region(file)
        return {"region": region.__geo_interface__, "area_km2": area_km2(region)}

    def _settled(self, given: Submission, uploads: Path) -> Submission:
        """The same submission as text, an absolute folder and overrides, with its region saved in `uploads`."""
        overrides = list(given.set)
        if given.region is not None:
            file = _saved(json.dumps(given.region).encode(), uploads)
            _uploaded_region(file)
            overrides += [f"region={json.dumps(str(file), ensure_ascii=False)}", "region_filter={}"]
        return Submission.model_construct(job=_as_text(given.job), folder=self._folder(given), set=overrides)

    def _folder(self, given: Submission) -> str:
        first, saved_in = self._roots.places[0], given.saved_in or ""
        if given.folder is not None:
            # Nothing is read from the folder itself, and every path that starts there is checked.
            return resolve(given.folder.replace("~", "./~", given.folder.startswith("~")), first)
        is_here = self._roots.holds(saved_in) and (is_url(saved_in) or os.path.isdir(saved_in))  # noqa: PTH112
        return saved_in if is_here else first

    def _plan(self, job: Job, seconds: float) -> Plan:
        check = partial(checked_plan, is_local=self._settings.scheduler is None)
        planning = self._planners.submit(_in_words, check, job)
        try:
            return planning.result(seconds)
        except TimeoutError:
            planning.cancel()
            raise UnreachableError(f"Planning takes over {seconds} s. Try later, or use `canopycube plan`.") from None


def _in_words(function: Callable[..., T], *arguments: Any) -> T:
    """Make a call on a job that nobody has checked yet, so that what it causes is a refusal and not a crash."""
    try:
        return persist(partial(function, *arguments), FIRST_CONTACT_SECONDS)
    except OverflowError:
        raise InputError("A number in the job is too large to work with. Check grid.resolution.") from None


def _as_text(job: str | dict[str, Any]) -> str:
    try:
        return job if isinstance(job, str) else tomli_w.dumps(job)
    except (TypeError, RecursionError):
        raise InputError("The job holds a null, or nests too deeply. Leave out the keys that have no value.") from None


def _saved(content: bytes, folder: Path) -> Path:
    """The file must be on disk before the job that names it is."""
    file = folder / f"{hashlib.sha256(content).hexdigest()[:32]}.geojson"
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as part:
        part.write(content)
        part.flush()
        os.fsync(part.fileno())
    return Path(part.name).replace(file)


def _uploaded_region(file: Path) -> shapely.Geometry:
    try:
        return read_region(Job.model_construct(region=str(file), region_filter=None))
    except InputError as error:
        raise InputError(str(error).replace(f"region {file}", str(file)).replace(str(file), "the region")) from None
