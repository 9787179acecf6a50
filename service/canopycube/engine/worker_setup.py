"""Importing this loads what a local worker needs: in the template if there is one, and otherwise in the worker."""

import signal
from importlib import import_module

from canopycube.engine.template import loading_libraries

with loading_libraries():
    import_module("canopycube.engine.running")
    # Cached kernels name this module, which brings SciPy's linear algebra with it.
    import_module("numba.np.arraymath")
    import_module("canopykernels.compiled").load_runtime()


def dask_setup(worker: object) -> None:
    """Ctrl-C is for the client, which ends its workers. A worker that is restarted inherits no mask against it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
