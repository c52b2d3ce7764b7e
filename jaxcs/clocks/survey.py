"""A first look at a few genes of the panel."""

import functools

import numpy as np
import pandas as pd

from jaxcs.clocks.selection import values_in_rows, values_of
from jaxcs.inputs.panel import Panel, Slab
from jaxcs.inputs.samples import Samples
from jaxcs.support.arrays import spread_over

_GENES_SURVEYED, _SLAB_VALUES = 256, 2**17


def survey(panel: Panel, samples: Samples) -> np.ndarray:
    """The values of some genes. They are evenly spaced in order of their spread, so the rows' order does not matter."""
    rows = np.arange(len(panel.genes))
    if len(rows) > _GENES_SURVEYED:
        slab_rows = max(_SLAB_VALUES // panel.width, 1)
        # Unequal weights part the genes that have the same values at other times, as low counts do.
        weights = np.exp((samples.time - samples.time.mean()) / (np.ptp(samples.time) or 1.0))
        on_slab = functools.partial(_spreads, samples.columns, weights)
        spreads = np.concatenate(list(panel.slabs(on_slab, slab_rows, threads=3)))
        rows = np.sort(spread_over(np.argsort(spreads, kind="stable"), _GENES_SURVEYED))
    return values_in_rows(panel, rows, samples.columns)


def _spreads(columns: np.ndarray, weights: np.ndarray, slab: Slab) -> np.ndarray:
    values = values_of(slab, columns)
    present = np.isfinite(values)
    if not present.all():
        values = np.where(present, values, 0.0)
    mean = values.sum(axis=1, keepdims=True, dtype=float) / np.maximum(present.sum(axis=1, keepdims=True), 1)
    values = values - mean if present.all() else (values - mean) * present
    return np.square(values, out=values) @ weights


def blank_samples(surveyed: np.ndarray) -> np.ndarray:
    """Those with next to no values, or with one value for all genes where other samples have many."""
    values = pd.DataFrame(surveyed).replace([np.inf, -np.inf], np.nan)
    present, distinct = values.count().to_numpy(), values.nunique().to_numpy()
    return (present < 0.05 * np.median(present)) | ((distinct <= 1) & (np.median(distinct) >= 10))
