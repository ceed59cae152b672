"""One time limit for a whole call, which every long loop beneath it can consult."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """Work was given up at the time limit. Whoever set the limit catches this and reports what is known."""


@contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """Limit the enclosed work to so many seconds from now. An enclosing limit that ends sooner still holds."""
    with until(_deadline.get() if seconds is None else min(_deadline.get(), time.monotonic() + seconds)):
        yield


@contextmanager
def until(moment: float) -> Iterator[None]:
    """Replace the limit, on the clock of `time.monotonic`; `math.inf` lifts it."""
    token = _deadline.set(moment)
    try:
        yield
    finally:
        _deadline.reset(token)


def moment() -> float:
    return _deadline.get()


def remaining() -> float:
    return _deadline.get() - time.monotonic()


def expired() -> bool:
    return remaining() <= 0


def check(needed: float = 0.0, *, grace: float = 0.5) -> None:
    """Raise unless work of so many seconds can end in time. The grace lets a short limit still give a point."""
    if remaining() + grace < needed:
        raise OutOfTimeError
