"""From a curve's coefficients and their uncertainty to mesor, amplitude and peak, with intervals."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.core import cycle
from jaxcs.support.clock import wrap

TURN = 2 * np.pi
_POINTS_A_HARMONIC = 32


class Feature(NamedTuple):
    """A number that describes each gene's curve, and its gradient in the curve's coefficients."""

    value: np.ndarray
    gradient: np.ndarray


class Shape(NamedTuple):
    mesor: Feature
    amplitude: Feature
    peak: Feature  # an angle


class Uncertainty(NamedTuple):
    """Of the curve's coefficients: from the samples, and from an offset that was estimated, or that few people drew."""

    covariance: np.ndarray
    df: np.ndarray
    offset_influence: np.ndarray
    offset_df: float

    def of(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard error of a feature, and its degrees of freedom by Satterthwaite's rule."""
        variance = np.maximum(quadratic(self.covariance, gradient, gradient), 0.0)
        if not self.offset_influence.size:
            return np.sqrt(variance), self.df
        added = (np.einsum("gra,ga->gr", self.offset_influence, gradient) ** 2).sum(axis=1)
        share = np.nan_to_num(added / (variance + added))
        return np.sqrt(variance + added), 1 / ((1 - share) ** 2 / self.df + share**2 / self.offset_df)


def quadratic(matrices: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ga,ga->g", np.einsum("gab,gb->ga", matrices, right), left)


@functools.lru_cache(maxsize=16)
def _quantile_table(level: float) -> np.ndarray:
    return np.log(special.stdtrit(1 / np.linspace(1e-12, 1.0, 513), 0.5 + level / 2))


def t_quantile(level: float, df: np.ndarray) -> np.ndarray:
    """Interpolated in 1 / df, to six digits: the exact function would take longer than the fit."""
    table = _quantile_table(level)
    place = np.fmin(1 / df, 1.0) * (len(table) - 1)
    below = np.minimum(place.astype(np.intp), len(table) - 2)
    return np.exp(table[below] + (place - below) * (table[below + 1] - table[below]))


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


def within_turn(angle: np.ndarray, turn: float = TURN) -> np.ndarray:
    """In [0, turn), even for a tiny negative angle, which rounds up to a whole turn."""
    angle = angle - turn * np.floor(angle / turn)
    return np.where((angle >= turn) | (angle < 0), 0.0, angle)


def acrophase(sine: np.ndarray, cosine: np.ndarray) -> np.ndarray:
    """η of A cos(x + η), in (-π, π]."""
    angle = np.arctan2(-sine, cosine)
    return np.where(angle == -np.pi, np.pi, angle)


def _derivative(waves: np.ndarray) -> np.ndarray:
    """The coefficients of a curve's slope."""
    slope, multiples = np.empty_like(waves), np.arange(1.0, waves.shape[1] // 2 + 1)
    slope[:, ::2], slope[:, 1::2] = -multiples * waves[:, 1::2], multiples * waves[:, ::2]
    return slope


def _heights(waves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evenly spaced angles, their basis, and the height of each local peak there; -inf elsewhere."""
    angles = cycle.even_angles(_POINTS_A_HARMONIC * waves.shape[1] // 2)
    basis = cycle.harmonic_basis(angles, waves.shape[1] // 2)
    here = waves @ basis.T
    before, after = np.roll(here, 1, axis=1), np.roll(here, -1, axis=1)
    vertex = here + np.nan_to_num((after - before) ** 2 / (8 * (2 * here - before - after)))
    return angles, basis, np.where((here >= before) & (here >= after), vertex, -np.inf)


def _highest(waves: np.ndarray) -> np.ndarray:
    angles, _, heights = _heights(waves)
    angle, slope = angles[heights.argmax(axis=1)], _derivative(waves)
    bend = _derivative(slope)
    for _ in range(6):
        basis = cycle.harmonic_basis(angle, waves.shape[1] // 2)
        step = np.nan_to_num((slope * basis).sum(axis=1) / np.abs((bend * basis).sum(axis=1)))
        angle = angle + np.clip(step, -angles[1] / 2, angles[1] / 2)
    return angle + 0 * waves[:, 0]


def shape_of(waves: np.ndarray, mesor: np.ndarray | float = 0.0) -> Shape:
    """``waves`` is genes × (sin1, cos1, ...)."""
    harmonics = waves.shape[1] // 2
    if harmonics == 1:
        peak, size = np.arctan2(waves[:, 0], waves[:, 1]), np.sqrt(waves[:, 0] ** 2 + waves[:, 1] ** 2)
        top = swing = waves / size[:, None]
        top[np.flatnonzero(size == 0)] = 0.0, 1.0
        bend = -size
    else:
        peak = _highest(waves)
        top = cycle.harmonic_basis(peak, harmonics)
        swing = (top - cycle.harmonic_basis(_highest(-waves), harmonics)) / 2
        size, bend = (swing * waves).sum(axis=1), (_derivative(_derivative(waves)) * top).sum(axis=1)
    gradients = np.zeros((3, 1 + 2 * harmonics, len(waves))).swapaxes(1, 2)  # genes along memory are quicker
    gradients[0, :, 0], gradients[1, :, 1:], gradients[2, :, 1:] = (1.0, swing, _derivative(top) / bend[:, None])
    return Shape(*map(Feature, (mesor + 0 * size, size, peak), gradients))


def peak_margins(
    waves: np.ndarray,
    peak: Feature,
    spread: tuple[np.ndarray, np.ndarray],
    rhythmic: np.ndarray,
    error: Uncertainty,
    level: float,
) -> tuple[np.ndarray, np.ndarray]:
    """How far a peak's interval reaches before and after it: half a turn each way without a clear rhythm.

    ``spread`` is ``error.of`` the peak. The arcsine of t × SE is the angle that the coefficients' interval
    subtends (Fieller).
    """
    (se, df), turn = spread, 0.0
    if error.offset_influence.size and error.offset_df == np.inf:
        # A few people's mean offset turns their curve, which is as clear as before.
        se, df = error._replace(offset_influence=error.offset_influence[:, :0]).of(peak.gradient)
        turn = special.ndtri(0.5 + level / 2) * np.sqrt(np.maximum(spread[0] ** 2 - se**2, 0.0))
    margin = t_quantile(level, df) * se
    angle = np.minimum(np.sqrt(np.arcsin(np.minimum(margin, 1.0)) ** 2 + turn**2), np.pi)
    before = after = np.where(rhythmic & (margin < 1), angle, np.pi)
    if waves.shape[1] == 2:
        return before, after
    # Where a second peak is about as high as the first, either may be the true one.
    angles, basis, heights = _heights(waves)
    gene, point = np.nonzero(np.isfinite(heights))
    apart = wrap(angles[point] - peak.value[gene], TURN)
    gap = cycle.harmonic_basis(peak.value[gene], waves.shape[1] // 2) - basis[point]
    rows = Uncertainty(error.covariance[gene], error.df[gene], error.offset_influence[gene], error.offset_df)
    se, df = rows.of(np.pad(gap, ((0, 0), (1, 0))))
    rival = (np.abs(apart) > angles[1]) & ((gap * waves[gene]).sum(axis=1) < t_quantile(level, df) * se)
    early, late = np.zeros(len(waves)), np.zeros(len(waves))
    np.maximum.at(early, gene[rival], -apart[rival])
    np.maximum.at(late, gene[rival], apart[rival])
    whole = before + early + after + late >= TURN
    return np.where(whole, np.pi, before + early), np.where(whole, np.pi, after + late)
