"""Minimise an objective: its tolerance, the scales of its parameters, and the limits on a step."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcs.core import minimisers
from jaxcs.core.linalg import invert
from jaxcs.core.minimisers import NEWTON, Outcome, Point, Solver, Tolerance
from jaxcs.engine.objectives import Objective
from jaxcs.losses import LINKS

_LONGEST_LOG_STEP = 3.0
_PATIENCE = 30
_NUISANCE_TOLERANCE = 1e-3


def scales(objective: Objective, curvatures: jax.Array) -> jax.Array:
    """What change of the intercept moves the loss as much as a unit of each parameter. Coefficients count as 1.

    Judged so, a nuisance parameter that heads for a boundary, as a share of 0 does in logits, is no runaway:
    it settles once it no longer matters.
    """
    coefficients = jnp.ones_like(objective.coefficients(curvatures))
    ratios = jnp.sqrt(jnp.abs(curvatures[len(coefficients) :] / curvatures[0]))
    return jnp.append(coefficients, jnp.where((ratios > 0) & jnp.isfinite(ratios), ratios, 1.0))


def tolerance(
    objective: Objective, fraction: jax.Array, unit: jax.Array, theta: jax.Array, scale: jax.Array
) -> Tolerance:
    """A change is negligible if it is this fraction of the noise, whose size on eta's scale is ``unit``."""
    magnitude = jnp.abs(objective.coefficients(theta)).max()
    if not objective.spec.loss.nuisance:
        return Tolerance(fraction * unit, magnitude)
    is_nuisance = jnp.arange(len(theta)) >= len(objective.design.uncorrected)
    fraction = jnp.where(is_nuisance, jnp.maximum(fraction, _NUISANCE_TOLERANCE), fraction)
    return Tolerance(fraction * unit / scale, jnp.where(is_nuisance, jnp.abs(theta), magnitude))


def _is_logarithmic(objective: Objective, solver: Solver) -> bool:
    """Slopes alone guide Newton safely through the usual likelihoods, which spares their logarithms."""
    loss = objective.spec.loss
    return loss.shortcuts.affine and loss.link in (LINKS["log"], LINKS["logit"]) and solver is NEWTON


def assess(objective: Objective, unit: jax.Array, solver: Solver, free: jax.Array | None, theta: jax.Array) -> Point:
    """``free`` is 0 for the parameters that stay as they are."""
    totals = objective.full_totals(theta) if free is None else objective.full_totals(theta).only(free)
    if _is_logarithmic(objective, solver):
        totals = totals._replace(value=jnp.zeros_like(totals.value), size=jnp.zeros_like(totals.size))
    hessian, scale = totals.hessian, scales(objective, jnp.diagonal(totals.hessian))
    negligible = tolerance(objective, objective.attempt.step_tolerance, unit, theta, scale)
    if not objective.spec.loss.nuisance:
        return Point.of(totals, *invert(hessian), negligible)
    inverse, curvature = invert(hessian / scale / scale[:, None])
    point = Point.of(totals, inverse / scale / scale[:, None], curvature, negligible)
    # A long step could land a nuisance parameter where the loss is flat, and leave it there.
    overshoot = (jnp.abs(point.step) / (2 + jnp.abs(theta) / 4))[len(objective.design.uncorrected) :].max()
    return point._replace(step=point.step / jnp.maximum(overshoot, 1.0), length=point.length * scale)


def minimise(
    objective: Objective,
    theta: jax.Array,
    unit: jax.Array,
    max_steps: jax.Array,
    solver: Solver,
    free: jax.Array | None = None,
) -> Outcome:
    at = functools.partial(assess, objective, unit, solver, free)
    if solver is NEWTON:
        radius = _LONGEST_LOG_STEP if _is_logarithmic(objective, solver) else jnp.inf
        return minimisers.newton(at, theta, max_steps, radius=radius, patience=_PATIENCE)
    steps = jnp.where(max_steps > 0, minimisers.OPTAX_STEPS, 0)
    return minimisers.descend(at, theta, steps, solver=solver, objective=_mean_loss(objective))


def _mean_loss(objective: Objective) -> Callable[[jax.Array], jax.Array]:
    """For optax. The objective supplies the gradient, since JAX cannot reverse its loop over points."""

    @jax.custom_vjp
    def with_gradient(theta: jax.Array, value: jax.Array, gradient: jax.Array) -> jax.Array:
        return value

    with_gradient.defvjp(lambda _, value, gradient: (value, gradient), lambda gradient, g: (g * gradient, None, None))

    def mean_loss(theta: jax.Array) -> jax.Array:
        totals = objective.full_totals(jax.lax.stop_gradient(theta))
        return with_gradient(theta, totals.value, totals.gradient) / objective.weights.sum()

    return mean_loss
