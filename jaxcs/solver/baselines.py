"""Any loss with a baseline for each person.

A person's loss is the least, over their baseline b, of Σ loss(y, eta + b) + b² / 2ρ. For squared loss that is the
random intercept of ``model/random_intercept.py``, and for others it is penalised quasi-likelihood (Breslow and
Clayton 1993).

All of a person's samples share one offset, so Theorem 1 applies to that whole loss, as a function of a shift of all
their times. ρ comes from the working values of the uncorrected fit. The sandwich is over people, so it stays valid if ρ
is wrong. A nuisance parameter gets the adjustment of Cox and Reid (1987) for the baselines that were fitted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.people import People
from jaxcs.core.sums import sums_and_gram
from jaxcs.solver.kernel_loss import Slopes, stacked
from jaxcs.solver.minimisers import NEWTON_STEPS, Totals


class Baselines(NamedTuple):
    """What the uncorrected fit found."""

    penalty: jax.Array  # 1 / ρ
    values: jax.Array  # by person
    eta: jax.Array  # with those baselines
    unit: jax.Array  # the scale of eta


class Profile(NamedTuple):
    """The loss with each baseline at its best. In the methods, ``basis`` is the gradient of eta in theta."""

    slopes: Slopes
    people: People
    penalty: jax.Array
    values: jax.Array  # of the baselines
    slope: jax.Array  # of each person's loss in their baseline
    curvature: jax.Array

    def _by_person(self, basis: jax.Array, in_eta: jax.Array, in_nuisance: jax.Array | None) -> jax.Array:
        others = None if in_nuisance is None else self.people.totals(in_nuisance)
        return stacked(self.people.totals(basis, in_eta), others)

    def _yielding(self, basis: jax.Array) -> jax.Array:
        """How far each baseline falls for a unit of each parameter, as theta × people."""
        return self._by_person(basis, self.slopes.second, self.slopes.crossed) / self.curvature

    def totals(self, basis: jax.Array, shared: bool = True) -> Totals:
        return self._with_baselines(self.slopes.totals(basis, shared), basis, 1.0)

    def weighted_totals(self, basis: jax.Array, shares: jax.Array) -> Totals:
        """The totals if each person counts by their share."""
        return self._with_baselines(self.slopes.weighted_totals(basis, self.people.spread(shares)), basis, shares)

    def _with_baselines(self, totals: Totals, basis: jax.Array, shares: jax.Array | float) -> Totals:
        yielding, costs = self._yielding(basis), self.penalty * shares * self.values**2 / 2
        followed, taken = sums_and_gram(yielding, shares * self.slope, shares * self.curvature, shared=False)
        gradient, hessian = totals.gradient - followed, totals.hessian - taken
        return Totals(totals.value + costs.sum(), totals.size + jnp.abs(costs).sum(), gradient, hessian)

    @property
    def by_unit(self) -> jax.Array:
        """Each person's loss. The last term is what one more Newton step in their baseline would take off."""
        costs = self.penalty * self.values**2 - self.slope**2 / self.curvature
        return self.people.totals(self.slopes.value) + costs / 2

    def scores(self, basis: jax.Array) -> jax.Array:
        """Each person's gradient in theta."""
        return self._by_person(basis, self.slopes.first, self.slopes.in_nuisance) - self._yielding(basis) * self.slope


class _Bracket(NamedTuple):
    values: jax.Array
    low: jax.Array
    high: jax.Array
    step: jax.Array
    steps: jax.Array


def profile(people: People, baselines: Baselines, slopes_at: Callable[[jax.Array], Slopes], eta: jax.Array) -> Profile:
    """Find the baselines by Newton's method for all people at once. Where it strays or stalls, bisection takes over."""
    tolerance, penalty = jnp.finfo(eta.dtype).eps ** (1 / 3) * baselines.unit, baselines.penalty

    def at(eta: jax.Array, values: jax.Array) -> Profile:
        slopes = slopes_at(eta + people.spread(values))
        slope, curvature = people.totals(slopes.first) + penalty * values, people.totals(slopes.second) + penalty
        return Profile(slopes, people, penalty, values, slope, curvature)

    def advance(state: _Bracket) -> _Bracket:
        # A Profile's gradient already allows for how the baselines follow eta.
        *_, slope, curvature = at(jax.lax.stop_gradient(eta), state.values)
        low, high = jnp.where(slope < 0, state.values, state.low), jnp.where(slope > 0, state.values, state.high)
        longest = jnp.maximum(2 * baselines.unit, 2 * jnp.abs(state.step))
        step = jnp.clip(-slope / jnp.maximum(curvature, penalty), -longest, longest)
        astray = (state.values + step <= low) | (state.values + step >= high)
        bisect = (astray | (jnp.abs(step) > jnp.abs(state.step) / 2)) & (jnp.abs(step) > tolerance)
        step = jnp.where(bisect & jnp.isfinite(high - low), (low + high) / 2 - state.values, step)
        return _Bracket(state.values + step, low, high, step, state.steps + 1)

    def going(state: _Bracket) -> jax.Array:
        return (jnp.abs(state.step).max() > tolerance) & (state.steps < NEWTON_STEPS)

    far = jnp.full_like(baselines.values, jnp.inf)
    start = _Bracket(baselines.values, -far, far, jnp.full_like(far, baselines.unit), jnp.int32(0))
    return at(eta, jax.lax.while_loop(going, advance, start).values)
