"""The retry policy: which failures are tried again, how often, and what is said when patience ends."""

import math
import os
import random
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from canopycube.errors import CanopyCubeError, UnreachableError
from canopycube.io.failures import lasting_failure, may_pass, reason_for
from canopycube.io.storage import without_secrets

T = TypeVar("T")

TIMEOUT_SECONDS = 60
PATIENCE_SECONDS = 120.0
# Until storage has answered once, silence more likely means a wrong address than an outage.
FIRST_CONTACT_SECONDS = 30
_HANGING_SECONDS = 5 * TIMEOUT_SECONDS


def persist(call: Callable[[], T], seconds: float = math.inf, *, what: str = "Storage") -> T:
    """Repeat a call that can safely run twice while `what` does not answer, for two minutes or more.

    No attempt starts after `seconds`. A failure that waiting does not cure is raised at once, with its remedy if one
    is known. A call asks for another attempt by raising ConnectionError.
    """
    deadline = time.monotonic() + seconds
    for _ in _attempts():
        try:
            return call()
        except CanopyCubeError:
            raise
        except Exception as error:
            if failure := lasting_failure(error):
                raise failure from error
            if not may_pass(error):
                raise
            last = error
        if time.monotonic() > deadline:
            break
    raise UnreachableError(
        f"{without_secrets(what)} does not answer ({reason_for(last)}). Finished work is kept; check the address and "
        "the network, and run the same command again."
    ) from last


def persist_on_worker(call: Callable[[], T], seconds: float = math.inf) -> T:
    """As `persist`. Dask turns an error into a bare Exception if any of its causes cannot be pickled, so none go."""
    try:
        return persist(call, seconds)
    except CanopyCubeError as error:
        error.__cause__ = error.__context__ = None
        raise


def _attempts() -> Iterator[int]:
    """Count attempts from 1, pausing ever longer between them, until the pauses add up to the patience."""
    patience = float(os.environ.get("CANOPYCUBE_RETRY_SECONDS", PATIENCE_SECONDS))
    waited, attempt = 0.0, 1
    yield attempt
    deadline = time.monotonic() + patience + _HANGING_SECONDS
    while waited < patience and time.monotonic() < deadline:
        # The jitter keeps workers that failed together from coming back together.
        pause = min(patience / 500 * 2 ** (attempt - 1), patience / 8) * random.uniform(0.75, 1.25)
        time.sleep(pause)
        waited += pause
        attempt += 1
        yield attempt
