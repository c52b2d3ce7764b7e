"""An objective of ``fit`` as a problem for the solver: the scales of its parameters, and when a step is negligible."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, earliest, invert
from jaxcs.core.status import Status
from jaxcs.losses import LINKS
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.minimisers import NEWTON, OPTAX_STEPS, Point, Problem, Root, Solver, Tolerance, Totals, minimise
from jaxcs.solver.objectives import Integrated, Objective

_LONGEST_LOG_STEP = 3.0
_PATIENCE = 30
NUISANCE_TOLERANCE = 1e-3
_NEARLY = 0.005  # of the noise. With a wider gap, a coarse stencil may have led to a root that is not there.


class Limits(NamedTuple):
    """The tolerances are parts of the noise."""

    max_steps: jax.Array
    step_tolerance: jax.Array
    stencil_tolerance: jax.Array  # for the gap between the roots on two stencils

    def unless_failed(self, status: jax.Array) -> "Limits":
        """A gene that has already failed takes no steps, so that it holds up no other."""
        return self._replace(max_steps=jnp.where(status == Status.OK, self.max_steps, 0))


def scales(gene: GeneLoss, curvatures: jax.Array) -> jax.Array:
    """What change of the intercept moves the loss as much as a unit of each parameter. Coefficients count as 1.

    Judged so, a nuisance parameter that heads for a boundary, as a share of 0 does in logits, is no runaway:
    it settles once it no longer matters.
    """
    ratios = jnp.sqrt(jnp.abs(curvatures[gene.design.size :] / curvatures[0]))
    nuisance = jnp.where((ratios > 0) & jnp.isfinite(ratios), ratios, 1.0)
    return jnp.append(jnp.ones_like(gene.coefficients(curvatures)), nuisance)


def nuisance_step(step: jax.Array, theta: jax.Array, coefficients: int) -> jax.Array:
    """The step, shortened. A long one could land a nuisance parameter where the loss is flat, and leave it there."""
    return step / jnp.maximum((jnp.abs(step) / (2 + jnp.abs(theta) / 4))[coefficients:].max(), 1.0)


@dataclass
class Search(Problem):
    objective: Objective
    limits: Limits
    unit: jax.Array  # the noise, on eta's scale
    solver: Solver = NEWTON
    free: jax.Array | None = None  # 0 for the parameters that stay as they are

    def __post_init__(self) -> None:
        self.gene = self.objective.gene
        # Slopes alone guide Newton safely through the usual likelihoods, which spares their logarithms.
        usual = self.gene.loss.shortcuts.affine and self.gene.loss.link in (LINKS["log"], LINKS["logit"])
        self._by_slopes = usual and self.solver is NEWTON and not isinstance(self.objective, Integrated)
        self.radius, self.patience = _LONGEST_LOG_STEP if self._by_slopes else jnp.inf, _PATIENCE

    def _totals(self, theta: jax.Array) -> Totals:
        totals = self.objective.totals(theta)
        if (cost := self.gene.baseline_cost(theta)) is not None:
            values, scores, hessian = cost
            added = Totals(values.sum(), abs(values).sum(), scores.sum(axis=-1), hessian)
            totals = jax.tree.map(jnp.add, totals._replace(bend=None), added)._replace(bend=totals.bend)
        if self._by_slopes:
            totals = totals._replace(value=jnp.zeros_like(totals.value), size=jnp.zeros_like(totals.size))
        return totals if self.free is None else totals.only(self.free)

    def _tolerance(self, fraction: jax.Array, theta: jax.Array, scale: jax.Array) -> Tolerance:
        """A change is negligible if it is this fraction of the noise."""
        magnitude = jnp.abs(self.gene.coefficients(theta)).max()
        if not self.gene.loss.nuisance:
            return Tolerance(fraction * self.unit, magnitude)
        is_nuisance = jnp.arange(len(theta)) >= self.gene.design.size
        fraction = jnp.where(is_nuisance, jnp.maximum(fraction, NUISANCE_TOLERANCE), fraction)
        return Tolerance(fraction * self.unit / scale, jnp.where(is_nuisance, jnp.abs(theta), magnitude))

    def assess(self, theta: jax.Array) -> Point:
        totals = self._totals(theta)
        scale = scales(self.gene, jnp.diagonal(totals.hessian))
        negligible = self._tolerance(self.limits.step_tolerance, theta, scale)
        if not self.gene.loss.nuisance:
            return Point.of(totals, *invert(totals.hessian), negligible)
        inverse, curvature = invert(totals.hessian / scale / scale[:, None])
        point = Point.of(totals, inverse / scale / scale[:, None], curvature, negligible)
        step = nuisance_step(point.step, theta, self.gene.design.size)
        return point._replace(step=step, length=point.length * scale)

    def mean_loss(self, theta: jax.Array) -> jax.Array:
        """The objective supplies the gradient, since JAX cannot reverse its loop over shifts."""
        fixed = jax.lax.stop_gradient(theta)
        totals = self._totals(fixed)
        return (totals.value + totals.gradient @ (theta - fixed)) / self.gene.weights.sum()

    def root(self, start: jax.Array, check: Objective) -> tuple[Root, jax.Array]:
        """The root, and where a finer stencil should start: infinity, unless this one nearly sufficed.

        ``check`` is the same objective on a stencil half a step on. The two agree if their points resolve the loss.
        """
        steps = self.limits.max_steps
        steps = steps if self.solver is NEWTON else jnp.where(steps > 0, OPTAX_STEPS, 0)
        found = minimise(self, start, self.solver, steps)
        scores, bread, gradient = check.scores(found.theta), found.inverse, jnp.zeros_like(start)
        if (cost := self.gene.baseline_cost(found.theta)) is not None:
            scores += cost[1]
        if self.gene.loss.nuisance:  # its last step is longer than the curve's, and near a boundary leaves a gradient
            final = self.assess(found.theta)
            bread, gradient = final.inverse, final.gradient
        gap, scale = apply(bread, scores.sum(axis=-1) - gradient), scales(self.gene, 1 / jnp.diagonal(bread))
        resolved, nearly = (
            self._tolerance(jnp.maximum(least, self.limits.stencil_tolerance), found.theta, scale).admits(gap)
            for least in (0.0, _NEARLY)
        )
        theta = found.theta - gap / 2  # aliasing has opposite signs on the two stencils
        status = earliest(found.status, jnp.where(resolved, Status.OK, Status.UNRESOLVED))
        return Root(theta, bread, scores, status), jnp.where(nearly & (found.status == Status.OK), theta, jnp.inf)
