"""A curve as a problem for the solver. Its parameters have any units, and its loss is far from convex."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, earliest, invert
from jaxcs.core.status import Status
from jaxcs.solver.minimisers import NEWTON, OPTAX_STEPS, Point, Root, Tolerance, minimise
from jaxcs.solver.objectives import Objective
from jaxcs.solver.search import NUISANCE_TOLERANCE, Search, nuisance_step

CURVE_STEPS = 50  # a fit that takes more is crawling along a valley with no end
_MARQUARDT = 0.1  # the ridge, over the squared size of the gradient


class _Scaled(NamedTuple):
    """The Hessian of Gauss and Newton with a diagonal of 1, and the roots of the diagonal that it had."""

    hessian: jax.Array
    scale: jax.Array

    @classmethod
    def of(cls, hessian: jax.Array) -> "_Scaled":
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
        scale = jnp.where(scale > 0, scale, 1.0)
        return cls(hessian / scale / scale[:, None], scale)

    def inverse_with(self, added: jax.Array) -> tuple[jax.Array, jax.Array]:
        inverse, status = invert(self.hessian + added)
        return inverse / self.scale / self.scale[:, None], status


@dataclass
class CurveSearch(Search):
    """Newton's method where the Hessian is positive definite, and elsewhere that of Levenberg and Marquardt.

    Its ridge falls with the square of the gradient (Yamashita and Fukushima 2001). A change of a parameter is measured
    by how far it moves the curve.
    """

    information: jax.Array | float = 1.0  # the loss's curvature in eta, summed over samples

    def __post_init__(self) -> None:
        super().__post_init__()
        self._by_slopes, self.radius = False, jnp.inf

    def assess(self, theta: jax.Array) -> Point:
        totals, size = self._totals(theta), self.gene.design.size
        scaled, is_nuisance = _Scaled.of(totals.hessian), jnp.arange(len(theta)) >= size
        moves = scaled.scale / jnp.sqrt(self.information)
        fraction = jnp.where(is_nuisance, NUISANCE_TOLERANCE, self.limits.step_tolerance)
        negligible = Tolerance(fraction * self.unit / moves, jnp.abs(theta * moves).max() / moves)
        bend = 0.0 if totals.bend is None else totals.bend / scaled.scale / scaled.scale[:, None]
        point = Point.of(totals, *scaled.inverse_with(jnp.asarray(bend, theta.dtype)), negligible)

        pull = ((totals.gradient / scaled.scale) ** 2).sum() / (self.information * self.unit**2)
        damped = -apply(
            scaled.inverse_with(_MARQUARDT * pull * jnp.eye(len(theta), dtype=theta.dtype))[0], totals.gradient
        )
        convex = point.curvature == Status.OK
        step = jnp.where(convex, point.step, damped)
        return point._replace(
            step=nuisance_step(step, theta, size) if self.gene.loss.nuisance else step,
            length=jnp.abs(step),
            settled=negligible.admits(step),
            kept=totals.hessian,
        )

    def kept(self, theta: jax.Array) -> jax.Array:
        return jnp.zeros((len(theta), len(theta)), theta.dtype)

    def checked_root(self, start: jax.Array, check: Objective) -> Root:
        """``check`` is the same objective on a stencil half a step on. The two agree if they resolve the loss."""
        steps = self.limits.max_steps
        found = minimise(self, start, self.solver, steps if self.solver is NEWTON else jnp.where(steps, OPTAX_STEPS, 0))
        scores = check.scores(found.theta)
        if (cost := self.gene.baseline_cost(found.theta)) is not None:
            scores += cost[1]
        gap, size = apply(found.inverse, scores.sum(axis=-1)), self.gene.design.size
        apart = jnp.abs(gap[:size] @ found.kept[:size, :size] @ gap[:size]) / self.information
        resolved = apart <= (self.limits.stencil_tolerance * self.unit) ** 2
        status = earliest(found.status, jnp.where(resolved, Status.OK, Status.UNRESOLVED))
        return Root(jnp.where(status == Status.OK, found.theta - gap / 2, found.theta), found.inverse, scores, status)
