"""Tropical forest and its change from Landsat, as a versioned Zarr datacube."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Loaded on first use, so that the command line and the workers start quickly.
_HOMES = {
    "BusyError": ("errors", "BusyError"),
    "CancelledError": ("errors", "CancelledError"),
    "CanopyCubeError": ("errors", "CanopyCubeError"),
    "InputError": ("errors", "InputError"),
    "Job": ("job", "Job"),
    "Progress": ("engine", "Progress"),
    "Result": ("engine", "Result"),
    "Scene": ("sources", "Scene"),
    "SceneError": ("errors", "SceneError"),
    "UnreachableError": ("errors", "UnreachableError"),
    "check_plots": ("plots.checking", "check_plots"),
    "label": ("server.labelling", "label"),
    "load_job": ("job", "load_job"),
    "open": ("analysis", "open_cube"),
    "run": ("engine", "run"),
    "scenes": ("sources", "scenes"),
}
__all__ = [
    "BusyError",
    "CancelledError",
    "CanopyCubeError",
    "InputError",
    "Job",
    "Progress",
    "Result",
    "Scene",
    "SceneError",
    "UnreachableError",
    "check_plots",
    "label",
    "load_job",
    "open",
    "run",
    "scenes",
]

if TYPE_CHECKING:
    from canopycube.analysis import open_cube as open
    from canopycube.engine import Progress, Result, run
    from canopycube.errors import BusyError, CancelledError, CanopyCubeError, InputError, SceneError, UnreachableError
    from canopycube.job import Job, load_job
    from canopycube.plots.checking import check_plots
    from canopycube.server.labelling import label
    from canopycube.sources import Scene, scenes
else:
    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'canopycube' has no attribute {name!r}")
        module, attribute = _HOMES[name]
        return getattr(import_module(f"canopycube.{module}"), attribute)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
