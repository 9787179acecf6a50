"""How every kernel is compiled: cached on disk, single-threaded, and free of the GIL."""

import hashlib
import inspect
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from filelock import FileLock, Timeout
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.sigutils import normalize_signature

# The kernels and argument types of a default run, slowest to compile first. tests/kernels/usual.py writes it.
USUAL_KERNELS = Path(__file__).with_name("usual_kernels.txt")
_LIBRARIES = ("numpy", "numba", "llvmlite", "math")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    # No fastmath: reordered arithmetic would make values depend on a pixel's place in its block.
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = cache = _KernelCache(function)
        compiled.compile = partial(cache.compile_once, compiled.compile)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. LLVM inlines it: numba's own inlining takes minutes to compile a deep nest of them."""
    return numba.njit(forceinline=True, error_model="numpy")(function)


def load_runtime() -> None:
    """Set up what cached kernels need to run. The rest of numba takes half a second, and only compiling needs it."""
    rtsys.initialize(cpu_target.target_context)


class _KernelCache(FunctionCache):
    """One kernel's machine code on disk, shared by processes."""

    def compile_once(self, compile_or_load: Callable[[Any], Any], signature: Any) -> Any:
        """Of the processes that need a kernel at once, one compiles it. Numba's index is not safe for two writers."""
        is_outermost = not global_compiler_lock.is_locked()
        with global_compiler_lock, ExitStack() as stack:
            if not self.holds(signature):
                # Some network disks have no locks.
                with suppress(OSError, NotImplementedError):
                    if is_outermost:
                        self._compile_others_while_taken()
                    stack.enter_context(self._lock)
            return compile_or_load(signature)

    def holds(self, signature: Any) -> bool:
        return self._index_key(signature, cpu_target.target_context.codegen()) in self._cache_file._load_index()

    def is_taken(self) -> bool:
        """Whether another process is compiling this kernel."""
        try:
            with self._lock.acquire(blocking=False):
                return False
        except Timeout:
            return True

    def _compile_others_while_taken(self) -> None:
        """Workers need the same kernels in the same order, so by merely waiting they would compile on one core."""
        for line in USUAL_KERNELS.read_text().splitlines():
            if not self.is_taken():
                return
            name, _, types = line.partition(" ")
            # A line that is out of date costs a little time, and nothing else.
            with suppress(Exception):
                other, signature = pkgutil.resolve_name(name), normalize_signature(types)[0]
                if not other._cache.holds(signature) and not other._cache.is_taken():
                    other.compile(signature)

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        load_runtime()
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        return *super()._index_key(*arguments), self._built_in

    @cached_property
    def _built_in(self) -> str:
        """Numba builds constants and called kernels into the machine code, but watches only the kernel's own file."""
        return hashlib.sha256("\n".join(_describe(self._py_func, set())).encode()).hexdigest()

    @cached_property
    def _lock(self) -> FileLock:
        return FileLock(Path(self.cache_path, f"{self._impl.filename_base}.lock"))


def _describe(value: Any, met: set[FunctionType]) -> Iterator[str]:
    """Text that changes with a constant, or with a function's code and whatever that code names."""
    value = inspect.unwrap(value) if callable(value) else value
    if isinstance(value, FunctionType):
        if value not in met and value.__module__.partition(".")[0] not in _LIBRARIES:
            met.add(value)
            yield from _describe_code(value.__code__, value.__globals__, met)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple):
        for item in value:
            yield from _describe(item, met)
    elif isinstance(value, int | float | str | np.generic):
        yield repr(value)


def _describe_code(code: CodeType, names: dict[str, Any], met: set[FunctionType]) -> Iterator[str]:
    yield code.co_code.hex()
    for constant in code.co_consts:
        yield from _describe_code(constant, names, met) if isinstance(constant, CodeType) else _describe(constant, met)
    modules = [names[name] for name in code.co_names if isinstance(names.get(name), ModuleType)]
    scopes = [names, *(vars(module) for module in modules if module.__name__.partition(".")[0] not in _LIBRARIES)]
    for name in code.co_names:
        yield name
        for scope in scopes:
            yield from _describe(scope.get(name), met)
