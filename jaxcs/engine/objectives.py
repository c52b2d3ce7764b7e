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
    present: jax.Array
    parameter: jax.Array

    def totals(self, theta: jax.Array) -> Totals:
        raise NotImplementedError

    def scores(self, theta: jax.Array) -> jax.Array:
        """Coefficients × samples, on the shifted grid."""
        raise NotImplementedError

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        """Of the summed score, along each perturbation of the offset."""
        raise NotImplementedError

    def slopes(self, eta: jax.Array) -> Slopes:
        parts = self.spec.loss.slopes(self.y, eta, self.parameter)
        return parts if self.spec.complete else Slopes(*(jnp.where(self.present > 0, part, 0.0) for part in parts))

    def baseline(self, theta: jax.Array) -> jax.Array:
        """The part of eta that does not depend on time."""
        return apply(theta.at[self.spec.waves].set(0.0), self.design.tested) + self.design.log_depth

    def totals_at(self, eta: jax.Array, basis: jax.Array) -> Totals:
        value, first, second = self.slopes(eta)
        return Totals(value.sum(), jnp.abs(value).sum(), basis @ first, gram(basis, second))

    def over_points(self, grid: Grid, theta: jax.Array, term: Callable[[jax.Array, jax.Array], Sum]) -> Sum:
        """Sum ``term(point, eta)`` over the grid. A loop keeps one row of samples in the cache."""
        baseline, curve = self.baseline(theta), apply(theta[self.spec.waves], grid.basis.T)

        def add(point: jax.Array, total: Sum) -> Sum:
            return jax.tree.map(jnp.add, total, term(point, baseline + curve[point]))

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, 0, baseline))
        return jax.lax.fori_loop(0, grid.points, add, empty)

    def basis_at(self, grid: Grid, point: jax.Array) -> jax.Array:
        return self.design.tested.at[self.spec.waves].set(grid.basis[point][:, None])


class Linear(Objective):
    """eta is linear in a basis: with no correction, or with Berkson error and an identity link."""

    def eta(self, theta: jax.Array) -> jax.Array:
        return apply(theta, self.design.corrected) + self.design.log_depth

    def totals(self, theta: jax.Array) -> Totals:
        return self.totals_at(self.eta(theta), self.design.corrected)

    def scores(self, theta: jax.Array) -> jax.Array:
        return self.design.corrected * self.slopes(self.eta(theta)).first

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        changes = (self.attempt.shifted.basis @ theta[self.spec.waves]) @ self.attempt.offset_perturbations
        return (changes * self.slopes(self.eta(theta)).second) @ self.design.corrected.T


class General(Objective):
    """Theorem 1 for any loss: each sample's loss at every point of the cycle, with that sample's weights."""

    def totals(self, theta: jax.Array) -> Totals:
        grid, waves = self.attempt.grid, self.spec.waves
        fixed = jnp.concatenate([self.design.tested[:1], self.design.tested[waves.stop :]])

        def term(point: jax.Array, eta: jax.Array) -> Totals:
            value, first, second = self.slopes(eta)
            weights = grid.weights[point]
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
            return self.basis_at(grid, point) * grid.weights[point] * self.slopes(eta).first

        return self.over_points(grid, theta, term)

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        grid = self.attempt.shifted

        def term(point: jax.Array, eta: jax.Array) -> jax.Array:
            return (self.attempt.offset_perturbations[:, point, None] * self.basis_at(grid, point)) @ self.slopes(
                eta
            ).first

        return self.over_points(grid, theta, term)


@dataclass
class Pooled(Objective):
    """As General, for a loss that is affine in y: samples are summed once, and steps see only the points."""

    def __post_init__(self) -> None:
        log_depth = self.design.log_depth
        self.exposure = self.present * jnp.exp((self.spec.loss.depth_power or 0) * log_depth)
        rate = self.y * jnp.exp(-log_depth)
        self.mean = (self.exposure @ rate) / self.exposure.sum()
        self.deviation = self.exposure * (rate - self.mean)
        self.pooled = self.attempt.grid.weights @ self.exposure, self.attempt.grid.weights @ self.deviation

    def _at_points(self, grid: Grid, theta: jax.Array) -> tuple[jax.Array, Slopes, Slopes]:
        """The basis, and the loss's slopes at the mean y with their derivatives in y."""
        basis = jnp.pad(grid.basis.T, ((1, 0), (0, 0)), constant_values=1.0)
        eta = apply(theta, basis)
        y = jnp.full_like(eta, self.mean)
        level, slope = jax.jvp(lambda y: self.spec.loss.slopes(y, eta, self.parameter), (y,), (jnp.ones_like(y),))
        return basis, level, slope

    def totals(self, theta: jax.Array) -> Totals:
        basis, level, slope = self._at_points(self.attempt.grid, theta)
        value, first, second = (self.pooled[0] * a + self.pooled[1] * b for a, b in zip(level, slope, strict=True))
        return Totals(value.sum(), jnp.abs(value).sum(), basis @ first, gram(basis, second))

    def scores(self, theta: jax.Array) -> jax.Array:
        basis, level, slope = self._at_points(self.attempt.shifted, theta)
        weights = self.attempt.shifted.weights
        return (basis * level.first) @ weights * self.exposure + (basis * slope.first) @ weights * self.deviation

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        basis, level, slope = self._at_points(self.attempt.shifted, theta)
        perturbations = self.attempt.offset_perturbations
        return (perturbations @ self.exposure * level.first + perturbations @ self.deviation * slope.first) @ basis.T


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
        return self.totals_at(*self._averaged(self.attempt.grid, theta)[:2])

    def scores(self, theta: jax.Array) -> jax.Array:
        eta, gradient, _ = self._averaged(self.attempt.shifted, theta)
        return gradient * self.slopes(eta).first

    def score_derivatives(self, theta: jax.Array) -> jax.Array:
        grid, link = self.attempt.shifted, self.spec.loss.link
        assert link is not None
        eta, gradient, slope = self._averaged(grid, theta)
        changes = self.over_points(
            grid, theta, lambda point, at: self.attempt.offset_perturbations[:, point] * link.mean(at)
        )
        return (changes * slope * self.slopes(eta).second) @ gradient.T


OBJECTIVES: dict[Route, type[Objective]] = {
    Route.LINEAR: Linear,
    Route.GENERAL: General,
    Route.POOLED: Pooled,
    Route.AVERAGED_MEAN: AveragedMean,
}
