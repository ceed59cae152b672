"""Sending work to a `concurrent.futures` executor in chunks."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import TypeVar

from moments.support.cores import in_threads
from moments.support.errors import InputError

Chunk = TypeVar("Chunk")
Answer = TypeVar("Answer")

# Enough to keep a large cluster busy, and few enough that the queued inputs stay small.
_CHUNKS_IN_FLIGHT = 256


def chunk_slices(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` items. They ignore the executor, so results do too."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def map_chunks(
    function: Callable[[Chunk], Answer], chunks: Iterable[Chunk], executor: Executor | None
) -> Iterator[Answer]:
    """`function` of each chunk, in order: here, or on the executor, for which both must pickle."""
    if executor is None:
        yield from map(function, chunks)
        return
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
    pending: list[Future[Answer]] = []
    try:
        for chunk in chunks:
            pending.append(executor.submit(function, chunk))
            if len(pending) >= _CHUNKS_IN_FLIGHT:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        for future in pending:
            future.cancel()


def map_on_cores(
    function: Callable[[Chunk], Answer], chunks: Iterable[Chunk], executor: Executor | None
) -> list[Answer]:
    """`map_chunks` for compiled work: without an executor, threads share it among this machine's cores."""
    return in_threads(function, chunks) if executor is None else list(map_chunks(function, chunks, executor))
