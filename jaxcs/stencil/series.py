"""Theorem 1 of Gorczyca, McDonald and Sefas (arXiv 2401.01998), and the ways to evaluate it.

With x = x* + ξ, κ(t) = 1 / E exp(tξ) and c_m = κ^(m)(0) / m!, the sum

    Σ_m c_m ∂^m loss(θ, x, y) / ∂x^m

has the expectation of loss(θ, x*, y). It commutes with ∇θ, so its gradient is the corrected score.

- Without a period, and up to order 2 with one, an ``Expansion`` takes the derivatives themselves. It uses repeated
  ``jax.grad`` up to order 4, and Taylor mode beyond. Taylor mode has no rule for ``lgamma``, for non-integer powers or
  for custom derivatives such as that of ``softplus``. For those, order 5 goes back to ``jax.grad``, and a higher order
  is refused.
- Otherwise a ``CycleSum`` takes a stencil of 129 points, or up to 4,097 for a loss that is seen to hold quicker waves.
"""

import math
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.offsets import Offset
from jaxcs.offsets.base import checked_offset, mean_of
from jaxcs.stencil.gains import Filter, last_within, rounding_limit
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.shifts import even_angles, stencil_weights
from jaxcs.support.arrays import Array, Number, is_traced, namespace, own_rules
from jaxcs.support.derivatives import Scalar, derivatives
from jaxcs.support.limits import checked_order, number_between
from jaxcs.support.messages import warn

_CYCLE_SIZES = (129, 257, 513, 1025, 2049, 4097)
_PROBES = 2 * np.pi * np.sqrt([0.2, 0.6])  # angles that lie on no stencil
# A finite order stops where its gain passes the rounding limit. A sharp loss needs later stops, at these powers of it.
_STOPS = (1.0, 1.3, 1.6, 1.9)


class Expansion(NamedTuple):
    """The series as Theorem 1 writes it, about ``x - centre``."""

    centre: Number
    weights: Array  # by term, and then by sample if each has its own

    def of_sample(self, sample: jax.Array) -> "Expansion":
        return self._replace(weights=self.weights[:, sample]) if self.weights.ndim > 1 else self

    def terms(self, loss_at: Scalar, x: jax.Array) -> jax.Array:
        """Theorem 1: c_m ∂^m loss / ∂x^m for m = 0..order."""
        return derivatives(loss_at, x - self.centre, order=len(self.weights) - 1) * self.weights

    @property
    def mean_offset(self) -> Number:
        return self.centre - self.weights[1:2].sum()

    @property
    def depth(self) -> int:
        """How many derivatives of the loss in x are checked for jumps."""
        return min(len(self.weights) - 1, 3)


