"""The one way in which kernels are compiled. Importing this module imports Numba."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """What `cache=True` gives, except that a full disk does not fail the call."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            # The index is written first, and would point to the code of an earlier version.
            with suppress(OSError):
                os.unlink(self._cache_file._index_path)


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
