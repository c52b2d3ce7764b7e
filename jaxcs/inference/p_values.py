"""Tail areas and false discovery rates. They stay on the host, since float32 cannot hold a small p-value."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.inference.no_rhythm import Evidence
from jaxcs.support import tuned


class Tested(NamedTuple):
    statistic: np.ndarray
    p_value: np.ndarray


def own_test(evidence: Evidence[np.ndarray], waves: int) -> Tested:
    """The test of no rhythm from each gene's values alone."""
    return f_test(evidence, waves, evidence.statistic, evidence.df)


@np.errstate(all="ignore")
def f_test(evidence: Evidence[np.ndarray], waves: int, statistic: np.ndarray, df: np.ndarray) -> Tested:
    """Counts that happen to lie on a curve are no better evidence than counts of the least noise possible.

    So with few degrees of freedom, the p-value of whole counts is at least that of the χ² test with Poisson or binomial
    noise. Where that bound holds, the statistic is that χ² over q.
    """
    p_value = f_tail(statistic, waves, df)
    if not (rows := np.flatnonzero((evidence.least_noise > 0) & (evidence.df < tuned.DF_WITHOUT_FLOOR))).size:
        return Tested(statistic, p_value)
    bound, statistic = evidence.explained[rows] / evidence.least_noise[rows], statistic.copy()
    tail = special.chdtrc(waves, waves * bound)
    binds = tail > p_value[rows]
    statistic[rows[binds]], p_value[rows[binds]] = bound[binds], tail[binds]
    return Tested(statistic, p_value)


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
