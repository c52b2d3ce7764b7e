"""From curves' coefficients and their uncertainty to mesor, amplitude and peak, with intervals.

Genes come first. A kernel gives these functions traced arrays, and a comparison or a plot NumPy's.

Standard errors come from the delta method. If the offset's influence adds a share a of a feature's variance, on
df_offset degrees of freedom, Satterthwaite's rule gives 1 / df_total = (1 - a)² / df + a² / df_offset.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.model.waves import Waves
from jaxcs.stencil.shifts import even_angles
from jaxcs.support.arrays import is_traced, namespace

TURN = 2 * np.pi
_POINTS_A_HARMONIC = 32
_SHORT = 5  # NumPy is slow to sum along so short an axis


class Feature(NamedTuple):
    """A number that describes each gene's curve, and its gradient in the curve's coefficients."""

    value: np.ndarray
    gradient: np.ndarray


class Shape(NamedTuple):
    mesor: Feature
    amplitude: Feature
    peak: Feature  # an angle


class Rivals(NamedTuple):
    """A curve's other peaks, along an axis after that of the genes."""

    apart: np.ndarray  # the angle from the highest
    gap: Feature  # how far below it each is; infinite if there is none


class Uncertainty(NamedTuple):
    """The curve's error: from the samples, and from an offset that was estimated or that few people drew."""

    covariance: np.ndarray
    df: np.ndarray
    offset_influence: np.ndarray
    offset_df: float
    turns: bool  # a few people's mean offset turns their curve, which is as clear as before

    def variances(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance of a feature from the samples, and that from the offset."""
        own = quadratic(self.covariance, gradient, gradient).clip(min=0.0)
        return own, (_dot(self.offset_influence, gradient[..., None, :]) ** 2).sum(axis=-1)

    def of(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard error of a feature, and its degrees of freedom by Satterthwaite's rule."""
        xp, (own, added) = namespace(gradient), self.variances(gradient)
        share = xp.where(added > 0, added, 0.0) / xp.where(added > 0, own + added, 1.0)
        return xp.sqrt(own + added), 1 / ((1 - share) ** 2 / self.df + share**2 / self.offset_df)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if is_traced((left, right)) or not 0 < left.shape[-1] <= _SHORT:
        return (left * right).sum(axis=-1)
    return functools.reduce(np.add, (left[..., k] * right[..., k] for k in range(left.shape[-1])))


def quadratic(matrices: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _dot(_dot(matrices, right[..., None, :]), left)


class Quantiles(NamedTuple):
    """The quantiles of Student's t, for intervals of one level."""

    logs: np.ndarray  # at even steps of 1 / df from 0 to 1

    def at(self, df: np.ndarray) -> np.ndarray:
        """The quantile on these df, interpolated to six digits: the exact function would take longer than the fit."""
        xp, last = namespace(df), len(self.logs) - 1
        place = xp.fmin(1 / df, 1.0) * last
        below = xp.clip(place.astype(np.int32), 0, last - 1)
        return xp.exp(self.logs[below] + (place - below) * (self.logs[below + 1] - self.logs[below]))


@functools.lru_cache(maxsize=16)
def quantiles(level: float) -> Quantiles:
    return Quantiles(np.log(special.stdtrit(1 / np.linspace(1e-12, 1.0, 513), 0.5 + level / 2)))


def within_turn(angle: np.ndarray, turn: float = TURN) -> np.ndarray:
    """Wrap into [0, turn), even a tiny negative angle, which rounds up to a whole turn."""
    xp = namespace(angle)
    angle = angle - turn * xp.floor(angle / turn)
    return xp.where((angle >= turn) | (angle < 0), 0.0, angle)


def acrophase(waves: np.ndarray) -> np.ndarray:
    """η of the first harmonic's A cos(x + η), in (-π, π]."""
    angle = -_first_peak(waves)
    return namespace(waves).where(angle == -np.pi, np.pi, angle)


def _first_peak(waves: np.ndarray) -> np.ndarray:
    sines, cosines = Waves.of(waves).split(waves)
    return namespace(waves).arctan2(sines[:, 0], cosines[:, 0])


def _derivative(waves: np.ndarray) -> np.ndarray:
    return Waves.of(waves).slope(waves)


def _with_intercept(of_waves: np.ndarray) -> np.ndarray:
    """Turn a gradient in the waves into one in the whole curve."""
    return namespace(of_waves).pad(of_waves, [(0, 0)] * (of_waves.ndim - 1) + [(1, 0)])


def _heights(waves: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evenly spaced angles, their basis, and the height of each local peak there; -inf elsewhere."""
    xp, angles = namespace(waves), even_angles(_POINTS_A_HARMONIC * Waves.of(waves).harmonics)
    basis = Waves.of(waves).basis(angles).astype(waves.dtype)
    here = waves @ basis.T
    before, after = xp.roll(here, 1, axis=1), xp.roll(here, -1, axis=1)
    vertex = here + xp.nan_to_num((after - before) ** 2 / (8 * (2 * here - before - after)))
    return xp.asarray(angles, waves.dtype), basis, xp.where((here >= before) & (here >= after), vertex, -np.inf)


def _highest(waves: np.ndarray) -> np.ndarray:
    xp, (angles, _, heights) = namespace(waves), _heights(waves)
    angle, slope = angles[heights.argmax(axis=1)], _derivative(waves)
    bend = _derivative(slope)
    for _ in range(6):
        basis = Waves.of(waves).basis(angle)
        step = xp.nan_to_num(_dot(slope, basis) / abs(_dot(bend, basis)))
        angle = angle + xp.clip(step, -angles[1] / 2, angles[1] / 2)
    return angle + 0 * waves[:, 0]


def shape_of(waves: np.ndarray, mesor: np.ndarray | float = 0.0) -> Shape:
    """The features of each gene's curve, from genes × waves. The amplitude is half the curve's range."""
    xp, layout = namespace(waves), Waves.of(waves)
    if layout.harmonics == 1:
        peak, size = _first_peak(waves), xp.sqrt(waves[:, 0] ** 2 + waves[:, 1] ** 2)
        top = swing = xp.where(size[:, None] == 0, layout.basis(np.zeros(1, waves.dtype)), waves / size[:, None])
        bend = -size
    else:
        top = layout.basis(peak := _highest(waves))
        swing = (top - layout.basis(_highest(-waves))) / 2
        size, bend = _dot(swing, waves), _dot(_derivative(_derivative(waves)), top)
    of_amplitude, of_peak = _with_intercept(swing), _with_intercept(_derivative(top) / bend[:, None])
    of_mesor = xp.zeros_like(of_peak) + xp.eye(1, of_peak.shape[1], dtype=waves.dtype)
    return Shape(Feature(mesor + 0 * size, of_mesor), Feature(size, of_amplitude), Feature(peak, of_peak))


def peak_margins(
    peak: Feature, rivals: Rivals | None, clear: np.ndarray, error: Uncertainty, t: Quantiles
) -> tuple[np.ndarray, np.ndarray]:
    """How far a peak's interval reaches before and after it: half a turn each way if the rhythm is not ``clear``.

    The arcsine of t × SE is the angle that the coefficients' interval subtends (Fieller). It stretches over any rival
    that is about as high, so that either may be the true peak.
    """
    xp, (se, df), (own, added) = namespace(peak), error.of(peak.gradient), error.variances(peak.gradient)
    margin = t.at(xp.where(error.turns, error.df, df)) * xp.where(error.turns, xp.sqrt(own), se)
    turn_squared = xp.where(error.turns, t.at(xp.full_like(own, error.offset_df)) ** 2 * added, 0.0)
    angle = xp.minimum(xp.sqrt(xp.arcsin(xp.minimum(margin, 1.0)) ** 2 + turn_squared), np.pi)
    half_width = xp.where(clear & (margin < 1), angle, np.pi)
    if rivals is None:
        return half_width, half_width
    se, df = error.of(rivals.gap.gradient.swapaxes(0, 1))
    apart = xp.where(t.at(df) * se > rivals.gap.value.T, rivals.apart.T, 0.0)
    early, late = -apart.min(axis=0).clip(max=0.0), apart.max(axis=0).clip(min=0.0)
    whole = 2 * half_width + early + late >= TURN
    return xp.where(whole, np.pi, half_width + early), xp.where(whole, np.pi, half_width + late)


def rivals_of(waves: np.ndarray, peak: np.ndarray) -> Rivals | None:
    if (layout := Waves.of(waves)).harmonics == 1:
        return None
    xp, (angles, basis, heights) = namespace(waves), _heights(waves)
    points = xp.argsort(-heights, axis=1)[:, : layout.harmonics]  # a curve has no more peaks than harmonics
    apart = within_turn(angles[points] - peak[:, None] + np.pi) - np.pi
    gap = layout.basis(peak)[:, None] - xp.asarray(basis)[points]
    is_other = xp.isfinite(xp.take_along_axis(heights, points, axis=1)) & (abs(apart) > angles[1])
    return Rivals(apart, Feature(xp.where(is_other, _dot(gap, waves[:, None]), np.inf), _with_intercept(gap)))
