"""The time limit of the running solve. Long loops call `checkpoint`; each thread has its own limit."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

TIME_LIMIT = 300.0
_GRACE = 0.3  # seconds
_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The time limit has passed."""


@contextmanager
def limited_to(seconds: float) -> Iterator[None]:
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def expired() -> bool:
    return (deadline := _deadline.get()) < math.inf and time.monotonic() > deadline


def last_checkpoint() -> None:
    """For work that may follow the limit, such as judging the last iterate, as long as that is quick."""
    if (deadline := _deadline.get()) < math.inf and time.monotonic() > deadline + _GRACE:
        raise OutOfTime


def checkpoint() -> None:
    if expired():
        raise OutOfTime
