"""Compiled kernels, kept in the user's cache folder from one run to the next.

JAX's own cache is keyed by the lowered program, so it still traces each kernel, which is a fifth of a run. Here the
key is all that goes into a trace. That holds only for the command line, where no code is the user's.
"""

import functools
import hashlib
import io
import os
import pickle
import platform
import re
import sys
import threading
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
import scipy
from jax.experimental import serialize_executable

import jaxcs
from jaxcs.core.compiling import Kernel
from jaxcs.kernels.batches import local_devices
from jaxcs.support import drafts

MOST_BYTES = 2**28
_ENDING = ".kernel"
_DIGEST_BYTES = 32
_SECONDS_TO_WRITE = 3600  # an older draft is that of a run that was killed
Lower = Callable[[], jax.stages.Lowered]


class KernelCache:
    """No fault of the folder or its files can fail a run: the kernel is then compiled as if there were no cache."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._kernels: dict[str, _Kept] = {}
        self._surroundings = ThreadPoolExecutor(1).submit(_surroundings)  # while the study is read

    @classmethod
    def of_user(cls) -> "KernelCache | None":
        """None if the folder cannot be made, or is not private: what it holds is run as code."""
        try:
            folder = Path(os.environ.get("JAXCS_CACHE_DIR") or platformdirs.user_cache_dir("jaxcs", False)) / "kernels"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return cls(folder) if _is_private(folder.stat(), 0o077) else None
        except OSError:
            return None

    def kernel(self, identity: object, arguments: tuple[Any, ...], lower: Lower) -> Kernel:
        leaves, structure = jax.tree.flatten(arguments)
        placed = [leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array)]
        held: set[Any] = {device for one in placed for device in one.device_set} or {local_devices()[0]}
        devices = sorted(held, key=lambda device: device.id)
        layout = structure, list(map(jax.typeof, leaves)), placed, jax.enable_x64.value
        hardware = [(device.device_kind, device.client.platform_version) for device in devices]
        name = hashlib.sha256(self._surroundings.result() + _described((identity, repr(layout), hardware))).hexdigest()
        kept = self._kernels.setdefault(name, _Kept(self._folder / (name + _ENDING), devices))
        return functools.partial(kept.call, lower)


class _Kept:
    """One kernel and its file."""

    def __init__(self, path: Path, devices: list[jax.Device]) -> None:
        self._path, self._devices = path, devices
        self._loaded: jax.stages.Compiled | None = None
        self._compiled: jax.stages.Compiled | None = None
        self._making = threading.Lock()  # threads that need the same kernel make it once

    def call(self, lower: Lower, *arguments: Any) -> Any:
        with self._making:
            if self._compiled is None and self._loaded is None:
                self._loaded = _read(self._path, self._devices, lower)
        if self._compiled is None and self._loaded:
            with suppress(Exception):  # one that loads may still fail to run
                return jax.block_until_ready(self._loaded(*arguments))
        with self._making:
            if lowered := lower() if self._compiled is None else None:
                self._compiled = lowered.compile()
        assert self._compiled is not None
        if lowered:  # the other threads run meanwhile
            _write(self._path, lowered, self._compiled)
        return self._compiled(*arguments)


def _write(path: Path, lowered: jax.stages.Lowered, compiled: jax.stages.Compiled) -> None:
    with suppress(Exception):  # a full disk, or a device whose kernels cannot be saved
        calls_out = "custom_call" in lowered.as_text()
        content = zlib.compress(pickle.dumps((*serialize_executable.serialize(compiled), calls_out)), 1)
        with drafts.atomically(path) as (stream,):
            os.chmod(stream.name, 0o600)
            stream.write(_seal(path, content) + content)
        _prune(path.parent)


def _prune(folder: Path) -> None:
    """Those that were used longest ago go first."""
    for path, status in _listed(folder, drafts.PATTERN):
        if status.st_mtime < time.time() - _SECONDS_TO_WRITE:
            path.unlink(missing_ok=True)
    total = 0
    for path, status in _listed(folder, "*" + _ENDING):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _is_private(status: os.stat_result, forbidden: int) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & forbidden)


def _listed(folder: Path, pattern: str) -> list[tuple[Path, os.stat_result]]:
    """Newest first. Another run may be removing them."""
    found = []
    for path in folder.glob(pattern):
        with suppress(FileNotFoundError):
            found.append((path, path.stat()))
    return sorted(found, key=lambda entry: -entry[1].st_mtime)


def _seal(path: Path, content: bytes) -> bytes:
    """It covers the name, so that one kernel cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path, devices: list[jax.Device], lower: Callable[[], object]) -> jax.stages.Compiled | None:
    with suppress(Exception):
        if not path.is_file() or not _is_private(path.stat(), 0o022):
            return None
        seal, content = (whole := path.read_bytes())[:_DIGEST_BYTES], whole[_DIGEST_BYTES:]
        if seal == _seal(path, content):
            with suppress(OSError):
                os.utime(path)
            kernel, inputs, outputs, calls_out = pickle.loads(zlib.decompress(content))
            if calls_out:
                lower()  # which sets up LAPACK. Without it, the kernel would crash.
            return serialize_executable.deserialize_and_load(kernel, inputs, outputs, devices[0].client, devices)
    return None


def _described(thing: object) -> bytes:
    """The same bytes in every run. A function is known by its name, and ``_surroundings`` has its source."""

    class Describer(pickle.Pickler):
        def persistent_id(self, part: object) -> str | None:
            return repr(part) if isinstance(part, jax.Device) else None

    describer = Describer(stream := io.BytesIO())
    describer.fast = True  # or it would matter which equal parts are one object
    describer.dump(thing)
    return stream.getvalue()


@functools.cache
def _surroundings() -> bytes:
    """A digest of the code, the settings and the processor. A cluster's unlike machines may share one home folder."""
    sources = [path.read_bytes() for path in sorted(Path(jaxcs.__file__).parent.rglob("*.py"))]
    versions = [sys.version, *(package.__version__ for package in (jaxcs, jax, jaxlib, np, scipy))]
    settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("JAX_", "XLA_")))
    try:
        lines = re.findall(r"(?m)^(?:model name|flags|Features|CPU part).*", Path("/proc/cpuinfo").read_text())
    except OSError:
        lines = []
    return hashlib.sha256(_described((sources, versions, settings, sorted(set(lines)) or platform.node()))).digest()