class CycleSum(NamedTuple):
    """The same series for a periodic loss, as weights on points of the cycle. Any order costs the same."""

    centre: Number
    weights: Array  # stops × terms × points; or stops × 1 × samples × points, if each has its own
    edge: Array  # stops × 8 × points: measures what the last multiples before each stop still add
    period: Number
    depth: int = 2  # as an Expansion's. The whole series needs only a Hessian, and so a slope that does not jump.

    def of_sample(self, sample: jax.Array | int) -> "CycleSum":
        return self._replace(weights=self.weights[:, :, sample]) if self.weights.ndim > 3 else self

    def terms(self, loss_at: Scalar, x: jax.Array) -> jax.Array:
        """NaN where the loss lacks the period, or is too sharp for the points."""
        values = self._values(loss_at, x)
        trusted = self._relative_errors(values) <= 1
        terms = (self.weights * (values[: len(self._angles)] - values[0])[None, None]).sum(axis=-1)
        return terms[trusted.argmax()].at[0].add(values[0]) * nan_unless(trusted.any())

    def relative_error(self, loss_at: Scalar, x: jax.Array) -> jax.Array:
        """The error of the terms, as a share of what is allowed."""
        return self._relative_errors(self._values(loss_at, x)).min()

    def summed(self) -> "CycleSum":
        """Merge the terms into one, so that every order has one shape and shares a kernel."""
        return self._replace(weights=self.weights.sum(axis=1, keepdims=True))

    @property
    def mean_offset(self) -> Number:
        """The circular one: by how much the sum turns a wave of the base frequency."""
        gain = self.of_sample(0).weights[0].sum(axis=0) @ np.exp(1j * self._angles)
        return self.centre - jnp.angle(gain) * self.period / (2 * np.pi)

    @property
    def _angles(self) -> np.ndarray:
        return even_angles(self.weights.shape[-1])

    def _values(self, loss_at: Scalar, x: jax.Array) -> jax.Array:
        """At the points, at the probes, and a whole period on."""
        turns = np.concatenate([self._angles, _PROBES, [2 * np.pi]]) / (2 * np.pi)
        return jax.vmap(loss_at)(x - self.centre + self.period * turns)

    def _relative_errors(self, values: jax.Array) -> jax.Array:
        values, precision = jax.lax.stop_gradient(values), jnp.finfo(values.dtype)
        on_points, on_probes, again = jnp.split(values - values[0], [len(self._angles), len(values) - 1])
        error = jnp.abs(again[0]) + jnp.abs(jnp.matmul(self.edge, on_points, precision="highest")).max(axis=-1)
        allowed = jnp.maximum(precision.eps ** (1 / 3) * jnp.abs(values).max(), precision.tiny)
        return jnp.maximum(error / allowed, self._aliasing(on_points, on_probes, allowed))

    def _aliasing(self, on_points: jax.Array, on_probes: jax.Array, rounding: jax.Array) -> jax.Array:
        """A wave that is too quick for the points passes for a slower one, and so misses the values between them.

        A sharp loss misses them too, but shows in the last multiples, where the edge judges it.
        """
        multiples = np.arange(len(self._angles) // 2 + 1)
        last = multiples[-4:, None] == multiples
        rows = stencil_weights(np.vstack([np.exp(1j * np.outer(_PROBES, multiples)), last, 1j * last]), self._angles)
        between, tail = jnp.split(jnp.matmul(rows, on_points, precision="highest"), [len(_PROBES)])
        allowed = rounding + 0.01 * jnp.abs(on_points).max() + 20 * jnp.abs(tail).max()
        return jnp.abs(between - on_probes).max() / allowed


class Differences(NamedTuple):
    """What a sum leaves out, as weights on shifts of time. It is rough, but compiles at once at any order."""

    shifts: Array
    weights: Array

    def of_sample(self, sample: jax.Array) -> "Differences":
        return self

    def terms(self, loss_at: Scalar, x: jax.Array) -> jax.Array:
        return (jax.vmap(loss_at)(x + self.shifts) * self.weights).sum(keepdims=True)


Correction: TypeAlias = Expansion | CycleSum | Quadrature


@jax.jit
def nan_unless(trusted: jax.Array) -> jax.Array:
    """1 or NaN. Under jit, so that jax_debug_nans sees only a NaN that is returned."""
    return jnp.where(trusted, 1.0, jnp.nan)


class Series(NamedTuple):
    """Which sum to take: the arguments that ``corrected_loss`` and ``solve`` share."""

    offset: Offset | None
    order: int | None
    center: bool = False
    period: Number | None = None
    max_gain: float | None = None
    points: int = _CYCLE_SIZES[0]
    each: Offset | None = None  # with a row for each sample. ``offset`` is then a typical one, for what is left out.

    def resolving(self, top: int) -> "Series":
        """The same sum, on enough points for a loss that holds multiples of the base frequency up to ``top``."""
        wanted = 0 if 2 * top + 9 <= _CYCLE_SIZES[0] else 4 * top
        return self._replace(points=next((size for size in _CYCLE_SIZES if size >= wanted), _CYCLE_SIZES[-1]))

    def correction(self) -> Expansion | CycleSum:
        """The offset as plain arrays, so that another offset of any kind compiles nothing."""
        if self.period is not None and not is_traced(self.period):
            number_between("period", self.period, 0)
        order = None if self.order is None else checked_order(self.order)
        if checked_offset(self.offset, self.period) is None:
            return Expansion(0.0, np.ones(1))
        if order is not None and (order <= 2 or self.period is None):
            return self._expansion(order)
        return self._cycle_sum()

    def for_orders(self, orders: list[int | None]) -> list[Correction]:
        """The sums at these orders, in one shape, so that they share a kernel."""
        if self.period is not None or None in orders:
            return [self._replace(order=order)._cycle_sum().summed() for order in orders]
        centre, weights = self._expansion(max(order or 0 for order in orders))
        return [Expansion(centre, (weights.T * (np.arange(len(weights)) <= (order or 0))).T) for order in orders]

    def _expansion(self, order: int) -> Expansion:
        centre, offset = self._centred()
        xp, series = namespace(offset, self.each), (self.each or offset).kappa_series(order)
        weights = xp.array(xp.broadcast_arrays(*series), float)
        return Expansion(centre, weights[..., 0] if weights.ndim > 1 else weights)

    def next_terms(self) -> Differences | None:
        """The two terms that follow the last one, if any do. They go in pairs, since odd ones may vanish."""
        assert self.order is not None
        centre, offset = self._centred()
        orders = np.array([self.order + 1, self.order + 2])
        weights = np.array(offset.kappa_series(self.order + 2)[-2:], float)
        if not weights.any():
            return None
        # The shortest step at which rounding costs these terms no more than 1e-4 of the loss.
        step = 2 * (np.abs(weights) * 1e4 * jnp.finfo(jnp.result_type(float)).eps) ** (1 / orders)
        width = math.ceil(orders[-1] / 2)
        stencil = np.zeros(2 * width + 1)
        for order, weight in zip(orders, weights, strict=True):
            central = np.polynomial.polynomial.polypow([-1.0, 1.0], order)
            central = np.convolve(central, [0.5, 0.5]) if order % 2 else central
            stencil += weight / step.max() ** order * np.pad(central, width - len(central) // 2)
        return Differences(step.max() * np.arange(-width, width + 1) - centre, stencil)

    def past_the_cap(self) -> Differences | None:
        """The multiples that the whole series drops, each with the cap for its gain."""
        (centre, _), whole, angles = self._centred(), self._filter(), even_angles(self.points)
        kept, every = (one.term_gains(self.points // 2)[0] for one in (whole, replace(whole, past_cap=self.points)))
        if not (every - kept).any():
            return None
        return Differences(angles * whole.period / (2 * np.pi) - centre, stencil_weights(every - kept, angles))

    def _centred(self) -> tuple[Number, Offset]:
        assert self.offset is not None
        return (mean_of(self.offset), self.offset.zero_mean()) if self.center else (0.0, self.offset)

    def _filter(self) -> Filter:
        if self.period is None:
            raise ValueError("The whole series (order=None) needs period=. Without one, give a finite order.")
        period = self.period if is_traced(self.period) else float(self.period)
        return Filter(self._centred()[1], self.order, period, self.max_gain)

    def _cycle_sum(self) -> CycleSum:
        series = replace(self._filter(), offset=self.each) if self.each else self._filter()
        with own_rules():
            gains, edge = _cycle_gains(series, self.points // 2)
            edge = namespace(edge).concatenate([edge, 1j * edge], axis=1)
            weights, edge = (stencil_weights(waves, even_angles(self.points)) for waves in (gains, edge))
        return CycleSum(self._centred()[0], weights, edge, series.period, 1 if self.order is None else 2)


def _cycle_gains(series: Filter, top: int) -> tuple[Array, Array]:
    """For each stop: gains by term, and a row for each of the last four multiples that picks it out at its gain."""
    gains, multiples = series.term_gains(top), np.arange(top + 1)
    xp, size = namespace(gains), abs(gains.sum(axis=0)).reshape(-1, top + 1).max(axis=0)
    if by_sample := gains.ndim > 2:
        gains = gains.sum(axis=0, keepdims=True)
    if series.order is None:
        if not is_traced(gains) and (reach := series.reach(2).min()) < 2:
            series.check_rhythm_survives()
            warn(
                f"The gain passes its cap of {series.cap:.3g} at {reach + 1} times the base frequency, so the whole "
                "series corrects the loss only in part. Raise max_gain."
            )
        stops = np.full((len(_STOPS), 1, 1), top)
    else:
        limit = rounding_limit(jnp.result_type(float))
        stops = xp.stack([last_within(size, limit**power) for power in _STOPS])[:, None, None]
    picked = xp.maximum(stops - np.arange(4)[:, None], 1) == multiples
    # Multiples that the whole series drops only matter by aliasing, which is far smaller than they are.
    kept = (stops[..., None] if by_sample else stops) >= multiples
    return xp.where(kept, gains, 0.0), xp.where(picked, xp.maximum(size, 0.01), 0.0)


GROWING_TERMS = (
    "The terms of the series grow with the order, so the theorem's assumption that it converges fails here. "
    "Use the whole series (order=None), whose gain is capped, or a low order."
)


def terms_grow(sizes: np.ndarray) -> bool:
    """Whether the last terms outgrow those before. They go in pairs, since odd ones may vanish."""
    return len(sizes) > 4 and bool(sizes[-2:].max() > max(sizes[-4:-2].max(), 1e-3 * sizes[0]))


def term_sizes(estimates: np.ndarray) -> np.ndarray:
    """How far each order moves the estimates, which are orders × genes × parameters. Warns if that grows."""
    sizes = np.linalg.norm(np.diff(estimates, axis=0, prepend=0.0), axis=-1)
    if (fitted := np.isfinite(sizes[0]) & (sizes[0] > 0)).any():
        # A series that breaks the fit has grown too.
        typical = np.median(np.nan_to_num(sizes[:, fitted] / sizes[0, fitted], nan=1e9), axis=1)
        if terms_grow(typical) or typical[-1] > 1e8:
            warn(GROWING_TERMS)
    return sizes
