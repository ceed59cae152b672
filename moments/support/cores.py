"""Sharing work among the cores, by threads that run compiled kernels.

The caller works too, and helpers from one pool join it when they are free. So calls from many threads, or
from inside a helper, neither wait for each other nor start more threads. A forked child gets a new pool.
Numba's own `parallel` is not used: each of its threading layers aborts after a fork or between threads.
"""

import contextvars
import functools
import math
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# The first of these that is set decides. Dask and joblib set the second in their worker processes.
_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Past this, the Python between the kernels leaves more threads nothing to do.
_MOST_THREADS = 64


def thread_count() -> int:
    """How many threads a call may use: the usable cores, or fewer if the user has said so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min(cores, _container_quota(), _MOST_THREADS)
    settings = (os.environ.get(name, "").partition(",")[0].strip() for name in _VARIABLES)
    asked = next((int(setting) for setting in settings if setting.isdecimal() and int(setting)), cores)
    return min(asked, cores, *_limits_set_by_calls())


def in_threads(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """`function` of each item, in order. Only the calling thread draws the items, a few ahead of the work."""
    rest = iter(items)
    first = list(islice(rest, 2))
    if len(first) < 2 or (threads := thread_count()) == 1:
        return list(map(function, chain(first, rest)))
    waiting: SimpleQueue[tuple[int, Item] | None] = SimpleQueue()
    answers: dict[int, Answer] = {}
    failures: list[BaseException] = []

    def help_out() -> None:
        try:
            while (task := waiting.get()) and not failures:
                answers[task[0]] = function(task[1])
        except BaseException as error:
            failures.append(error)

    def work_down_to(backlog: int) -> None:
        while waiting.qsize() > backlog and not failures:
            try:
                task = waiting.get_nowait()
            except Empty:
                return
            assert task is not None
            answers[task[0]] = function(task[1])

    helpers: list[Future[None]] = []
    try:
        for task in enumerate(chain(first, rest)):
            waiting.put(task)
            if len(helpers) < threads - 1:
                with suppress(RuntimeError):  # no thread can start, as when Python is shutting down
                    helpers.append(_pool().submit(contextvars.copy_context().run, help_out))
            work_down_to(2 * threads)
            if failures:
                break
        work_down_to(0)
    except BaseException as error:
        failures.insert(0, error)
    for _ in range(threads):
        waiting.put(None)
    wait([helper for helper in helpers if not helper.cancel()])
    if failures:
        raise failures[0]
    return [answers[position] for position in range(len(answers))]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, min(os.cpu_count() or 1, _MOST_THREADS) - 1), "moment-geometry")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _container_quota() -> int:
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return math.ceil(quota / period)
    return _MOST_THREADS


def _limits_set_by_calls() -> list[int]:
    """Those of `numba.set_num_threads` and `threadpoolctl.threadpool_limits`."""
    limits = [_MOST_THREADS]
    # Asking Numba before the user has would start its threading layer.
    if getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False):
        limits.append(sys.modules["numba"].get_num_threads())
    # Such a limit shows in BLAS, unless a variable that is meant for BLAS alone has already lowered it.
    if "threadpoolctl" in sys.modules and not any(name in os.environ for name in _BLAS_VARIABLES):
        limits += [library.num_threads or _MOST_THREADS for library in _blas_libraries()[:1]]
    return limits


@functools.cache
def _blas_libraries() -> list[Any]:
    """NumPy's and SciPy's. Other wheels bring copies that were built for one thread."""
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if "numpy" in library.filepath or "scipy" in library.filepath]
