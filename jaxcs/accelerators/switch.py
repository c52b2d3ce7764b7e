"""The private switch that turns the accelerators off, so that tests can show that they change no number."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto

_ON = ContextVar("accelerators", default=True)


class Accelerator(Enum):
    NONE = auto()
    CLOSED_FORM = auto()  # for squared loss
    POOLING = auto()  # for a loss whose slope is affine in y
    REPLICATES = auto()  # for Berkson error, if samples share their rows of the design


def are_on() -> bool:
    return _ON.get()


@contextmanager
def switched_off() -> Iterator[None]:
    """Turn the accelerators off for the fits that begin inside."""
    before = _ON.set(False)
    try:
        yield
    finally:
        _ON.reset(before)
