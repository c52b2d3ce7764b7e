"""How a squared fit's time and memory grow with the genes, the samples, the people and a factor's levels.

The heap is the process's peak resident memory that no file backs, with Python, JAX and the result. A gene of 50,000
samples outgrows the processor's cache. A factor is not absorbed, since each level has a coefficient with its own
sandwich error and leverage. So beyond some tens of levels, the time grows faster than their number.
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcs
from experiments import common
from experiments.measuring import seconds, verdict, watched
from experiments.studies import OFFSET

_MOST_GROWTH = 12


class Size(NamedTuple):
    genes: int
    samples: int
    people: int = 0
    levels: int = 0  # with them, 1% of the values are missing


# A study, and then the same with ten times as many of one thing.
PAIRS = {
    "genes": (Size(100_000, 400), Size(1_000_000, 400)),
    "samples": (Size(2000, 5000), Size(2000, 50_000)),
    "people": (Size(2000, 5000, 1000), Size(2000, 50_000, 10_000)),
    "levels": (Size(2000, 400, 40, 5), Size(2000, 400, 40, 50)),
}


def _fit_from_disk(path: Path, size: Size, repeats: int) -> tuple[float, float]:
    y, places = np.load(path, mmap_mode="r"), np.arange(size.samples)
    subject = places % size.people if size.people else None
    levels = np.random.default_rng(0).permutation(places) % size.levels if size.levels else None
    covariates = None if levels is None else pd.DataFrame({"batch": pd.Categorical(levels)})
    fit = partial(
        jaxcs.fit, y, np.linspace(0, 240, size.samples), offset=OFFSET, subject=subject, covariates=covariates
    )
    with common.quietly():
        peak = watched(fit)[2]
        return seconds(fit, repeats=repeats)[0], peak


def _measured(size: Size, repeats: int) -> tuple[float, float]:
    """The fit runs in a new process, so the peak is its own, with Python, JAX and compiling included."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        stored = np.lib.format.open_memmap(path := Path(folder, "panel.npy"), "w+", float, size[:2])
        for part in np.array_split(stored, 100):
            rng.random(out=part)
            part[part < 0.01 * bool(size.levels)] = np.nan
        stored.flush()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(_fit_from_disk, path, size, repeats).result()


def scaling(repeats: int) -> pd.DataFrame:
    rows = []
    for what, sizes in common.progress(PAIRS.items(), "from disk"):
        (before, _), (after, peak) = (_measured(size, repeats) for size in sizes)
        rows.append((what, *sizes[1], after, peak, after / before, verdict(_MOST_GROWTH, after / before)))
    return pd.DataFrame(rows, columns=["tenfold", *Size._fields, "warm_seconds", "peak_heap_mb", "growth", "verdict"])
