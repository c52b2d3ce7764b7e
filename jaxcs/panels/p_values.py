"""Tail areas and false discovery rates. They stay on the host, since float32 cannot hold a small p-value."""

import numpy as np
from scipy import special


def f_tail(statistic: np.ndarray, numerator_df: int, denominator_df: np.ndarray) -> np.ndarray:
    """The p-value of an F statistic, never rounded to 0."""
    if numerator_df == 2:
        tail = np.exp(-denominator_df / 2 * np.log1p(2 * statistic / denominator_df))
    else:
        tail = special.fdtrc(numerator_df, denominator_df, statistic)
    return np.maximum(tail, np.finfo(float).tiny)


def q_values(p_values: np.ndarray) -> np.ndarray:
    """Benjamini-Hochberg over the p-values that are not NaN. (scipy.stats takes a second to import.)"""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    q = np.full(len(p_values), np.nan)
    q[order[::-1]] = np.minimum.accumulate((p_values[order] * len(order) / np.arange(1, len(order) + 1))[::-1])
    return q
