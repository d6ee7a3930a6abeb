"""The time limit of the running solve. Long loops call `checkpoint`; each thread has its own limit."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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


def checkpoint() -> None:
    if expired():
        raise OutOfTime
