"""Running a Plan on dask: order, retries, resume, progress and the commit."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from canopycube.engine.progress import Progress
from canopycube.engine.result import Result

__all__ = ["Progress", "Result", "run"]

if TYPE_CHECKING:
    from canopycube.engine.running import run
else:
    # Loaded on first use, so that `template` can start before dask and the pipelines are imported.
    def __getattr__(name: str) -> Any:
        if name != "run":
            raise AttributeError(f"module 'canopycube.engine' has no attribute {name!r}")
        return import_module("canopycube.engine.running").run
