"""One gene's corrected loss and its derivatives: a class for each Route but the closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, gram
from jaxcs.core.minimisers import Totals
from jaxcs.engine.arrays import Attempt, Design, Grid, KernelSpec, Route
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

    def totals(self, theta: jax.Array) -> Totals:
        raise NotImplementedError

    def scores(self, theta: jax.Array) -> jax.Array:
        """Theta × samples, on the shifted grid."""
        raise NotImplementedError

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        """Of the summed score, along each perturbation of the offset."""
        raise NotImplementedError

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
            return jax.tree.map(jnp.add, total, term(point, level + curve[point]))

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0, level))
        return jax.lax.fori_loop(0, grid.points, add, empty)

    def basis_at(self, grid: Grid, point: jax.Array) -> jax.Array:
        return self.design.uncorrected.at[self.spec.waves].set(grid.basis[point][:, None])


def _totals(slopes: Slopes, basis: jax.Array) -> Totals:
    """Summed over samples, where ``basis`` is the gradient of eta."""
    gradient, hessian = basis @ slopes.first, gram(basis, slopes.second)
    if slopes.in_nuisance is not None and slopes.crossed is not None and slopes.second_in_nuisance is not None:
        crossed = basis @ slopes.crossed.T
        gradient = jnp.append(gradient, slopes.in_nuisance.sum(axis=-1))
        hessian = jnp.block([[hessian, crossed], [crossed.T, slopes.second_in_nuisance.sum(axis=-1)]])
    return Totals(slopes.value.sum(), jnp.abs(slopes.value).sum(), gradient, hessian)


class Linear(Objective):
    """eta is linear in a basis: with no correction, or with Berkson error and an identity link."""

    def eta(self, theta: jax.Array) -> jax.Array:
        return apply(self.coefficients(theta), self.design.corrected) + self.design.log_depth

    def totals(self, theta: jax.Array) -> Totals:
        return _totals(self.slopes(theta, self.eta(theta)), self.design.corrected)

    def scores(self, theta: jax.Array) -> jax.Array:
        return self.slopes(theta, self.eta(theta)).score(self.design.corrected)

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        changes = (self.attempt.shifted.basis @ theta[self.spec.waves]) @ self.attempt.offset_perturbations
        return changes @ self.slopes(theta, self.eta(theta)).score_slope(self.design.corrected).T


class General(Objective):
    """Theorem 1 for any loss: each sample's loss at every point of the cycle, with that sample's weights."""

    def totals(self, theta: jax.Array) -> Totals:
        grid, waves = self.attempt.grid, self.spec.waves
        fixed = jnp.concatenate([self.design.uncorrected[:1], self.design.uncorrected[waves.stop :]])

        def term(point: jax.Array, eta: jax.Array) -> Totals:
            slopes, weights = self.slopes(theta, eta), grid.weights[point]
            if self.spec.loss.nuisance:
                return _totals(jax.tree.map(lambda part: part * weights, slopes), self.basis_at(grid, point))
            value, first, second = slopes.value, slopes.first, slopes.second
            # At one point the waves are multiples of the intercept, so sums over samples need only the rest.
            identity = jnp.eye(len(fixed), dtype=eta.dtype)
            embed = jnp.concatenate([identity[:1], grid.basis[point][:, None] * identity[0], identity[1:]])
            gradient, hessian = (fixed * weights) @ first, (fixed[:, None] * fixed * weights) @ second
            hessian = apply(apply(embed, hessian), embed.T)
            return Totals(weights @ value, jnp.abs(weights) @ jnp.abs(value), apply(embed, gradient), hessian)

        return self.over_points(grid, theta, term)

    def scores(self, theta: jax.Array) -> jax.Array:
        grid = self.attempt.shifted

        def term(point: jax.Array, eta: jax.Array) -> jax.Array:
            return self.slopes(theta, eta).score(self.basis_at(grid, point)) * grid.weights[point]

        return self.over_points(grid, theta, term)

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        grid = self.attempt.shifted

        def term(point: jax.Array, eta: jax.Array) -> jax.Array:
            return (
                self.attempt.offset_perturbations[:, point]
                @ self.slopes(theta, eta).score(self.basis_at(grid, point)).T
            )

        return self.over_points(grid, theta, term)


@dataclass
class Pooled(Objective):
    """As General, for a loss that is affine in y: samples are summed once, and steps see only the points."""

    def __post_init__(self) -> None:
        log_depth = self.design.log_depth
        self.exposure = self.weights * jnp.exp((self.spec.loss.shortcuts.depth_power or 0) * log_depth)
        rate = self.y * jnp.exp(-log_depth)
        self.mean = (self.exposure @ rate) / self.exposure.sum()
        self.deviation = self.exposure * (rate - self.mean)
        self.pooled = self.attempt.grid.weights @ self.exposure, self.attempt.grid.weights @ self.deviation

    def _at_points(self, grid: Grid, theta: jax.Array) -> tuple[jax.Array, Slopes, Slopes]:
        """The basis, and the loss's slopes at the mean y with their derivatives in y."""
        basis = jnp.pad(grid.basis.T, ((1, 0), (0, 0)), constant_values=1.0)
        eta = apply(theta, basis)
        y = jnp.full_like(eta, self.mean)
        level, slope = jax.jvp(lambda y: self.unweighted_slopes(theta, eta, y), (y,), (jnp.ones_like(y),))
        return basis, level, slope

    def totals(self, theta: jax.Array) -> Totals:
        basis, level, slope = self._at_points(self.attempt.grid, theta)
        return _totals(jax.tree.map(lambda a, b: self.pooled[0] * a + self.pooled[1] * b, level, slope), basis)

    def scores(self, theta: jax.Array) -> jax.Array:
        basis, level, slope = self._at_points(self.attempt.shifted, theta)
        weights = self.attempt.shifted.weights
        return (basis * level.first) @ weights * self.exposure + (basis * slope.first) @ weights * self.deviation

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        basis, level, slope = self._at_points(self.attempt.shifted, theta)
        perturbations = self.attempt.offset_perturbations
        return (perturbations @ self.exposure * level.first + perturbations @ self.deviation * slope.first) @ basis.T

    def slopes_as_used(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The samples take the points in turn."""
        basis, level, slope = self._at_points(self.attempt.shifted, theta)
        eta, at_mean, in_y = (jnp.resize(row, self.y.shape) for row in (apply(theta, basis), level.first, slope.first))
        return eta + self.design.log_depth, at_mean * self.exposure + in_y * self.deviation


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
        return _totals(self.slopes(theta, eta), gradient)

    def scores(self, theta: jax.Array) -> jax.Array:
        eta, gradient, _ = self._averaged(self.attempt.shifted, theta)
        return self.slopes(theta, eta).score(gradient)

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        grid, link = self.attempt.shifted, self.spec.loss.link
        assert link is not None
        eta, gradient, slope = self._averaged(grid, theta)
        changes = self.over_points(
            grid, theta, lambda point, at: self.attempt.offset_perturbations[:, point] * link.mean(at)
        )
        return (changes * slope) @ self.slopes(theta, eta).score_slope(gradient).T


OBJECTIVES: dict[Route, type[Objective]] = {
    Route.LINEAR: Linear,
    Route.GENERAL: General,
    Route.POOLED: Pooled,
    Route.AVERAGED_MEAN: AveragedMean,
}
