"""The one way in which kernels are compiled. Importing this module imports Numba."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

# A child that was forked while another thread compiled would wait for ever for this lock.
if hasattr(os, "register_at_fork"):
    _unlock = global_compiler_lock.release
    os.register_at_fork(before=global_compiler_lock.acquire, after_in_parent=_unlock, after_in_child=_unlock)

_IS_ONE_OFF = ContextVar("is_one_off", default=False)
# In a kernel these give NaN where Python's would raise.
_IEEE_MATH = SimpleNamespace(sqrt=np.sqrt, copysign=np.copysign, inf=np.inf, nan=np.nan)

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """What `cache=True` gives, but it sees changes in other files, and a full disk does not fail the call."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        frozen = repr(_frozen_into(self._py_func, set())).encode()
        return super()._index_key(signature, codegen), hashlib.sha256(frozen).hexdigest()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            # The index is written first, and would point to the code of an earlier version.
            with suppress(OSError):
                os.unlink(self._cache_file._index_path)


def _frozen_into(function: Any, seen: set[Any]) -> list[Any]:
    """The code of a kernel, and of the kernels and constants that it names."""
    code = function.__code__
    parts = [code.co_code, code.co_names, [c for c in code.co_consts if isinstance(c, int | float | tuple)]]
    seen.add(function)
    for value in map(function.__globals__.get, code.co_names):
        if isinstance(value, Dispatcher) and value.py_func not in seen:
            parts += _frozen_into(value.py_func, seen)
        elif isinstance(value, int | float):
            parts.append(value)
    return parts


def supported(options: dict[str, bool]) -> dict[str, bool]:
    """Those that this version of Numba has. It does not document them, and they only save time."""
    try:
        known = numba.core.registry.cpu_target.options
    except AttributeError:
        return {}
    return {name: value for name, value in options.items() if hasattr(known, name)}


def kernel(function: Function) -> Function:
    """Compile on first call and cache on disk. Division by zero gives inf or NaN, as in NumPy."""
    return compiled_with()(function)


def compiled_with(**options: Any) -> Callable[[Function], Function]:
    """`kernel` with more of Numba's options. A kernel that proves something must not use `fastmath`."""

    def compile_(function: Function) -> Function:
        dispatcher = numba.njit(**{"error_model": "numpy", "nogil": True} | options)(function)
        # If neither the install nor the user's cache folder is writable, every process compiles.
        with suppress(RuntimeError):
            dispatcher._cache = _OptionalCache(function)
        return cast(Function, dispatcher)

    return compile_


# For a kernel that allocates nothing. Counting references to small arrays takes longer than the arithmetic.
LEAN = supported({"_nrt": False, "no_cfunc_wrapper": True})
# For what only other kernels call. The wrapper that Python would need is a third of the time to compile.
INNER = LEAN | supported({"no_cpython_wrapper": True})
lean, inner = compiled_with(**LEAN), compiled_with(**INNER)


@contextmanager
def one_off() -> Iterator[None]:
    """For a command that solves one problem and exits, so that compiling would never pay."""
    token = _IS_ONE_OFF.set(True)
    try:
        yield
    finally:
        _IS_ONE_OFF.reset(token)


def for_size(compiled: Function, size: int, most_interpreted: int) -> Function:
    """The function; or, for a small job within `one_off`, a copy whose kernels the interpreter runs.

    That takes milliseconds where compiling takes seconds. The arithmetic is the same, to the last bit.
    """
    if size <= most_interpreted and _IS_ONE_OFF.get():
        return cast(Function, np.errstate(all="ignore")(_interpreted(compiled)))
    return compiled


@functools.cache
def _interpreted(compiled: Any) -> Any:
    source = getattr(compiled, "py_func", compiled)
    names = source.__globals__ | {"math": _IEEE_MATH}
    for name in source.__code__.co_names:
        if isinstance(names.get(name), Dispatcher):
            names[name] = _interpreted(names[name])
    return FunctionType(source.__code__, names, source.__name__, source.__defaults__)
