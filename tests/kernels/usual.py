"""`python -m tests.kernels.usual` lists the kernels that the demo compiles, for workers to share out."""

import gc
import os
import tempfile
from contextlib import suppress
from pathlib import Path


def usual_lines():
    """One for each compiled kernel whose argument types can be written as text, slowest first."""
    from numba.core.registry import CPUDispatcher
    from numba.core.sigutils import normalize_signature

    seconds = {}
    for kernel in (found for found in gc.get_objects() if type(found) is CPUDispatcher):
        if kernel.__module__.startswith("canopykernels"):
            for types, compiled in kernel.overloads.items():
                with suppress(NameError, SyntaxError, TypeError):
                    if normalize_signature(repr(types))[0] == types:
                        line = f"{kernel.__module__}:{kernel.__name__} {types!r}\n"
                        seconds[line] = compiled.metadata["timers"]["compiler_lock"]
    return sorted(seconds, key=seconds.get, reverse=True)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        # Numba reads this as it is imported.
        os.environ["NUMBA_CACHE_DIR"] = scratch
        from distributed import Client

        import canopycube
        from canopycube.demo import write_demo
        from canopykernels.compiled import USUAL_KERNELS

        in_this_process = {"processes": False, "protocol": "tcp://", "n_workers": 1, "threads_per_worker": 1}
        with Client(**in_this_process, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
            canopycube.run(write_demo(Path(scratch, "demo")), client)
        USUAL_KERNELS.write_text("".join(usual_lines()))


if __name__ == "__main__":
    main()
