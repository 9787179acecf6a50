"""The retry policy: which failures are tried again, how often, and what is said when patience ends."""

import math
import os
import random
import time
from collections.abc import Callable
from typing import TypeVar

from canopycube.errors import CanopyCubeError, UnreachableError
from canopycube.io import traffic
from canopycube.io.failures import ThrottledError, lasting_failure, may_pass, reason_for
from canopycube.io.storage import without_secrets

T = TypeVar("T")

TIMEOUT_SECONDS = 60
PATIENCE_SECONDS = 120.0
# Until storage has answered once, silence more likely means a wrong address than an outage.
FIRST_CONTACT_SECONDS = 30
_HANGING_SECONDS = 5 * TIMEOUT_SECONDS
_PAUSES_IN_PATIENCE = 8


def persist(call: Callable[[], T], seconds: float = math.inf, *, what: str = "Storage") -> T:
    """Repeat a call that can safely run twice while `what` does not answer, for two minutes or more.

    No attempt starts after `seconds`. A failure that waiting does not cure is raised at once, with its remedy if one
    is known. A call asks for another attempt by raising ConnectionError.
    """
    patience = _patience()
    deadline = time.monotonic() + min(seconds, patience + _HANGING_SECONDS)
    waited = 0.0
    pause = first_pause()
    while True:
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
        if waited >= patience or time.monotonic() > deadline:
            break
        asked = last.seconds if isinstance(last, ThrottledError) else 0
        # The jitter keeps workers that failed together from coming back together.
        sleep = max(pause * random.uniform(0.75, 1.25), asked * random.uniform(1, 1.25))
        with traffic.waiting():
            time.sleep(sleep)
        # A service that says when to come back is alive, so even a long pause of its own leaves several attempts.
        waited += min(sleep, patience / _PAUSES_IN_PATIENCE)
        pause = min(2 * pause, patience / _PAUSES_IN_PATIENCE)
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


def first_pause() -> float:
    """Return the seconds between a first failure and the next attempt. Each later pause is twice as long."""
    return _patience() / 500


def _patience() -> float:
    return float(os.environ.get("CANOPYCUBE_RETRY_SECONDS", PATIENCE_SECONDS))
