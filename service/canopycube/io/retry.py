"""Running one piece of work through passing storage failures."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

from canopycube.errors import CanopyCubeError, UnreachableError
from canopycube.io.network import attempts
from canopycube.io.storage import lasting_failure, may_pass, reason_for

T = TypeVar("T")
# Until storage has answered once, silence more likely means a wrong address than an outage.
FIRST_CONTACT_SECONDS = 30


def persist_on_worker(call: Callable[[], T], seconds: float = math.inf) -> T:
    """As `persist`. Dask turns an error into a bare Exception if any of its causes cannot be pickled, so none go."""
    try:
        return persist(call, seconds)
    except CanopyCubeError as error:
        error.__cause__ = error.__context__ = None
        raise


def persist(call: Callable[[], T], seconds: float = math.inf) -> T:
    """Repeat a call that can safely run twice while storage does not answer, for two minutes or more.

    No attempt starts after `seconds`. A failure that waiting does not cure is raised at once, with its remedy.
    """
    deadline = time.monotonic() + seconds
    for _ in attempts():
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
        f"Storage does not answer ({reason_for(last)}). Finished work is kept; check the address and the network, "
        "and run the same command again."
    ) from last
