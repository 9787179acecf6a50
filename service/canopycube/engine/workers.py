"""Making sure that a cluster's workers can do a job: before the run, and again for each one that joins during it."""

import asyncio
import pkgutil
import socket
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import compress
from typing import Any, NamedTuple, Self, TypeVar

from distributed import Client

from canopycube.cube.repository import find_repository
from canopycube.engine.software import software
from canopycube.errors import CanopyCubeError, InputError, SceneError, UnreachableError
from canopycube.io import network, transfer
from canopycube.io.files import in_parallel
from canopycube.io.rasters import stored_file
from canopycube.io.retry import FIRST_CONTACT_SECONDS, persist, persist_on_worker
from canopycube.io.s3 import S3
from canopycube.io.storage import without_secrets
from canopycube.work.keys import digest
from canopycube.work.store import WorkMissingError, WorkStore

T = TypeVar("T")
_SAME_RELEASE = "Install the same release everywhere, and restart the scheduler and the workers."
_SHARE = (
    "Put the inputs, `output` and `work` on s3:// or az://, or on a disk that every worker mounts at the same path."
)


class Input(NamedTuple):
    href: str
    access: str


@dataclass(frozen=True)
class Needs:
    """What every worker must have. `probe` is a key that the client has just written to the work store."""

    software: str
    has_endpoint: bool
    work: WorkStore
    probe: str
    output: str
    inputs: tuple[Input, ...]
    tokens: network.Tokens = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of_client(cls, work: WorkStore, output: str, inputs: list[Input]) -> Self:
        """The cube's repository must exist. Inputs that the client cannot find either say nothing about a worker."""
        probe = f"probe/{digest(uuid.uuid4())}"
        persist(partial(work.write_bytes, probe, b"probe"))
        present = tuple(compress(inputs, in_parallel(lambda item: persist(partial(_can_read, item)), inputs)))
        return cls(software(), bool(S3().endpoint), work, probe, output, present, network.held_tokens())

    def met_by_worker(self, call: Callable[[], T]) -> T:
        """Make a call on a worker, which is examined first if this is its first task of the run."""
        _examine_once(self)
        return call()


def examine_cluster(client: Client, needs: Needs) -> float | None:
    """Raise if the scheduler or a worker cannot do the job. Return the least memory of a thread, if it is limited."""
    try:
        on_scheduler = client.run_on_scheduler(software)
    except (ImportError, AttributeError) as error:
        on_scheduler = f"no such release ({error})"
    if on_scheduler != needs.software:
        raise InputError(f"The client has {needs.software}, and the scheduler has {on_scheduler}. {_SAME_RELEASE}")
    # A worker without canopycube cannot even unpack our own functions, and dask does not say why it failed.
    _ask_workers(client, needs, pkgutil.resolve_name, f"{__name__}:{_report.__name__}")
    limits = _ask_workers(client, needs, _report, needs)
    return min((limit for limit in limits if isinstance(limit, float)), default=None)


def _ask_workers(client: Client, needs: Needs, question: Callable[..., Any], argument: Any) -> list[Any]:
    """Raise for a worker that cannot do the job.

    Any other failure is that of a worker that is leaving. One that stays is examined again with its first task.
    """
    answers = client.run(question, argument, on_error="return")
    for address, answer in answers.items():
        if isinstance(answer, CanopyCubeError):
            raise answer
        if isinstance(answer, ImportError | AttributeError | TypeError):
            raise InputError(f"The worker at {address} does not have {needs.software}: {answer}. {_SAME_RELEASE}")
    return list(answers.values())


async def _report(needs: Needs, dask_worker: Any) -> float | None:
    await asyncio.to_thread(persist_on_worker, partial(_examine_once, needs), FIRST_CONTACT_SECONDS)
    limit = dask_worker.memory_manager.memory_limit
    return limit / dask_worker.state.nthreads if limit else None


@lru_cache(maxsize=16)
def _examine_once(needs: Needs) -> None:
    worker = f"A worker on {socket.gethostname()}"
    if software() != needs.software:
        raise InputError(f"{worker} has {software()}, and the client has {needs.software}. {_SAME_RELEASE}")
    places = (needs.work.location, needs.output, *(stored_file(item.href) for item in needs.inputs))
    if any(place.startswith("s3://") for place in places) and bool(S3().endpoint) != needs.has_endpoint:
        raise InputError(f"{worker} and the client differ in AWS_ENDPOINT_URL: one has none. Set it for both.")
    network.adopt_tokens(needs.tokens)
    try:
        unseen = _first_unseen(needs)
    except UnreachableError:
        raise
    except (CanopyCubeError, PermissionError) as error:
        raise InputError(f"{worker} is refused access ({error}). Give it the client's credentials.") from error
    if unseen:
        raise InputError(f"{worker} cannot reach {without_secrets(unseen)}. {_SHARE}")


def _first_unseen(needs: Needs) -> str | None:
    are_seen = in_parallel(_can_read, needs.inputs)
    if unseen := next((item.href for item, is_seen in zip(needs.inputs, are_seen) if not is_seen), None):
        return f"the input {unseen}"
    try:
        needs.work.write_bytes(needs.probe, needs.work.read_bytes(needs.probe))
    except WorkMissingError:
        return f"the work store {needs.work.location}"
    return None if find_repository(needs.output) else f"the cube {needs.output}"


def _can_read(item: Input) -> bool:
    try:
        transfer.probe(stored_file(item.href), item.access)
    except (FileNotFoundError, SceneError):
        return False
    return True
