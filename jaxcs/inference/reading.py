"""Mesor, amplitude and peak as they are read from any curve, over the cycle that starts at time 0.

Their gradients come by autodiff. At a peak or a trough the curve is level, so its height changes only as the curve
does there (Danskin's theorem), and the peak's time follows from the implicit function theorem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.inference.features import TURN, Feature, Rivals, Shape
from jaxcs.model.kernel_curve import KernelCurve
from jaxcs.model.waves import Waves
from jaxcs.support.arrays import as_numpy_typed

_NODES, _CLIMBS, _RIVALS = 64, 14, 3
_FIRST_STRIDE = 1 / 24  # of the period


class Cycle(NamedTuple):
    """Times across one cycle, with weights that give a mean."""

    times: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, curve: KernelCurve, dtype: jax.typing.DTypeLike) -> "Cycle":
        """The trapezoid rule suits a periodic curve. Any other takes Gauss's, and the two ends."""
        if curve.periodic:
            shares, weights = np.arange(2 * _NODES) / (2 * _NODES), np.full(2 * _NODES, 0.5 / _NODES)
        else:
            nodes, weights = np.polynomial.legendre.leggauss(_NODES)
            shares, weights = np.r_[0, (nodes + 1) / 2, 1], np.pad(weights / 2, 1)
        return cls((shares * curve.period).astype(dtype), weights.astype(dtype))

    def to_cosinor(self, waves: Waves, period: float) -> np.ndarray:
        """The matrix that takes a curve's values at these times to its mean and its own waves."""
        return np.vstack([self.weights, 2 * self.weights * waves.basis(self.times * (TURN / period)).T])


class Reading(NamedTuple):
    shape: Shape  # the peak is NaN if the curve has none near its highest point
    rivals: Rivals


def read(curve: KernelCurve, parameters: jax.Array) -> Reading:
    cycle = Cycle.of(curve, parameters.dtype)
    times, signs = jnp.asarray(cycle.times), jnp.array([1, -1], parameters.dtype)
    values, gradients = curve.linearised(parameters, times)
    on_grid = times[jnp.stack([values.argmax(), values.argmin()])]
    turning = jax.vmap(lambda *given: _climbed(curve, parameters, *given))(on_grid, signs)
    # Without a period, the highest point of the cycle may be one of its ends.
    ends = turning if curve.periodic else jnp.where((turning >= 0) & (turning <= curve.period), turning, on_grid)
    heights, of_heights = curve.linearised(parameters, jnp.append(ends, turning[0]))

    slope = jax.grad(curve.value, argnums=1)
    of_slope, bend = jax.jacfwd(slope, argnums=(0, 1))(parameters, turning[0])
    is_peak = jnp.abs(slope(parameters, turning[0])) < -bend * 1e-3 * curve.period
    angle = jnp.where(is_peak, turning[0] * (TURN / curve.period), jnp.nan)
    shape = Shape(
        mesor=_feature(values @ cycle.weights, gradients @ cycle.weights),
        amplitude=_feature((heights[0] - heights[1]) / 2, (of_heights[:, 0] - of_heights[:, 1]) / 2),
        peak=_feature(angle, -of_slope / bend * (TURN / curve.period) + 0 * angle),
    )
    is_top = (values >= jnp.roll(values, 1)) & (values >= jnp.roll(values, -1))
    is_top = is_top if curve.periodic else is_top.at[jnp.array([0, -1])].set(False)
    apart = times * (TURN / curve.period) - angle
    apart = (apart + np.pi) % TURN - np.pi if curve.periodic else apart
    tops, places = jax.lax.top_k(jnp.where(is_top & (jnp.abs(apart) > TURN / 32), values, -jnp.inf), _RIVALS)
    rivals = Rivals(as_numpy_typed(apart[places]), _feature(heights[2] - tops, of_heights[:, 2] - gradients.T[places]))
    return Reading(shape, rivals)


def _feature(value: jax.Array, gradient: jax.Array) -> Feature:
    return Feature(as_numpy_typed(value), as_numpy_typed(gradient))


def _climbed(curve: KernelCurve, parameters: jax.Array, time: jax.Array, sign: jax.Array) -> jax.Array:
    """Newton's method for the nearest maximum of sign × curve, within a trust region."""

    def at(time: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        both = jax.value_and_grad(lambda time: sign * curve.value(parameters, time))
        (height, slope), (_, bend) = jax.jvp(both, (time,), (jnp.ones_like(time),))
        return height, slope, bend

    def advance(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        time, step, stride, best = state
        height, slope, bend = at(time + step)
        higher = height >= best - 16 * jnp.finfo(time.dtype).eps * jnp.abs(height)
        stride = jnp.where(higher, stride, jnp.abs(step) / 4)
        onwards = jnp.clip(jnp.where(bend < 0, -slope / bend, jnp.sign(slope) * stride), -stride, stride)
        step, time = jnp.where(higher, onwards, step / 4), jnp.where(higher, time + step, time)
        return time, step, stride, jnp.where(higher, height, best)

    first = (time, 0 * time, 0 * time + _FIRST_STRIDE * curve.period, 0 * time - jnp.inf)
    return jax.lax.fori_loop(0, _CLIMBS, advance, first)[0]
