"""A baseline for each person: how much they differ, and the loss with each at its best.

A person's loss is the least, over their baseline b, of Σ loss(y, eta + b) + penalty b² / 2. For squared
loss that is a random intercept, and the penalty is the noise's variance over the baselines'.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply
from jaxcs.core.minimisers import Totals
from jaxcs.core.people import People
from jaxcs.engine.arrays import Design
from jaxcs.engine.kernel_loss import Slopes
from jaxcs.engine.regression import Regression, WithBaselines

_MOST_STEPS = 80
# The fit within people overrules the pooled one if they part by over three standard errors.
_CLEAR_CONFLICT = 3.0**2


def variance_ratio(fit: Regression, residuals: jax.Array, sums: jax.Array) -> jax.Array:
    """The baselines' variance over the noise's, by moments. docs/formulas.md gives the formula.

    ``residuals`` are those of the pooled regression, and ``sums`` each person's sum of weight × basis × residual.
    """
    assert fit.grams is not None
    totals, pooled_gram, sizes = fit.grams[0], fit.grams.sum(axis=-1), fit.grams[0, 0]
    people, inverse_sizes = (sizes > 0).sum(), jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1.0), 0.0)
    most = jnp.finfo(sizes.dtype).eps ** -0.4 / sizes.max()  # keeps what is constant within people identified
    free = WithBaselines.of(fit.grams, most)
    change = apply(free.inverse, (sums - free.shrinkage * totals * sums[0]).sum(axis=-1))
    between_gram = (totals * inverse_sizes) @ totals.T
    identified = free.inverse @ (pooled_gram - between_gram)  # projects on what varies within people

    pooled = residuals**2 @ fit.weights
    between = (sums[0] - apply(change, totals)) ** 2 @ inverse_sizes
    df = fit.n - people - jnp.trace(identified)
    # Few degrees of freedom may give far too small a variance, so it is its inverse that is unbiased.
    noise = (pooled + change @ apply(pooled_gram, change) - between) / jnp.maximum(df - 2, df / 4)
    noise = jnp.maximum(noise, jnp.finfo(noise.dtype).eps * pooled / fit.n)

    room = sizes.sum() - (totals * apply(fit.inverse, totals)).sum()
    about_pooled = (pooled / noise - (fit.n - len(totals))) / jnp.maximum(room, 1e-3 * sizes.sum())
    # Baselines that go with the time of day pass for a rhythm in the pooled fit, but not in that within people.
    by_chance = people + _CLEAR_CONFLICT * jnp.trace(identified @ free.inverse @ between_gram)
    about_within = (between / noise - by_chance) / sizes.sum()
    ratio = jnp.clip(jnp.maximum(about_pooled, about_within), 0.0, most)
    return jnp.where((df > 0.5) & (pooled > 0), ratio, 0.0)


def shifted_basis(design: Design, shift: jax.Array) -> jax.Array:
    """The basis when every time whose offset is unknown moves on. ``shift`` is that angle's sin and cos terms."""
    return jnp.where(design.unknown, turned(design.uncorrected, shift), design.uncorrected)


def turned(rows: jax.Array, shift: jax.Array) -> jax.Array:
    """Rows of the basis, or sums of them, at a later angle."""
    sines, cosines = slice(1, 1 + len(shift), 2), slice(2, 1 + len(shift), 2)
    sin, cos = shift[::2, None], shift[1::2, None]
    moved = rows.at[sines].set(rows[sines] * cos + rows[cosines] * sin)
    return moved.at[cosines].set(rows[cosines] * cos - rows[sines] * sin)


class _Bracket(NamedTuple):
    values: jax.Array
    low: jax.Array
    high: jax.Array
    step: jax.Array
    steps: jax.Array


class Baselines(NamedTuple):
    people: People
    penalty: jax.Array
    start: jax.Array  # by person
    eta: jax.Array  # of the uncorrected fit, with those baselines
    unit: jax.Array  # the scale of eta

    def profile(self, slopes_at: Callable[[jax.Array], Slopes], eta: jax.Array) -> "Profile":
        """Newton's method for all people at once. Where it strays or stalls, bisection takes over."""
        tolerance = jnp.finfo(eta.dtype).eps ** (1 / 3) * self.unit

        def at(values: jax.Array) -> Profile:
            return Profile(slopes_at(eta + self.people.spread(values)), self, values)

        def advance(state: _Bracket) -> _Bracket:
            slope, curvature = at(state.values).in_baselines()
            low, high = jnp.where(slope < 0, state.values, state.low), jnp.where(slope > 0, state.values, state.high)
            longest = jnp.maximum(2 * self.unit, 2 * jnp.abs(state.step))
            step = jnp.clip(-slope / jnp.maximum(curvature, self.penalty), -longest, longest)
            astray = (state.values + step <= low) | (state.values + step >= high)
            bisect = (astray | (jnp.abs(step) > jnp.abs(state.step) / 2)) & (jnp.abs(step) > tolerance)
            step = jnp.where(bisect & jnp.isfinite(high - low), (low + high) / 2 - state.values, step)
            return _Bracket(state.values + step, low, high, step, state.steps + 1)

        def going(state: _Bracket) -> jax.Array:
            return (jnp.abs(state.step).max() > tolerance) & (state.steps < _MOST_STEPS)

        far = jnp.full_like(self.start, jnp.inf)
        start = _Bracket(self.start, -far, far, jnp.full_like(far, self.unit), jnp.int32(0))
        return at(jax.lax.while_loop(going, advance, start).values)


class Profile(NamedTuple):
    """The loss with each baseline at its best. In the methods, ``basis`` is the gradient of eta in theta."""

    slopes: Slopes
    baselines: Baselines | None = None
    values: jax.Array | float = 0.0  # of the baselines

    def in_baselines(self) -> tuple[jax.Array, jax.Array]:
        """The first two derivatives of each person's loss."""
        assert self.baselines is not None
        people, penalty = self.baselines.people, self.baselines.penalty
        return people.totals(self.slopes.first) + penalty * self.values, people.totals(self.slopes.second) + penalty

    def _yielding(self, basis: jax.Array) -> jax.Array:
        """How far each baseline falls for a unit of each parameter: theta × people."""
        assert self.baselines is not None
        return self.baselines.people.totals(self.slopes.score_slope(basis)) / self.in_baselines()[1]

    def totals(self, basis: jax.Array, shared: bool = True) -> Totals:
        totals = self.slopes.totals(basis, shared)
        if self.baselines is None:
            return totals
        (slope, curvature), yielding = self.in_baselines(), self._yielding(basis)
        cost = self.baselines.penalty * jnp.sum(self.values**2) / 2
        hessian = totals.hessian - (yielding * curvature) @ yielding.T
        return Totals(totals.value + cost, totals.size + cost, totals.gradient - yielding @ slope, hessian)

    def scores(self, basis: jax.Array) -> jax.Array:
        """Theta × units."""
        scores = self.slopes.score(basis)
        if self.baselines is None:
            return scores
        return self.baselines.people.totals(scores) - self._yielding(basis) * self.in_baselines()[0]

    def response(self, basis: jax.Array, changes: jax.Array) -> jax.Array:
        """Of the summed score to each row of changes in eta."""
        response = changes @ self.slopes.score_slope(basis).T
        if self.baselines is None:
            return response
        return response - self.baselines.people.totals(changes, self.slopes.second) @ self._yielding(basis).T
