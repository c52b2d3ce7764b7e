"""The loss of one gene's values, as a function of eta. Theta is the coefficients, then any nuisance parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply
from jaxcs.model.design import Design
from jaxcs.solver.baselines import Baselines, Profile, profile
from jaxcs.solver.kernel_loss import KernelLoss, Slopes


class GeneLoss(NamedTuple):
    loss: KernelLoss
    design: Design
    y: jax.Array
    weights: jax.Array  # 0 where y is missing
    parameter: jax.Array
    weighted: bool  # whether any weight may be other than 0 or 1
    complete: bool  # whether no value is missing
    baselines: Baselines | None = None  # if people have several samples

    def coefficients(self, theta: jax.Array) -> jax.Array:
        return theta[: self.design.size]

    def eta(self, theta: jax.Array, matrix: jax.Array | None = None) -> jax.Array:
        """The linear predictor without baselines, by default at the best time."""
        return apply(self.coefficients(theta), self.design.matrix if matrix is None else matrix) + self.design.log_depth

    def unweighted_slopes(self, theta: jax.Array, eta: jax.Array, y: jax.Array | None = None) -> Slopes:
        """The loss's slopes at the gene's own y, or at others. Theta gives the nuisance parameters."""
        return self.loss.slopes(self.y if y is None else y, eta, self.parameter, theta[self.design.size :])

    def slopes(self, theta: jax.Array, eta: jax.Array) -> Slopes:
        parts = self.unweighted_slopes(theta, eta)
        if self.weighted:
            parts = jax.tree.map(lambda part: part * self.weights, parts)
        return parts if self.complete else jax.tree.map(lambda part: jnp.where(self.weights > 0, part, 0.0), parts)

    def at(self, theta: jax.Array, eta: jax.Array) -> Slopes | Profile:
        """The loss at eta, with each person's baseline, if any, at its best."""
        if self.baselines is None or self.design.people is None:
            return self.slopes(theta, eta)
        return profile(self.design.people, self.baselines, lambda moved: self.slopes(theta, moved), eta)

    @property
    def by_draw(self) -> "GeneLoss":
        """With a baseline for each draw of the offset, in the place of each person's."""
        baselines = self.baselines and self.baselines._replace(values=self.design.for_draws(self.baselines.values))
        return self._replace(design=self.design.by_draw, baselines=baselines)

    def by_unit(self, weight: jax.Array) -> jax.Array:
        """A stencil's weight for each unit, if it has one for each sample."""
        return self.design.people.means(weight) if weight.ndim and self.design.people else weight

    def baseline_cost(self, theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array] | None:
        """What fitting the baselines adds to each person's loss, with its scores and its Hessian.

        Baselines take up some of the noise, so a fitted variance would come out too small. This is the adjustment
        of Cox and Reid (1987): half the log of the curvature in the baseline. It depends on the nuisance alone.
        """
        baselines, people, size = self.baselines, self.design.people, self.design.size
        if baselines is None or people is None or not self.loss.nuisance:
            return None

        def cost(nuisance: jax.Array) -> jax.Array:
            curvature = jax.grad(jax.grad(lambda eta, y: self.loss.value(y, eta, self.parameter, nuisance)))
            second = jnp.where(self.weights > 0, jax.vmap(curvature)(baselines.eta, self.y), 0.0)
            return jnp.log(baselines.penalty + jnp.maximum(people.totals(second, self.weights), 0.0)) / 2

        def first(nuisance: jax.Array) -> tuple[jax.Array, jax.Array]:
            by_person = jax.jacfwd(cost)(nuisance)
            return by_person.sum(axis=0), by_person.T

        hessian, scores = jax.jacfwd(first, has_aux=True)(theta[size:])
        return cost(theta[size:]), jnp.pad(scores, ((size, 0), (0, 0))), jnp.pad(hessian, (size, 0))
