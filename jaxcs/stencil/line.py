"""The stencil of a curve that has no period: shifts along the line of time, with weights by least squares.

The weights make Σ w_q exp(iωs_q) equal the gain for every ω of a *band*, which ends where the gain meets its cap. This
is the deconvoluting kernel of Stefanski and Carroll (1990). A small ridge keeps the gain low beyond the band.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcs.stencil.gains import Filter

POINTS = 25
_OVERSAMPLING = 1.5  # the shifts resolve this many bands
_FREQUENCIES, _RIDGE = 100, 1e-5
_STEEPNESS = 6  # of the low pass, which then keeps half of a wave a fifth beyond the band
_WIDEST = 64  # multiples of the base frequency, for an offset that is too narrow to meet the cap

Gains = Callable[[np.ndarray], np.ndarray]


class Line(NamedTuple):
    band: np.ndarray  # its top frequency; samples × 1, if each has an offset of its own
    points: int
    shift: float  # of the first point, in steps

    @classmethod
    def of(cls, series: Filter, points: int, shift: float) -> "Line":
        """More than the usual points widen the band, which only a finite order can afford."""
        frequency = 2 * np.pi / float(series.period) * np.geomspace(1, _WIDEST, 200)
        if series.order is None:
            within = series.cap * np.abs(series.offset.characteristic(frequency)) >= 1
        else:
            within = np.abs(series.gains_at(frequency)) <= series.cap
        band = frequency[np.maximum(np.cumprod(within, axis=-1).sum(axis=-1, keepdims=True) - 1, 0)]
        return cls(band * (points - 1) / (POINTS - 1), points, shift)

    @property
    def shifts(self) -> np.ndarray:
        return _steps(self.points, self.shift) / self.band

    def weights(self, gains: Gains) -> np.ndarray:
        """Those that give these gains. They sum to the gain at 0, which is 1."""
        wanted = gains(self.band * np.linspace(0, 1, _FREQUENCIES))
        weights = np.concatenate([wanted.real, wanted.imag], axis=-1) @ _least_squares(self.points, self.shift).T
        return weights / weights.sum(axis=-1, keepdims=True)

    @property
    def low_pass(self) -> np.ndarray:
        """The weights of a binomial filter, which keeps the waves of the band and drops those well beyond it."""
        high = np.polynomial.polynomial.polypow([-0.25, 0.5, -0.25], _STEEPNESS)
        weights = (np.arange(self.points) == self.points // 2) - np.pad(high, self.points // 2 - _STEEPNESS)
        return np.broadcast_to(weights, self.shifts.shape)


def _steps(points: int, shift: float) -> np.ndarray:
    """The shifts for a band of 1."""
    return (np.arange(points) - points // 2 + shift) * np.pi / _OVERSAMPLING


@functools.cache
def _least_squares(points: int, shift: float) -> np.ndarray:
    """Slow waves count for more, since they hold most of any loss that can be corrected."""
    frequency = np.linspace(0, 1, _FREQUENCIES)
    angles, counts = np.outer(frequency, _steps(points, shift)), np.tile(np.exp(-4 * frequency**2), 2)
    rows = np.vstack([np.vstack([np.cos(angles), np.sin(angles)]) * counts[:, None], _RIDGE * np.eye(points)])
    return np.linalg.pinv(rows)[:, : len(counts)] * counts
