"""Run a function over a panel's slabs, and gather its results into arrays that hold them and nothing more."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from jaxcs.inputs.panel import Panel, Slab
from jaxcs.panels.block_values import BadValue

if TYPE_CHECKING:
    from tqdm import tqdm

Joined = TypeVar("Joined")

_SECONDS_BEFORE_A_BAR = 2.0
# Enough to keep the cores of a small machine, or a GPU, busy while a thread waits for Python's lock.
_THREADS = max(3, min((os.cpu_count() or 1) // 2, 8))


def collect(panel: Panel, function: Callable[[Slab], Joined], rows: int) -> Joined:
    """Join ``function(slab)`` over the panel. It returns a pytree of arrays by gene."""
    genes, done, whole = len(panel.genes), 0, None
    with naming_bad_values(panel), progress_bar(genes, wanted=genes > rows or panel.on_dask) as bar:
        for part in panel.slabs(function, rows, threads=_THREADS, on_host=False, done=bar.update):
            leaves, structure = jax.tree.flatten(part)
            whole = whole or [np.empty((genes, *leaf.shape[1:]), leaf.dtype, "F") for leaf in leaves]
            for target, leaf in zip(whole, leaves, strict=True):
                target[done : done + len(leaf)] = leaf
            done += len(leaves[0])
            del part, leaves, leaf  # views of a whole block, which need not wait for the next
    return jax.tree.unflatten(structure, whole or [])


@contextmanager
def naming_bad_values(panel: Panel) -> Iterator[None]:
    try:
        yield
    except BadValue as fault:
        row, column, found, problem = fault.args
        raise ValueError(
            f"Gene {panel.genes[row]} has {found} in sample {panel.sample_name(column)}, but {problem}"
        ) from None


def progress_bar(genes: int, wanted: bool) -> "tqdm":
    """It shows only to someone who watches, and only after a delay."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    options = {"unit": " genes", "unit_scale": True, "leave": False}
    return tqdm(total=genes, delay=_SECONDS_BEFORE_A_BAR, disable=not (wanted and watched), **options)
