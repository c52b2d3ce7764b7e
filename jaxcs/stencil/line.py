"""The stencil of a curve that has no period: shifts along the line of time, with weights by least squares.

The weights make Σ w_q exp(iωs_q) equal the gain for every ω of a *band*, which ends where the gain meets its cap. Under
the whole series the gain then fades to 0. This is the deconvoluting kernel of Stefanski and Carroll (1990).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.stencil.gains import Filter

SIZES = (25, 49, 97)
_WIDEST = 64  # multiples of the base frequency, for an offset that is too narrow to meet the cap
# Frequencies are in bands. The fewest points resolve so many, and half of the gain is left at the middle of the fade.
_RESOLVED, _MIDDLE_OF_FADE, _WIDTH_OF_FADE = 1.5, 1.15, 0.15
_STEP, _RIDGE, _WEIGHT_BEYOND = 0.01, 1e-6, 1e-4


class Line(NamedTuple):
    """More points are closer together. For the whole series they span as much, and for a finite order a wider band."""

    band: np.ndarray  # its top frequency; samples × 1, if each has an offset of its own
    points: int
    shift: float  # of the first point, in steps
    fades: bool

    @classmethod
    def of(cls, series: Filter, points: int, shift: float) -> "Line":
        frequency, whole = 2 * np.pi / float(series.period) * np.geomspace(1, _WIDEST, 200), series.order is None
        sizes = (
            1 / np.abs(series.offset.characteristic(frequency)).clip(1e-300) if whole else series.gains_at(frequency)
        )
        last = np.cumprod(np.abs(sizes) <= series.cap, axis=-1).sum(axis=-1, keepdims=True) - 1
        return cls(frequency[last.clip(0)] * (1 if whole else _finer(points)), points, shift, whole)

    @property
    def shifts(self) -> np.ndarray:
        return _steps(self.points, self.shift, self.fades) / self.band

    def weights(self, gains: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Those that give these gains. They sum to the gain at 0, which is 1."""
        return self._fitted(lambda frequency, fade: gains(frequency) * fade)

    def beyond(self, kept: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Those whose gain is √(1 - kept × fade). They sum to 0."""
        within = self._fitted(lambda frequency, fade: 1 - np.sqrt((1 - kept(frequency) * fade).round(12).clip(0)))
        return (np.arange(self.points) == self.points // 2) - within

    def _fitted(self, gains: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        frequency, fade, to_weights = _least_squares(self.points, self.shift, self.fades)
        wanted = gains(self.band * frequency, fade)
        weights = np.concatenate([wanted.real, wanted.imag], axis=-1) @ to_weights.T
        return weights / weights.sum(axis=-1, keepdims=True)


def _finer(points: int) -> float:
    return (points - 1) / (SIZES[0] - 1)


def _steps(points: int, shift: float, fades: bool) -> np.ndarray:
    """The shifts for a band of 1."""
    return (np.arange(points) - points // 2 + shift) * np.pi / _RESOLVED / (_finer(points) if fades else 1)


@functools.cache
def _least_squares(points: int, shift: float, fades: bool) -> tuple[np.ndarray, ...]:
    """The frequencies at which gains are needed, the fade there, and the matrix that takes their two parts to weights.

    Slow waves count for more, since they hold most of any loss that can be corrected.
    """
    frequency = np.arange(0, _RESOLVED * _finer(points) if fades else 1, _STEP)
    counts = np.exp(-8 * frequency**2) + _WEIGHT_BEYOND
    fade = special.erfc((frequency - _MIDDLE_OF_FADE) / _WIDTH_OF_FADE) / 2 if fades else np.ones_like(frequency)
    angles, needed = np.outer(frequency, _steps(points, shift, fades)), fade > 1e-6
    rows = np.vstack([np.cos(angles) * counts[:, None], np.sin(angles) * counts[:, None], _RIDGE * np.eye(points)])
    to_weights = np.linalg.pinv(rows)[:, : 2 * len(frequency)] * np.tile(counts, 2)
    return frequency[needed], fade[needed], to_weights[:, np.tile(needed, 2)]
