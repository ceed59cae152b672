"""Threads: keeping BLAS on one."""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

# With so many variables, BLAS starts threads that cost a factorisation more than they save.
UNTHREADED_ORDERS = range(40, 2000)


def process_wide(change: Callable[[], Iterator[None]]) -> Callable[[], Any]:
    """Like `contextmanager`, for a setting of the whole process that `change` makes, yields and takes back.

    The first thread to enter makes it and the last to leave takes it back, so none restores a stale value.
    """
    lock, restore = threading.RLock(), ExitStack()
    users: list[int] = []

    def leave(remaining: list[int]) -> None:
        users[:] = remaining
        if not users:
            restore.close()

    def in_child() -> None:  # the forking thread is the only one left
        leave([user for user in users if user == threading.get_ident()])
        lock.release()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=in_child)

    @contextmanager
    @functools.wraps(change)
    def changed() -> Iterator[None]:
        with lock:
            if not users:
                restore.enter_context(contextmanager(change)())
            users.append(user := threading.get_ident())
        try:
            yield
        finally:
            with lock:
                users.remove(user)
                leave(users)

    return changed


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 - the controller sees only the libraries that are already loaded
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@process_wide
def one_blas_thread() -> Iterator[None]:
    """For many small products between other work, where NumPy's and SciPy's spinning pools starve each other."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
