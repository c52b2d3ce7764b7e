"""Noise that changes with the time of day, which an F test over samples does not allow for.

The model is Harvey's (1976): a value's variance is its gene's times exp(z'γ), where z holds the first two harmonics of
its time. Genes share γ. With e a sample's weight × residual² over its gene's noise, and h its leverage, a gene has

    score = Σ z (e - (1 - h))

whose mean is 0 under equal noise (Cook and Weisberg 1983).

γ is read from the genes with p > 0.01 for a rhythm. One step of Fisher's scoring gives the variances for the warning,
and Box's (1954) approximation gives the F test's level under them. ``noise_by_time`` takes four steps, each after a new
fit.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxcs.core.sums import quadratic_forms, weighted_sums
from jaxcs.model.design import Design
from jaxcs.model.regression import LeastSquares


def score(fit: LeastSquares, design: Design) -> jax.Array:
    regression, z = fit.regression, design.waves.first_two(design.matrix)
    leverage = regression.weights * quadratic_forms(regression.inverse, design.matrix)
    expected = weighted_sums(z, (regression.weights > 0) - leverage)
    return weighted_sums(z, fit.squares) * regression.df / fit.residual - expected


class NoiseModel(NamedTuple):
    """The study as a gene with every value sees it. Samples come last."""

    z: np.ndarray
    span: np.ndarray  # orthonormal rows for the weighted design matrix, of which the last are those that the waves add
    waves: int

    @classmethod
    def of(cls, design: Design) -> "NoiseModel":
        matrix, rows = np.asarray(design.matrix), design.waves.rows
        ordered = np.vstack([np.delete(matrix, rows, axis=0), matrix[rows]]) * np.sqrt(design.weights)
        return cls(design.waves.first_two(matrix), np.linalg.qr(ordered.T)[0].T, design.waves.count)

    @property
    def df(self) -> int:
        return self.span.shape[1] - len(self.span)

    @property
    def _unfitted(self) -> np.ndarray:
        """Each sample's 1 - h."""
        return 1 - (self.span**2).sum(axis=0)

    def _crossed(self, rows: np.ndarray) -> np.ndarray:
        """tr(M A M B) for each pair of these diagonal matrices, where M makes residuals."""
        inside = ((rows[:, None] * self.span) @ self.span.T).reshape(len(rows), -1)
        return rows * (2 * self._unfitted - 1) @ rows.T + inside @ inside.T

    def step(self, mean_score: np.ndarray, genes: int) -> tuple[np.ndarray, float]:
        """One step of Fisher's scoring from equal noise: each sample's log variance, and the p-value of equal noise."""
        totals = self.z @ self._unfitted
        slope = (self._crossed(self.z) - np.outer(totals, totals) / self.df) * self.df / (self.df + 2)
        sizes, directions = np.linalg.eigh(slope)
        seen = sizes > 1e-3 * self.df  # a few distinct times cannot tell all four waves
        mean = mean_score @ directions[:, seen]
        chi_squared = genes * (mean**2 / (2 * sizes[seen])).sum()
        return directions[:, seen] @ (mean / sizes[seen]) @ self.z, special.chdtrc(max(seen.sum(), 1), chi_squared)

    def false_calls(self, step: np.ndarray, level: float) -> float:
        """How often the F test calls a flat gene under this noise, by Satterthwaite's approximation (Box 1954)."""
        # The scores are linear in the variances, so a first step gives those, and not their logs.
        variance, waves = np.maximum(1 + step - step @ self._unfitted / self.df, 0.1), self.span[-self.waves :]
        explained, left = (waves * variance) @ waves.T, variance @ self._unfitted
        dfs = np.trace(explained) ** 2 / (explained**2).sum(), left**2 / self._crossed(variance[None]).item()
        inflation = np.trace(explained) / self.waves / (left / self.df)
        return float(special.fdtrc(*dfs, special.fdtri(self.waves, self.df, 1 - level) / inflation))
