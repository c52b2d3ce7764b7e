"""Tests of each gene for a drift and for a second harmonic, either of which would give it the wrong period."""

import numpy as np

from jaxcs.inference.p_values import f_tail
from jaxcs.model.random_intercept import free_ratio
from jaxcs.periods.background import Background, dot
from jaxcs.periods.search import Search
from jaxcs.support.arrays import orthonormal_rows


class LackOfFit:
    def __init__(self, search: Search, values: np.ndarray, frequency: np.ndarray) -> None:
        present, self.time = np.isfinite(values), search.time
        fixed_baselines = free_ratio(1.0 * search.units.sizes) if search.units.are_people else None
        self.background = Background(search.covariates, 1.0 * present, search.units, fixed_baselines)
        self.values, self.wave = np.where(present, values, 0.0), np.exp(1j * np.outer(frequency, self.time))

    @np.errstate(all="ignore")
    def drift(self) -> tuple[np.ndarray, np.ndarray]:
        """The change over the series, and a p-value that holds for any noise within people."""
        wave, time, background = self.wave, self.time / np.ptp(self.time), self.background
        # Neither the rhythm's shape, nor its fading, nor an error in its period may pass for a drift.
        waves = [wave, wave**2, wave**3, wave * time]
        residuals, trend = self._beside(waves, time)
        scores, seen = background.units.totals(trend * residuals), dot(trend, trend)
        total = np.where(seen > 1e-4 * background.count, scores.sum(axis=1, keepdims=True), np.nan)
        if background.units.are_people:
            df, scatter = background.people - 1, background.people * dot(scores, scores)
        else:
            df, scatter = background.count - background.rank - 2 * len(waves) - 1, seen * dot(residuals, residuals)
        return (total / seen)[:, 0], f_tail(df * total**2 / (scatter - total**2), 1, df)[:, 0]

    @np.errstate(all="ignore")
    def bend(self, coefficient: np.ndarray) -> np.ndarray:
        """How far a second harmonic would move the frequency. NaN if the times cannot tell the two apart."""
        derivative = -self.time * (coefficient.conj()[:, None] * self.wave).imag
        left, alone = self._beside([self.wave], derivative)
        residuals, slope = self._beside([self.wave, self.wave**2], derivative)
        shift = dot(slope, residuals) / dot(slope, slope) - dot(alone, left) / dot(alone, alone)
        return np.where(dot(slope, slope) > 0.75 * dot(alone, alone), shift, np.nan)[:, 0]

    def _beside(self, waves: list[np.ndarray], column: np.ndarray) -> np.ndarray:
        """The values and a column, less all that the background and the waves explain."""
        parts = self.background.removed_from(np.concatenate([np.real(waves), np.imag(waves)]))
        span = orthonormal_rows(parts.swapaxes(0, 1))
        rows = self.background.removed_from(np.array(np.broadcast_arrays(self.values, column)))
        return rows - np.einsum("rgk,gkn->rgn", np.vecdot(span, rows[:, :, None]), span)
