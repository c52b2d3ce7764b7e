"""The test of a contrast whose error is a sum of independent parts. Genes come first."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.core.status import Status
from jaxcs.inference.features import quadratic
from jaxcs.inference.no_rhythm import hotelling
from jaxcs.inference.p_values import f_tail
from jaxcs.support import tuned


class Error(NamedTuple):
    """One independent source of error, or a sum of them."""

    covariance: np.ndarray
    df: np.ndarray | float
    known_shape: np.ndarray | float = 0.0  # 1 if only the covariance's size is estimated, and 0 if all of it is
    by: np.ndarray | None = None  # takes the covariance to the contrast's outputs, which may be far more

    @classmethod
    def of_influence(cls, influence: np.ndarray, df: np.ndarray | float) -> "Error":
        """The error whose covariance is the sum of these columns' outer products, kept in the smaller form."""
        _, outputs, columns = influence.shape
        return cls(np.eye(columns)[None], df, by=influence) if columns < outputs else cls(influence @ influence.mT, df)

    @property
    def of_outputs(self) -> np.ndarray:
        return self.covariance if self.by is None else self.by @ self.covariance @ self.by.mT

    def share(self, precision: np.ndarray) -> np.ndarray:
        """A matrix whose powers have the traces of those of precision × covariance."""
        return (precision if self.by is None else self.by.mT @ precision @ self.by) @ self.covariance


def trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("gaa->g", matrices)


def summed(parts: Sequence[Error]) -> Error:
    """V = Σ V_k, with df = q (q + 1) / Σ (tr (V⁻¹ V_k)² + (tr V⁻¹ V_k)²) / df_k (Krishnamoorthy and Yu 2004).

    For a contrast with one output, that is Satterthwaite's rule.
    """
    total = functools.reduce(np.add, (part.of_outputs for part in parts))
    (precision, _), outputs = invert(total), total.shape[1]
    spread, spared = np.zeros(len(total)), np.zeros(len(total))
    for part in parts:
        share = part.share(precision)
        squares, squared = np.einsum("gab,gba->g", share, share), trace(share) ** 2
        spread += (squares + squared) / part.df
        spared += part.known_shape * (squared - squares) / part.df  # of the bias in the inverse
    df = outputs * (outputs + 1) / spread
    return Error(total, df, spared * df / (outputs * max(outputs - 1, 1)))


def known_shape(noise_df: np.ndarray, sandwich_df: np.ndarray) -> np.ndarray:
    """A few independent samples can tell the size of their noise, but not how it changes over the cycle."""
    return np.interp(np.minimum(noise_df, 2 * sandwich_df), tuned.DF_OF_A_SOUND_SANDWICH, (1.0, 0.0))


def skew_allowance(noise: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Under a link that bends, the estimate of the noise is too small just when the coefficients are far off."""
    return 1 + tuned.SKEW_ALLOWANCE * (np.clip(noise, *tuned.NOISE_WITH_SKEW) - tuned.NOISE_WITH_SKEW[0]) / df


def steadied(sandwich: Error, common: Error, known: np.ndarray, allowance: np.ndarray | float) -> Error:
    """The sandwich, moved by the share ``known`` towards the error under a common noise."""
    covariance = sandwich.covariance + known[:, None, None] * (common.covariance - sandwich.covariance)
    df = 1 / (known / common.df + (1 - known) / sandwich.df)
    return Error(covariance * np.asarray(allowance)[..., None, None], df, known)


def p_value_of(difference: np.ndarray, error: Error) -> np.ndarray:
    """Hotelling's test if the covariance is all estimated, and Welch's if only its size is. NaN if it is singular."""
    outputs, (precision, status) = difference.shape[1], invert(error.covariance)
    df = np.maximum(error.df, (1 - error.known_shape) * (outputs - 1) + 0.5)
    statistic, df = hotelling(quadratic(precision, difference, difference), outputs, df, error.known_shape)
    p_value = np.where(status == Status.OK, f_tail(statistic, outputs, df), np.nan)
    return np.where((difference == 0).all(axis=1), 1.0, p_value)
