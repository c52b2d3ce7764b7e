"""The test of a contrast whose error is a sum of independent parts. Genes come first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.core.status import Status
from jaxcs.inference.features import quadratic
from jaxcs.inference.no_rhythm import hotelling
from jaxcs.inference.p_values import f_tail


class Error(NamedTuple):
    """One independent source of error, or a sum of them."""

    covariance: np.ndarray
    df: np.ndarray | float
    known_shape: np.ndarray | float = 0.0  # 1 if only the covariance's size is estimated, and 0 if all of it is


def trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("gaa->g", matrices)


def summed(parts: Sequence[Error]) -> Error:
    """V = Σ V_k, with df = q (q + 1) / Σ (tr (V⁻¹ V_k)² + (tr V⁻¹ V_k)²) / df_k (Krishnamoorthy and Yu 2004).

    For a contrast with one output, that is Satterthwaite's rule.
    """
    total = np.sum([part.covariance for part in parts], axis=0)
    (precision, _), outputs = invert(total), total.shape[1]
    spread, spared = np.zeros(len(total)), np.zeros(len(total))
    for part in parts:
        share = precision @ part.covariance
        squares, squared = np.einsum("gab,gba->g", share, share), trace(share) ** 2
        spread += (squares + squared) / part.df
        spared += part.known_shape * (squared - squares) / part.df  # of the bias in the inverse
    df = outputs * (outputs + 1) / spread
    return Error(total, df, spared * df / (outputs * max(outputs - 1, 1)))


def p_value_of(difference: np.ndarray, error: Error) -> np.ndarray:
    """Hotelling's test if the covariance is all estimated, and Welch's if only its size is. NaN if it is singular."""
    outputs, (precision, status) = difference.shape[1], invert(error.covariance)
    df = np.maximum(error.df, (1 - error.known_shape) * (outputs - 1) + 0.5)
    statistic, df = hotelling(quadratic(precision, difference, difference), outputs, df, error.known_shape)
    p_value = np.where(status == Status.OK, f_tail(statistic, outputs, df), np.nan)
    return np.where((difference == 0).all(axis=1), 1.0, p_value)
