"""Try an HDF5 file in a process of its own. Damage to its structure can crash the library, or keep it busy for ever."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_FATAL = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGXCPU")
_SECONDS, _BYTES_A_SECOND = 3, 10**7  # of the processor, so that a slow disk or a busy machine refuses no file


@contextmanager
def tried(path: os.PathLike[str]) -> Iterator[None]:
    """The trial runs beside the block, which may import what it will need. Open the file only after it."""
    try:
        quiet = subprocess.DEVNULL
        trial = subprocess.Popen([sys.executable, "-P", __file__, path], stdin=quiet, stdout=quiet, stderr=quiet)
    except OSError:  # this Python cannot start another
        yield
        return
    with trial:
        yield
    if -trial.returncode in (getattr(signal, name, None) for name in _FATAL):
        raise ValueError(f"{os.path.basename(path)} is damaged, and the HDF5 library fails on it. Copy it again.")


def _visit(item: Any) -> None:
    """Read all but the numbers. An ordinary error is left for the reader to report."""
    for name in item.attrs:
        with suppress(Exception):
            item.attrs[name]
    if hasattr(item, "keys"):
        for name in item:
            with suppress(Exception):
                _visit(item[name])
    elif item.dtype.hasobject:
        item[()]


if __name__ == "__main__":
    import resource

    import h5py

    seconds = int(sum(os.times()[:2])) + _SECONDS + os.path.getsize(sys.argv[1]) // _BYTES_A_SECOND
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, resource.getrlimit(resource.RLIMIT_CPU)[1]))
    _visit(h5py.File(sys.argv[1], "r"))
