"""Write files whole or not at all, also when the process is ended from another thread."""

import os
import secrets
import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

PATTERN = ".jaxcs-*.part"

_UNFINISHED: set[Path] = set()
_CHANGING_FILES = threading.Lock()


@contextmanager
def draft_of(path: Path) -> Iterator[IO[bytes]]:
    """A new file beside the path. It is removed afterwards, unless it has been renamed."""
    draft = path.resolve().with_name(PATTERN.replace("*", secrets.token_hex(6)))
    try:
        with _CHANGING_FILES:
            _UNFINISHED.add(draft)
            stream = draft.open("xb")
        with stream:
            yield stream
    finally:
        with suppress(OSError):
            draft.unlink()
        _UNFINISHED.discard(draft)


@contextmanager
def atomically(*paths: Path) -> Iterator[list[IO[bytes]]]:
    """A stream for each path. The files are replaced together, once all are written."""
    with _naming(paths), ExitStack() as stack:
        streams = [stack.enter_context(draft_of(path)) for path in paths]
        yield streams
        for path, stream in zip(paths, streams, strict=True):
            stream.flush()
            os.fsync(stream.fileno())
            stream.close()
            if path.exists():
                shutil.copymode(path, stream.name)
        with _CHANGING_FILES:
            for path, stream in zip(paths, streams, strict=True):
                os.replace(stream.name, path.resolve())


@contextmanager
def _naming(paths: tuple[Path, ...]) -> Iterator[None]:
    """The system's error names a draft, or no file at all."""
    try:
        yield
    except OSError as failure:
        raise OSError(failure.errno, f"Cannot write {paths[0]}: {failure.strerror or failure}.") from failure


def abandon() -> None:
    """For a process that is about to end: remove its drafts, and let no other file be changed."""
    _CHANGING_FILES.acquire()
    # openpyxl gathers a sheet in a temporary file, which it would remove at an ordinary exit.
    sheets = getattr(sys.modules.get("openpyxl.worksheet._writer"), "ALL_TEMP_FILES", [])
    for draft in [*_UNFINISHED, *sheets]:
        with suppress(OSError):
            os.unlink(draft)
