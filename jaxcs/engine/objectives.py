"""One gene's corrected loss and its derivatives: a class for each Route that loops over the samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxcs.core.compiling import stored
from jaxcs.core.linalg import apply
from jaxcs.core.minimisers import Totals
from jaxcs.engine.arrays import Attempt, Design, Grid, KernelSpec, Route
from jaxcs.engine.baselines import Baselines, Profile, shifted_basis
from jaxcs.engine.kernel_loss import Slopes

Sum = TypeVar("Sum")


@dataclass
class Objective:
    spec: KernelSpec
    design: Design
    attempt: Attempt
    y: jax.Array
    weights: jax.Array  # 0 where y is missing
    parameter: jax.Array
    baselines: Baselines | None = None  # if people have several samples

    def totals(self, theta: jax.Array) -> Totals:
        raise NotImplementedError

    def scores(self, theta: jax.Array) -> jax.Array:
        """Theta × units, on the shifted grid."""
        raise NotImplementedError

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        """Of the summed score, along each perturbation of the offset."""
        raise NotImplementedError

    def full_totals(self, theta: jax.Array) -> Totals:
        """With the cost of the baselines."""
        totals = self.totals(theta)
        if (cost := self.baseline_cost(theta)) is None:
            return totals
        values, scores, hessian = cost
        return jax.tree.map(jnp.add, totals, Totals(values.sum(), jnp.abs(values).sum(), scores.sum(axis=-1), hessian))

    def full_scores(self, theta: jax.Array) -> jax.Array:
        cost = self.baseline_cost(theta)
        return self.scores(theta) if cost is None else self.scores(theta) + cost[1]

    def unweighted_slopes(self, theta: jax.Array, eta: jax.Array, y: jax.Array | None = None) -> Slopes:
        """At the gene's own y, or at others. theta gives the nuisance parameters."""
        return self.spec.loss.slopes(
            self.y if y is None else y, eta, self.parameter, theta[len(self.design.uncorrected) :]
        )

    def slopes(self, theta: jax.Array, eta: jax.Array) -> Slopes:
        parts = self.unweighted_slopes(theta, eta)
        if self.spec.weighted:
            parts = jax.tree.map(lambda part: part * self.weights, parts)
        return parts if self.spec.complete else jax.tree.map(lambda part: jnp.where(self.weights > 0, part, 0.0), parts)

    def slopes_as_used(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """One eta on each sample's curve, and the slope that this objective takes the loss to have there."""
        eta = apply(self.coefficients(theta), self.design.uncorrected) + self.design.log_depth
        return eta, self.slopes(theta, eta).first

    def profile(self, theta: jax.Array, eta: jax.Array) -> Profile:
        """The loss at eta, with each person's baseline, if any, at its best."""
        if self.baselines is None:
            return Profile(self.slopes(theta, eta))
        return self.baselines.profile(lambda moved: self.slopes(theta, moved), eta)

    def baseline_cost(self, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array] | None:
        """What fitting the baselines adds to each person's loss, with its derivatives in theta.

        Baselines take up some of the noise, so a fitted variance would come out too small. This is
        the adjustment of Cox and Reid (1987). It depends on the nuisance parameters alone.
        """
        baselines, loss = self.baselines, self.spec.loss
        if baselines is None or not loss.nuisance:
            return None

        def cost(nuisance: jax.Array) -> jax.Array:
            curvature = jax.grad(jax.grad(lambda eta, y: loss.value(y, eta, self.parameter, nuisance)))
            second = jnp.where(self.weights > 0, jax.vmap(curvature)(baselines.eta, self.y), 0.0)
            return jnp.log(baselines.penalty + jnp.maximum(baselines.people.totals(second, self.weights), 0.0)) / 2

        def first(nuisance: jax.Array) -> tuple[jax.Array, jax.Array]:
            by_person = jax.jacfwd(cost)(nuisance)
            return by_person.sum(axis=0), by_person.T

        before = len(self.design.uncorrected)
        hessian, scores = jax.jacfwd(first, has_aux=True)(theta[before:])
        return cost(theta[before:]), jnp.pad(scores, ((before, 0), (0, 0))), jnp.pad(hessian, (before, 0))

    def coefficients(self, theta: jax.Array) -> jax.Array:
        return theta[: len(self.design.uncorrected)]

    def level(self, theta: jax.Array) -> jax.Array:
        """The part of eta that does not depend on time."""
        return (
            apply(self.coefficients(theta).at[self.spec.waves].set(0.0), self.design.uncorrected)
            + self.design.log_depth
        )

    def over_points(self, grid: Grid, theta: jax.Array, term: Callable[[jax.Array, jax.Array], Sum]) -> Sum:
        """Sum ``term(point, eta)`` over the grid. A loop keeps one row of samples in the cache."""
        level, curve = self.level(theta), apply(theta[self.spec.waves], grid.basis.T)

        def add(point: jax.Array, total: Sum) -> Sum:
            return jax.tree.map(lambda old, new: stored(old + new), total, term(point, level + curve[point]))

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0, level))
        return jax.lax.fori_loop(0, len(grid.basis) if grid.points is None else grid.points, add, empty)

    def basis_at(self, grid: Grid, point: jax.Array) -> jax.Array:
        return self.design.uncorrected.at[self.spec.waves].set(grid.basis[point][:, None])


class Linear(Objective):
    """eta is linear in a basis: with no correction, or with Berkson error and an identity link."""

    def eta(self, theta: jax.Array) -> jax.Array:
        return apply(self.coefficients(theta), self.design.corrected) + self.design.log_depth

    def totals(self, theta: jax.Array) -> Totals:
        return self.profile(theta, self.eta(theta)).totals(self.design.corrected)

    def scores(self, theta: jax.Array) -> jax.Array:
        return self.profile(theta, self.eta(theta)).scores(self.design.corrected)

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        changes = (self.attempt.shifted.basis @ theta[self.spec.waves]) @ self.attempt.offset_perturbations
        return self.profile(theta, self.eta(theta)).response(self.design.corrected, changes)


