"""The loss of one gene's values, as a function of eta. Theta is the coefficients, then any nuisance parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.model.curve_design import CurveDesign
from jaxcs.model.design import Design
from jaxcs.solver.baselines import Baselines, Profile, profile
from jaxcs.solver.kernel_loss import KernelLoss, Slopes
from jaxcs.solver.minimisers import Totals


class GeneLoss(NamedTuple):
    loss: KernelLoss
    design: Design | CurveDesign
    y: jax.Array
    weights: jax.Array  # 0 where y is missing
    parameter: jax.Array
    weighted: bool  # whether any weight may be other than 0 or 1
    baselines: Baselines | None = None  # if people have several samples

    def coefficients(self, theta: jax.Array) -> jax.Array:
        return theta[: self.design.size]

    def eta(self, theta: jax.Array, matrix: jax.Array | None = None) -> jax.Array:
        """The linear predictor without baselines, by default at the best time."""
        return self.design.eta(self.coefficients(theta), self.design.matrix if matrix is None else matrix)

    def unweighted_slopes(self, theta: jax.Array, eta: jax.Array, y: jax.Array | None = None) -> Slopes:
        """The loss's slopes at the gene's own y, or at others. Theta gives the nuisance parameters."""
        return self.loss.slopes(self.y if y is None else y, eta, self.parameter, theta[self.design.size :])

    def slopes(self, theta: jax.Array, eta: jax.Array) -> Slopes:
        parts = self.unweighted_slopes(theta, eta)
        if self.weighted:
            parts = jax.tree.map(lambda part: part * self.weights, parts)
        return jax.tree.map(lambda part: jnp.where(self.weights > 0, part, 0.0), parts)

    def at(self, theta: jax.Array, eta: jax.Array) -> Slopes | Profile:
        """The loss at eta, with each person's baseline, if any, at its best."""
        if self.baselines is None or self.design.people is None:
            return self.slopes(theta, eta)
        return profile(self.design.people, self.baselines, lambda moved: self.slopes(theta, moved), eta)

    def local(self, theta: jax.Array, matrix: jax.Array) -> "Local":
        basis = self.design.basis(self.coefficients(theta), matrix)
        return Local(self, theta, matrix, basis, self.at(theta, self.eta(theta, matrix)))

    @property
    def linear(self) -> Design:
        assert isinstance(self.design, Design)
        return self.design

    def tangent(self, theta: jax.Array) -> Design:
        """The linear model that has this one's gradient at theta."""
        return self.design if isinstance(self.design, Design) else self.design.tangent(self.coefficients(theta)).design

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


class Local(NamedTuple):
    """A gene's loss at one theta and one shift of time."""

    gene: GeneLoss
    theta: jax.Array
    matrix: jax.Array
    basis: jax.Array  # the gradient of eta
    loss: Slopes | Profile

    def scores(self) -> jax.Array:
        """Each unit's gradient, as theta × units."""
        return self.loss.scores(self.basis)

    def totals(self, shares: jax.Array | None = None) -> Totals:
        """The sums over units, in which each may count by a share of its own."""
        loss, design, linear = self.loss, self.gene.design, isinstance(self.gene.design, Design)
        totals = loss.totals(self.basis, linear) if shares is None else loss.weighted_totals(self.basis, shares)
        if isinstance(design, Design):
            return totals
        slopes = loss.first if isinstance(loss, Slopes) else loss.slopes.first
        if shares is not None:
            slopes = slopes * (shares if isinstance(loss, Slopes) else loss.people.spread(shares))
        bend = design.bend(self.theta, self.matrix, slopes)
        return totals._replace(bend=jnp.pad(bend, (0, len(self.theta) - len(bend))))
