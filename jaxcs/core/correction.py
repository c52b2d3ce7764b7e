"""Theorem 1 of Gorczyca, McDonald and Sefas (arXiv 2401.01998), for any loss.

With x = x* + ξ, κ(t) = 1 / E exp(tξ) and c_m = κ^(m)(0) / m!, the sum

    Σ_m c_m ∂^m loss(θ, x, y) / ∂x^m

has the expectation of loss(θ, x*, y). It commutes with ∇θ, so its gradient is the corrected score.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core import cycle
from jaxcs.core.assumptions import check_assumptions
from jaxcs.core.gains import Filter, last_within, rounding_limit
from jaxcs.offsets import Normal, Offset
from jaxcs.offsets.base import checked_offset, mean_of
from jaxcs.support.arrays import Array, Number, is_traced, namespace
from jaxcs.support.derivatives import Scalar, derivatives
from jaxcs.support.limits import checked_order, number_between
from jaxcs.support.messages import warn

SampleLoss = Callable[..., Any]

_CYCLE_ANGLES = cycle.even_angles(129)
_TOP_MULTIPLE = len(_CYCLE_ANGLES) // 2


class Expansion(NamedTuple):
    """The series as Theorem 1 writes it, about ``x - centre``."""

    centre: Number
    weights: Array

    def terms(self, loss_at: Scalar, x: jax.Array) -> jax.Array:
        """Theorem 1: c_m ∂^m loss / ∂x^m for m = 0..order."""
        return derivatives(loss_at, x - self.centre, order=len(self.weights) - 1) * self.weights


class CycleSum(NamedTuple):
    """The same series for a periodic loss, as weights on points of the cycle. Any order costs the same."""

    centre: Number
    weights: Array  # terms × points
    edge: Array  # measures what the highest multiples that the points resolve still add
    period: Number

    def terms(self, loss_at: Scalar, x: jax.Array) -> jax.Array:
        """NaN where the loss lacks the period, or is too sharp for the points."""
        turns = np.append(_CYCLE_ANGLES / (2 * np.pi), 1.0)
        values = jax.vmap(loss_at)(x - self.centre + self.period * turns)
        changes = values[:-1] - values[0]
        terms = (self.weights * changes).sum(axis=1).at[0].add(values[0])
        doubt = jnp.abs(values[-1] - values[0]) + jnp.abs((self.edge * changes).sum(axis=1)).max()
        trusted = doubt <= jnp.finfo(values.dtype).eps ** (1 / 3) * jnp.abs(values).max()
        return terms * jnp.where(trusted, 1.0, jnp.nan)


Correction = Expansion | CycleSum


def plan_correction(
    offset: Offset | None, order: int | None, center: bool, period: Number | None, max_gain: float | None
) -> Correction:
    """The offset as plain arrays, so that another offset of any kind compiles nothing."""
    if period is not None and not is_traced(period):
        period = number_between("period", period, 0)
    if order is not None:
        order = checked_order(order)
    offset = checked_offset(offset)
    if offset is None:
        return Expansion(0.0, np.ones(1))
    centre: Number = 0.0
    if center:
        centre, offset = mean_of(offset), offset.zero_mean()
    if order is not None and (order <= 2 or period is None):
        series = offset.kappa_series(order)
        return Expansion(centre, namespace(series).array(series))
    if period is None:
        raise ValueError("The whole series (order=None) needs period=. Without one, give a finite order.")
    gains, edge = _cycle_gains(Filter(offset, order, period, max_gain))
    weights = cycle.cycle_weights(gains, _CYCLE_ANGLES)
    edge = cycle.cycle_weights(namespace(edge).concatenate([edge, 1j * edge]), _CYCLE_ANGLES)
    return CycleSum(centre, weights, edge, period)


def _cycle_gains(series: Filter) -> tuple[Array, Array]:
    """Gains by term, and a row for each of the last four multiples that picks it out at its gain."""
    gains = series.term_gains(_TOP_MULTIPLE)
    xp = namespace(gains)
    last: int | Array = _TOP_MULTIPLE
    if series.order is not None:
        last = last_within(abs(gains.sum(axis=0)), rounding_limit(jnp.result_type(float)))
        gains = xp.where(np.arange(_TOP_MULTIPLE + 1) <= last, gains, 0.0)
    elif not is_traced(gains) and (reach := series.reach(2)) < 2:
        series.check_rhythm_survives()
        warn(
            f"The gain passes its cap of {series.cap:.3g} at {reach + 1} times the base frequency, so the whole "
            "series corrects the loss only in part. Raise max_gain."
        )
    picked = np.arange(_TOP_MULTIPLE + 1) == xp.maximum(last - np.arange(4), 1)[:, None]
    # Multiples that the whole series drops only matter by aliasing, which is far smaller than they are.
    return gains, picked * xp.maximum(abs(gains.sum(axis=0)), 0.01)


def loss_terms(loss: SampleLoss, correction: Correction, theta: Any, x: Any, y: Any, *args: Any) -> jax.Array:
    return correction.terms(lambda time: loss(theta, time, y, *args), jnp.asarray(x, dtype=float))


def _checked_terms(loss: SampleLoss, correction: Correction, period: Any) -> SampleLoss:
    depth = expansion_depth(correction)

    def terms(theta: Any, x: Any, y: Any, *args: Any) -> jax.Array:
        check_assumptions(loss, depth, period, theta, x, y, args)
        return loss_terms(loss, correction, theta, x, y, *args)

    return terms


def expansion_depth(correction: Correction) -> int:
    """How many derivatives of the loss in x must be free of jumps."""
    if isinstance(correction, CycleSum):
        return 2
    return min(len(correction.weights) - 1, 3)


def corrected_loss(
    loss: SampleLoss,
    offset: Offset | None,
    order: int | None = 2,
    *,
    center: bool = False,
    period: float | None = None,
    max_gain: float | None = None,
) -> SampleLoss:
    """A loss on recorded time whose expectation is that of ``loss`` on internal time.

    Args:
        loss: ``loss(theta, x, y, *args)``, a scalar for one sample. ``theta`` is any pytree.
        offset: The distribution of ``x - internal time``. None leaves the loss as it is.
        order: Sum terms 0..order. None is the whole series, and needs ``period``.
        center: Expand about the mean offset, which converges much faster when the mean is large.
        period: The loss's period in x. With it, any order costs the same.
        max_gain: Where the whole series stops; 20 by default, and less for an Empirical of few people.

    >>> loss = lambda theta, x, y: (y - theta * x) ** 2
    >>> float(corrected_loss(loss, Normal(0.0, 1.0))(2.0, 3.0, 1.0))  # 25 - θ² var(ξ)
    21.0
    """
    terms = _checked_terms(loss, plan_correction(offset, order, center, period, max_gain), period)

    @functools.wraps(loss, updated=())
    def corrected(theta: Any, x: Any, y: Any, *args: Any) -> jax.Array:
        return terms(theta, x, y, *args).sum()

    return corrected


def corrected_score(
    loss: SampleLoss,
    offset: Offset | None,
    order: int | None = 2,
    *,
    center: bool = False,
    period: float | None = None,
    max_gain: float | None = None,
) -> SampleLoss:
    """The gradient in theta of ``corrected_loss``, with the same arguments."""
    return jax.grad(corrected_loss(loss, offset, order, center=center, period=period, max_gain=max_gain))


def series_terms(
    loss: SampleLoss, offset: Offset | None, order: int, *, center: bool = False, period: float | None = None
) -> SampleLoss:
    """The corrected score's terms: a pytree like theta, each leaf with a first axis for m = 0..order."""
    if order is None:
        raise ValueError("series_terms lists terms 0..order, so it needs a finite order.")
    correction = plan_correction(offset or Normal(0.0, 0.0), order, center, period, None)
    return jax.jacfwd(_checked_terms(loss, correction, period))