class General(Objective):
    """Theorem 1 for any loss: each sample's loss at every point of the cycle, with that sample's weights."""

    def totals(self, theta: jax.Array) -> Totals:
        grid, waves = self.attempt.grid, self.spec.waves
        fixed = jnp.concatenate([self.design.uncorrected[:1], self.design.uncorrected[waves.stop :]])

        def term(point: jax.Array, eta: jax.Array) -> Totals:
            slopes, weights = self.slopes(theta, eta), grid.weights[point]
            if self.spec.loss.nuisance:
                return jax.tree.map(lambda part: part * weights, slopes).totals(self.basis_at(grid, point))
            value, first, second = slopes.value, slopes.first, slopes.second
            # At one point the waves are multiples of the intercept, so sums over samples need only the rest.
            identity = jnp.eye(len(fixed), dtype=eta.dtype)
            embed = jnp.concatenate([identity[:1], grid.basis[point][:, None] * identity[0], identity[1:]])
            gradient, hessian = (fixed * weights) @ first, (fixed[:, None] * fixed * weights) @ second
            hessian = apply(apply(embed, hessian), embed.T)
            return Totals(weights @ value, jnp.abs(jnp.abs(weights) @ value), apply(embed, gradient), hessian)

        return self.over_points(grid, theta, term)

    def scores(self, theta: jax.Array) -> jax.Array:
        grid = self.attempt.shifted

        def term(point: jax.Array, eta: jax.Array) -> list[jax.Array]:
            """As rows apart, which are quicker to add up. Those of covariates follow from the intercept's."""
            slopes, weights = self.slopes(theta, eta), grid.weights[point]
            curve = [slopes.first * (weights * wave) for wave in (1.0, *grid.basis[point])]
            return curve if slopes.in_nuisance is None else [*curve, *(slopes.in_nuisance * weights)]

        rows, end = self.over_points(grid, theta, term), self.spec.waves.stop
        return jnp.stack([*rows[:end], *(rows[0] * self.design.uncorrected[end:]), *rows[end:]])

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        grid = self.attempt.shifted

        def term(point: jax.Array, eta: jax.Array) -> jax.Array:
            return (
                self.attempt.offset_perturbations[:, point]
                @ self.slopes(theta, eta).score(self.basis_at(grid, point)).T
            )

        return self.over_points(grid, theta, term)


class ByPerson(Objective):
    """Theorem 1 for each person's whole loss, baseline and all, as a function of a shift of their times."""

    def _over_shifts(self, grid: Grid, theta: jax.Array, term: Callable[[jax.Array, Profile, jax.Array], Sum]) -> Sum:
        def at_shift(point: jax.Array, _: jax.Array) -> Sum:
            basis = shifted_basis(self.design, grid.basis[point])
            eta = apply(self.coefficients(theta), basis) + self.design.log_depth
            return term(point, self.profile(theta, eta), basis)

        return self.over_points(grid, theta, at_shift)

    def totals(self, theta: jax.Array) -> Totals:
        def term(point: jax.Array, profile: Profile, basis: jax.Array) -> Totals:
            totals = jax.tree.map(lambda part: part * self.attempt.grid.shift_weights[point], profile.totals(basis))
            return totals._replace(size=jnp.abs(totals.size))

        return self._over_shifts(self.attempt.grid, theta, term)

    def scores(self, theta: jax.Array) -> jax.Array:
        grid = self.attempt.shifted
        return self._over_shifts(grid, theta, lambda at, profile, basis: grid.shift_weights[at] * profile.scores(basis))

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        def term(point: jax.Array, profile: Profile, basis: jax.Array) -> jax.Array:
            return jnp.outer(self.attempt.shift_perturbations[:, point], profile.scores(basis).sum(axis=-1))

        return self._over_shifts(self.attempt.shifted, theta, term)


class AveragedMean(Objective):
    """Berkson error: the mean function is averaged over the offset, and fitted by Gauss-Newton steps."""

    def _averaged(self, grid: Grid, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """eta of the averaged mean, its gradient in theta, and its derivative in that mean."""
        link = self.spec.loss.link
        assert link is not None

        def term(point: jax.Array, eta: jax.Array) -> tuple[jax.Array, jax.Array]:
            mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
            return grid.weights[point] * mean, self.basis_at(grid, point) * grid.weights[point] * slope

        mean, gradient = self.over_points(grid, theta, term)
        eta, slope = jax.jvp(link.of_mean, (mean,), (jnp.ones_like(mean),))
        return eta, gradient * slope, slope

    def totals(self, theta: jax.Array) -> Totals:
        eta, gradient, _ = self._averaged(self.attempt.grid, theta)
        return self.profile(theta, eta).totals(gradient, shared=False)

    def scores(self, theta: jax.Array) -> jax.Array:
        eta, gradient, _ = self._averaged(self.attempt.shifted, theta)
        return self.profile(theta, eta).scores(gradient)

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        grid, link = self.attempt.shifted, self.spec.loss.link
        assert link is not None
        eta, gradient, slope = self._averaged(grid, theta)
        changes = self.over_points(
            grid, theta, lambda point, at: self.attempt.offset_perturbations[:, point] * link.mean(at)
        )
        return self.profile(theta, eta).response(gradient, changes * slope)


OBJECTIVES: dict[Route, type[Objective]] = {
    Route.LINEAR: Linear,
    Route.GENERAL: General,
    Route.BY_PERSON: ByPerson,
    Route.AVERAGED_MEAN: AveragedMean,
}
