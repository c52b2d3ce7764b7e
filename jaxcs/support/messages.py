"""Warnings, and the wording that messages share."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import FrameType, ModuleType


class JaxcsWarning(UserWarning):
    """The call went through, but something bears on how to read its result."""


_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


@contextmanager
def noting() -> Iterator[list[str]]:
    """Keep the warnings given inside, and give each only once. Nested blocks share one list."""
    notes = _NOTES.get()
    notes = [] if notes is None else notes
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def warn(message: str) -> None:
    """Warn at the line of the first caller outside this package."""
    if (notes := _NOTES.get()) is not None:
        if message in notes:
            return
        notes.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] == "jaxcs":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxcsWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def first_line(failure: Exception) -> str:
    """Its class, and the start of its message if it has one."""
    return ": ".join([type(failure).__name__, *str(failure).strip().splitlines()[:1]])[:300]


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise ImportError(
            f"{purpose} needs the '{extra}' extra (jaxcs[{extra}]); install it with: pip install {package}"
        ) from None
