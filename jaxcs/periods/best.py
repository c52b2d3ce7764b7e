"""A gene's best frequency: near a point of the grid, then exactly, with its error."""

from typing import NamedTuple

import numpy as np

from jaxcs.inference import small_sample
from jaxcs.inference.sandwich import variance_inflation
from jaxcs.periods.background import Background, dot
from jaxcs.periods.periodogram import Gram, Products


def vertex(grid: np.ndarray, heights: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Of the parabola through each row's ``highest`` point and its neighbours, within the grid."""
    middle = highest.clip(1, len(grid) - 2)
    before, here, after = (np.take_along_axis(heights, middle + step, axis=1) for step in (-1, 0, 1))
    bend = 2 * here - before - after
    place = np.where(bend > 0, middle + (after - before) / (2 * bend), highest).clip(highest - 1, highest + 1)
    return np.interp(place, np.arange(len(grid)), grid)


class Wave(NamedTuple):
    """Each gene's own: (cos, sin) × genes × samples."""

    values: np.ndarray
    unexplained: np.ndarray  # by the background
    gram: Gram

    @classmethod
    def of(cls, frequency: np.ndarray, time: np.ndarray, background: Background) -> "Wave":
        turns = frequency / (2 * np.pi) * time
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)  # seven digits, in a tenth of the time
        values = np.array([np.cos(angles), np.sin(angles)], float)
        unexplained = background.removed_from(values)
        return cls(values, unexplained, _gram(*unexplained))

    def scaled(self, gains: np.ndarray, background: Background) -> "Wave":
        unexplained = background.removed_from(self.values * gains)
        return Wave(self.values * gains, unexplained, _gram(*unexplained))

    def sums(self, rows: np.ndarray) -> np.ndarray:
        cos, sin = dot(self.unexplained, rows)
        return cos + 1j * sin

    def fitted_to(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient, and what it leaves of the rows."""
        coefficient = self.gram.coefficient(self.sums(rows))
        return coefficient, rows - _curve(coefficient, self.unexplained)

    def products(self, background: Background) -> Products:
        own = _gram(*background.whitened(self.values))
        return Products(own, own.less(self.gram))


def _gram(cos: np.ndarray, sin: np.ndarray) -> Gram:
    of_cos, of_sin = dot(cos, cos), dot(sin, sin)
    return Gram(of_cos + of_sin, of_cos - of_sin + 2j * dot(cos, sin))


def _curve(coefficient: np.ndarray, wave: np.ndarray) -> np.ndarray:
    return np.einsum("gk,kgn->gn", coefficient.view(float), wave)


class Best(NamedTuple):
    """Each field is a column by gene, but ``residuals``."""

    frequency: np.ndarray
    coefficient: np.ndarray
    residuals: np.ndarray
    least_seen: np.ndarray  # twice the smaller eigenvalue of the wave's Gram
    curvature: np.ndarray  # of the squared residuals in the frequency, halved
    se: np.ndarray
    df: np.ndarray

    @classmethod
    def of(
        cls, start: np.ndarray, grid: np.ndarray, time: np.ndarray, background: Background, values: np.ndarray
    ) -> "Best":
        """One Gauss-Newton step from the ``start``, and the sandwich for the frequency alone."""
        wave, totals = Wave.of(start, time, background), background.units.totals
        coefficient, residuals = wave.fitted_to(values)
        drift, slope = wave.fitted_to(background.removed_from(time * _curve(-1j * coefficient, wave.values)))
        curvature, longest = dot(slope, slope), (grid[1] - grid[0]) / 4
        step = np.nan_to_num(dot(slope, residuals) / curvature).clip(-longest, longest)
        frequency = (start + step).clip(grid[0], grid[-1])
        step = frequency - start
        residuals = residuals - step * slope

        squares = totals(slope**2)
        fitted = wave.gram.explained(*totals(slope * wave.unexplained)) + (totals(slope * background.span) ** 2).sum(0)
        share = squares / curvature
        units = small_sample.from_shares(share + fitted / squares.clip(1e-300), share, share**2, 1)
        scores = totals(slope * residuals)
        se = np.sqrt(dot(scores, scores * variance_inflation(units.leverage))) / curvature
        df = np.nan_to_num(units.df[:, None], nan=1.0)
        least_seen = wave.gram.size - abs(wave.gram.square)
        return cls(frequency, coefficient - step * drift, residuals, least_seen, curvature, se, df)
