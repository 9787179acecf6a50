"""What a local worker loads before its first task, in the template if there is one."""

import gc
from importlib import import_module


def dask_setup(worker: object) -> None:
    """The libraries' objects live for good, so the garbage collector need not walk them again and again."""
    gc.freeze()


def _load() -> None:
    gc.set_threshold(50_000)
    import_module("canopycube.engine.running")
    # Cached kernels name this module, which brings SciPy's linear algebra with it.
    import_module("numba.np.arraymath")
    import_module("canopykernels.compiled").load_runtime()


_load()
