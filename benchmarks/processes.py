"""Measuring the memory of one call."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    """The function's result, and the peak memory in bytes of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, int]:
    result = function(*arguments)
    if sys.platform == "linux":  # where getrusage counts the parent's peak too
        return result, 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
