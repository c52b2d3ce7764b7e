"""The stencil for several periods.

The loss is periodic in each period's angle, so it is a function on a torus. A shift of time moves all the angles, so
exp(i Σ k_a x_a) has the frequency Σ k_a ω_a, and takes the gain of that frequency. The stencil is an even grid on the
torus, with the weights of ``shifts.py`` along every axis. Its points are sets of angles, and need be no single time.

Squared loss takes 5 points for each wave, and other losses take 13 or more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxcs.model.waves import Waves
from jaxcs.stencil.shifts import Stencil, even_angles
from jaxcs.support.arrays import staged
from jaxcs.support.limits import MAX_HARMONICS


@dataclass(frozen=True)
class Torus:
    """A period that divides a longer one shares its axis."""

    waves: Waves
    bases: tuple[float, ...]  # the period of each axis
    multiples: np.ndarray  # periods × axes: how often each period goes round on its axis, and 0 on the others

    @classmethod
    def of(cls, periods: tuple[float, ...], waves: Waves) -> "Torus":
        bases, multiples = list[float](), np.zeros((len(periods), len(periods)), int)
        for at in np.argsort(periods)[::-1]:
            ratios = np.array([*bases, periods[at]]) / periods[at]
            axis = int(((np.abs(ratios - ratios.round()) < 1e-12) & (ratios <= MAX_HARMONICS)).argmax())
            bases += [periods[at]] * (axis == len(bases))
            multiples[at, axis] = round(ratios[axis])
        return cls(waves, tuple(bases), multiples[:, : len(bases)])

    def shape(self, points: int) -> list[int]:
        """The grid that gives the fastest wave on each axis as many multiples as ``points`` give a single wave."""
        return [2 * (points // 2) * int(top) * self.waves.harmonics + 1 for top in self.multiples.max(axis=0)]

    def size(self, points: int) -> int:
        return math.prod(self.shape(points))

    def stencil(self, gains_at: Callable[[np.ndarray], np.ndarray], points: int, shift: float) -> Stencil:
        """Along each axis, the first point is ``shift`` steps on."""
        shape = self.shape(points)
        multiples = np.stack(np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij"), axis=-1)
        gains, size = gains_at((multiples @ (2 * np.pi / np.array(self.bases))).ravel()), math.prod(shape)
        moved = gains.reshape(-1, *shape) * np.exp(-2j * np.pi * shift * (multiples / shape).sum(axis=-1))
        weights = np.fft.fftn(moved, axes=range(1, moved.ndim)).real.reshape(gains.shape) / size
        angles = np.stack(np.meshgrid(*(even_angles(size, shift) for size in shape), indexing="ij"), axis=-1)
        turns = self.waves.basis(angles @ self.multiples.T).reshape(size, -1)
        return Stencil(staged(turns), staged(weights.T), None)
