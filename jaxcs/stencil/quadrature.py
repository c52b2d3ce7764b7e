"""Shifts with positive weights, over which a likelihood is integrated: ∫ f(time - ξ) p(ξ) dξ ≈ Σ_q w_q f(time + s_q).

It is the trapezoid rule, which converges fastest for a smooth integrand that is narrow. The density p comes from the
offset's characteristic function, so every kind of offset has one. To be smooth and positive, it is blurred by a normal
kernel, and first narrowed so that its mean and variance stay (Silverman 1986). That leaves a normal offset as it is.

The points span 16 SDs of the offset, or one period if that is less, and their weights fade beyond 6.5 SDs. The kernel
has a quarter of the offset's SD or, for an offset that was measured in some people, follows Silverman's rule of thumb.
``Integrated`` in ``solver/objectives.py`` takes the sum. ``fit`` checks the points against a second set, and ``solve``
checks the odd ones against the even.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxcs.offsets import Normal, Offset
from jaxcs.offsets.base import Narrowed
from jaxcs.stencil.shifts import even_angles, stencil_weights
from jaxcs.support.arrays import Array, Number, is_traced, namespace

FEWEST_POINTS = 65
_WIDTH, _TAPER = 16, 6.5  # in SDs of the offset. The width is one period, if that is less.
_LEAST_KERNEL = 0.25  # its SD over the offset's, which the fewest points still resolve
_LEAST_WEIGHT = 1e-12  # beside the largest. Smaller ones are rounding.


class Quadrature(NamedTuple):
    shifts: Array
    weights: Array
    mean_offset: Number

    @classmethod
    def of(
        cls, offset: Offset, points: int, period: Number | None, shift: float = 0.0, perturbed: Offset | None = None
    ) -> "Quadrature":
        """The first point is ``shift`` steps on. A ``perturbed`` copy has its weights on the offset's own shifts."""
        (mean, sd, _), xp = offset.moments(), namespace(offset, period)
        if not is_traced(sd) and np.isnan(sd):
            raise ValueError(f"{offset!r} implies a negative variance, so nothing can be integrated over it.")
        width = _WIDTH * sd if period is None else xp.minimum(_WIDTH * sd, period)
        frequency = 2 * np.pi * np.arange(points // 2 + 1) / xp.where(width > 0, width, 1.0)
        # For a distribution that is known from some people, Silverman's rule of thumb.
        kernel = max(_LEAST_KERNEL, 1 / np.hypot(1, (offset.error_df + 1) ** 0.2 / 1.06))
        own = perturbed or offset
        blur = xp.exp(-((kernel * own.moments().sd * frequency) ** 2) / 2 - 1j * frequency * mean)
        characteristic = Narrowed(own, np.sqrt(1 - kernel**2)).characteristic(frequency) * blur
        angles = even_angles(points, shift - points // 2)
        weights = stencil_weights(xp.conj(characteristic), angles)
        weights = xp.where(width > 0, xp.maximum(weights, _LEAST_WEIGHT * weights.max()), 1.0)
        spread = angles * width / (2 * np.pi)
        # The rule converges slowly unless the integrand has faded by its ends, and a long tail has not.
        weights = weights * xp.exp(-((spread / (_TAPER * xp.where(sd > 0, sd, 1.0))) ** 16))
        return cls(spread - mean, weights / weights.sum(), mean)

    @classmethod
    def of_normals(cls, each: Offset, points: int, shift: float = 0.0, perturbed: Offset | None = None) -> "Quadrature":
        """The rule of a standard normal, stretched to each sample's own offset. Its shifts are samples × points."""
        (mean, sd, _), (standard, weights, _) = each.moments(), cls.of(Normal(0.0, 1.0), points, None, shift)
        shifts = sd * standard - mean
        if perturbed is not None:  # by the ratio of the two densities
            moved, wider, _ = perturbed.moments()
            logs = (standard**2 - ((shifts + moved) / wider) ** 2) / 2
            weights = weights * np.exp(logs - np.max(logs, axis=1, keepdims=True))
        return cls(shifts, weights / weights.sum(axis=-1, keepdims=True), namespace(mean).mean(mean))

    def of_sample(self, sample: jax.Array) -> "Quadrature":
        return self._replace(shifts=self.shifts[sample]) if self.shifts.ndim > 1 else self

    @property
    def depth(self) -> int:
        """It takes no derivative in time, so none is checked for jumps."""
        return 0
