"""How every kernel is compiled: cached on disk, single-threaded, and free of the GIL."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

_LIBRARIES = ("numpy", "numba", "llvmlite", "math")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    # No fastmath: reordered arithmetic would make values depend on a pixel's place in its block.
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = _CacheOfConstants(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    return numba.njit(inline="always", error_model="numpy")(function)


class _CacheOfConstants(FunctionCache):
    """Numba builds constants and called kernels into the machine code, but watches only the kernel's own file."""

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        built_in = "\n".join(_describe(self._py_func, set()))
        return *super()._index_key(*arguments), hashlib.sha256(built_in.encode()).hexdigest()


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
