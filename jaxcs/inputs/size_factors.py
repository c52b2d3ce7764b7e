"""Size factors: each sample's depth, which multiplies its mean."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcs.inputs.panel import Panel, Slab
from jaxcs.inputs.samples import PerSample, per_sample
from jaxcs.support.messages import listing

_SLAB_VALUES = 2**19
# Up to this many values, log ratios are held in memory. Beyond, their medians are found by counting.
_HELD_VALUES = 2**23


def log_size_factors(size_factors: PerSample, panel: Panel, columns: np.ndarray) -> np.ndarray:
    """Given factors are used as they are. Estimated ones have a geometric mean near 1."""
    method = size_factors if isinstance(size_factors, str) else None
    if method == "total":
        factors = sum(_over_slabs(panel, _totals, columns))
    elif method == "median_ratio":
        factors = np.exp(_median_log_ratios(panel, columns))
    elif method and (panel.obs is None or method not in panel.obs):
        raise ValueError(f"size_factors must be 'total', 'median_ratio' or one number a sample, not {method!r}.")
    else:
        factors = pd.to_numeric(per_sample(size_factors, "size_factors", panel), errors="coerce").to_numpy(
            float, na_value=np.nan
        )[columns]
    if (bad := ~(np.isfinite(factors) & (factors > 0))).any():
        raise ValueError(
            f"A size factor must be a number above 0, and is not for {listing(map(panel.sample_name, columns[bad]))}. "
            "Leave out empty samples, and check that the values are counts."
        )
    logs = np.log(factors)
    return logs - logs.mean() if method == "total" else logs


def _over_slabs(panel: Panel, function: Callable[..., np.ndarray], *arguments: object) -> Iterator[np.ndarray]:
    return replace(panel, weights=None).slabs(
        functools.partial(function, *arguments), max(1, _SLAB_VALUES // panel.width), threads=2
    )


def _totals(columns: np.ndarray, slab: Slab) -> np.ndarray:
    values = slab.values
    totals = values.sum(axis=0, dtype=float)
    if not np.isfinite(totals).all():
        totals = values.sum(axis=0, dtype=float, where=np.isfinite(values))
    return totals[columns]


def _log_ratios(columns: np.ndarray, slab: Slab) -> np.ndarray:
    """To each gene's geometric mean, for genes with a count in every sample (Anders and Huber 2010)."""
    values = slab.values[:, columns]
    logs = np.log(values[((values > 0) & (values < np.inf)).all(axis=1)], dtype=float)
    return logs - logs.mean(axis=1, keepdims=True)


def _median_log_ratios(panel: Panel, columns: np.ndarray) -> np.ndarray:
    if len(panel.genes) * len(columns) > _HELD_VALUES:
        return _medians_by_counting(panel, columns)
    ratios = np.vstack(list(_over_slabs(panel, _log_ratios, columns)))
    _check_usable(len(ratios))
    return np.median(ratios, axis=0)


def _medians_by_counting(panel: Panel, columns: np.ndarray) -> np.ndarray:
    """Narrow a bracket round each sample's two middle values, one pass over the panel at a time."""
    bins = int(np.clip(_SLAB_VALUES // 2 // len(columns), 8, 1024))
    low, width = np.full((2, len(columns)), -64.0), 128.0
    while width > 1e-9:
        width /= bins
        below = np.cumsum(sum(_over_slabs(panel, _histograms, columns, low, width, bins)), axis=-1)
        genes = below[0, 0, -1]
        _check_usable(genes)
        ranks = np.array([(genes - 1) // 2, genes // 2])[:, None, None]
        low = low + width * (below <= ranks).sum(axis=-1)
    return low.mean(axis=0) + width / 2


def _histograms(columns: np.ndarray, low: np.ndarray, width: float, bins: int, slab: Slab) -> np.ndarray:
    place = np.clip((_log_ratios(columns, slab)[:, None] - low) / width, 0, bins - 1).astype(np.intp)
    place += bins * np.arange(low.size).reshape(low.shape)
    return np.bincount(place.ravel(), minlength=low.size * bins).astype(np.int32).reshape(*low.shape, bins)


def _check_usable(genes: int) -> None:
    if not genes:
        raise ValueError("'median_ratio' needs genes with a count above 0 in every sample. Use 'total' instead.")
