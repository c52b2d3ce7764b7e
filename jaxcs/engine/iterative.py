"""Any loss, for one gene: the fit without a rhythm, the uncorrected fit, then the corrected one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core import minimisers
from jaxcs.core.linalg import apply, first_fault, invert
from jaxcs.core.minimisers import Outcome, Point
from jaxcs.core.status import Status
from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, GeneFit, Recipe
from jaxcs.engine.regression import Regression, Spread, regression, spread
from jaxcs.engine.routes import ROUTES, Linear, Route
from jaxcs.engine.significance import no_rhythm_test
from jaxcs.losses import LINKS

_LONGEST_LOG_STEP = 3.0
_PATIENCE = 30


class Shared(NamedTuple):
    """What genes with the same missing values share."""

    regression: Regression
    spread: Spread


def prepare(recipe: Recipe, design: Design, attempt: Attempt, present: jax.Array) -> Shared:
    fit = regression(recipe, design, present, present.sum())
    return Shared(fit, spread(recipe, design, fit))


def fit_gene(recipe: Recipe, design: Design, attempt: Attempt, shared: Shared, y: Any, parameter: Any) -> GeneFit:
    present = shared.regression.weights
    observed = jnp.where(present > 0, y, jnp.nan)
    highest = jnp.where(present > 0, y, -jnp.inf).max()
    y = jnp.where(present > 0, y, highest)
    status = finish.data_status(recipe, shared.regression, y.min() == highest)
    recorded = design.tested if design.recorded is None else design.recorded
    plain = Linear(recipe, design._replace(corrected=recorded), attempt, y, present, parameter)

    # A gene that has already failed takes no steps, so that it holds up no other.
    naive, null, unit = _uncorrected_fits(plain, observed, jnp.where(status == Status.OK, attempt.max_steps, 0))
    test = no_rhythm_test(plain, null.theta, naive.theta, shared.regression.n)
    status = first_fault(
        (status != Status.OK, status),
        (null.status != Status.OK, null.status),
        (test.flat, Status.CONSTANT),
        (naive.status != Status.OK, naive.status),
    )

    route = ROUTES[recipe.route](recipe, design, attempt, y, present, plain.parameter)
    max_steps = jnp.where(status == Status.OK, attempt.max_steps, 0)
    solved = _minimise(route, apply(design.first_guess, naive.theta), unit, max_steps, recipe.solver)
    scores = route.scores(solved.theta)
    gap = apply(solved.inverse, scores.sum(axis=-1))
    resolved = jnp.abs(gap).max() <= _tolerance(attempt.grid_tolerance, unit, solved.theta)
    none = jnp.zeros((len(attempt.nudges), len(gap)), y.dtype)
    pulls = jax.lax.cond(attempt.nudged, lambda: -route.pulls(solved.theta), lambda: none)
    scores = design.people.totals(scores) if design.people else scores
    return GeneFit(
        # Aliasing has opposite signs on the two grids, so their midpoint is better than either.
        theta=apply(design.to_user, solved.theta - gap / 2),
        naive=apply(design.to_user, naive.theta),
        statistic=test.statistic,
        test_df=test.df,
        published=jnp.zeros((), y.dtype),
        parameter=plain.parameter,
        n=shared.regression.n,
        status=first_fault(
            (status != Status.OK, status), (solved.status != Status.OK, solved.status), (~resolved, Status.UNRESOLVED)
        ),
        **finish.sandwich(recipe, design, shared.spread, solved.inverse, -scores, pulls),
    )


def _start(plain: Linear, observed: jax.Array) -> jax.Array:
    family, depth = plain.recipe.family, jnp.exp(plain.design.log_depth)
    intercept = family.start or 0.0
    if callable(family.start):
        intercept = family.start(observed / depth)
    elif family.start is None and family.link:
        intercept = family.link.of_mean((plain.y @ plain.present) / (depth @ plain.present))
    return jnp.zeros(len(plain.design.tested), observed.dtype).at[0].set(intercept)


def _uncorrected_fits(plain: Linear, observed: jax.Array, max_steps: Any) -> tuple[Outcome, Outcome, jax.Array]:
    """The fits with and without waves, and the noise on eta's scale. Sets the route's parameter."""
    estimator, start = plain.recipe.family.estimator, _start(plain, observed)

    def estimate(theta: jax.Array) -> jax.Array:
        assert estimator is not None
        return jnp.asarray(estimator(observed, plain.eta(theta)), observed.dtype)

    # The fits run as a loop, so that Newton's method is compiled once for them all.
    def stage(state: Any, rhythmic: Any) -> tuple[Any, Any]:
        theta, parameter = state
        if estimator:
            parameter = jax.lax.cond(rhythmic, estimate, lambda _: parameter, theta)
        route = Linear(plain.recipe, plain.design, plain.attempt, plain.y, plain.present, parameter)
        free = jnp.ones_like(theta).at[plain.recipe.waves].set(rhythmic)
        outcome = _minimise(route, jnp.where(rhythmic, theta, start), unit, max_steps, "newton", free)
        return (outcome.theta, parameter), outcome

    if estimator:
        plain.parameter = estimate(start)
    unit = _noise(plain, start)
    stages = np.array([True, True, False] if estimator else [True, False])
    (_, plain.parameter), outcomes = jax.lax.scan(stage, (start, plain.parameter), stages)
    naive, null = (jax.tree.map(lambda leaf, at=at: leaf[at], outcomes) for at in (-2, -1))
    return naive, null, unit


def _noise(plain: Linear, theta: jax.Array) -> jax.Array:
    """The scale that tolerances refer to. A link other than the identity bends on a scale of 1."""
    _, first, second = plain.slopes(plain.eta(theta))
    noise = jnp.sqrt((first @ first) * plain.present.sum()) / jnp.abs(second).sum()
    noise = jnp.where(jnp.isfinite(noise), noise, 1.0)
    return noise if plain.recipe.family.location else jnp.minimum(noise, 1.0)


def _tolerance(relative: Any, unit: jax.Array, theta: jax.Array) -> jax.Array:
    return jnp.maximum(relative * unit, 64 * jnp.finfo(theta.dtype).eps * jnp.abs(theta).max())


def _minimise(route: Route, theta: jax.Array, unit: Any, max_steps: Any, solver: Any, free: Any = None) -> Outcome:
    family = route.recipe.family
    # Slopes alone guide Newton safely through the usual likelihoods, which spares their logarithms.
    logarithmic = family.affine and family.link in (LINKS["log"], LINKS["logit"]) and solver == "newton"

    def assess(theta: jax.Array) -> Point:
        value, size, gradient, hessian = route.totals(theta)
        if logarithmic:
            value = size = jnp.zeros_like(value)
        if free is not None:
            gradient = gradient * free
            hessian = hessian * free * free[:, None] + jnp.diag(1 - free) * hessian[0, 0]
        inverse, curvature = invert(hessian)
        step = -apply(inverse, gradient)
        settled = jnp.abs(step).max() <= _tolerance(route.attempt.step_tolerance, unit, theta)
        return Point(value, jnp.sqrt(jnp.finfo(size.dtype).eps) * size, gradient, inverse, curvature, step, settled)

    if solver == "newton":
        radius = _LONGEST_LOG_STEP if logarithmic else jnp.inf
        return minimisers.newton(assess, theta, max_steps, radius=radius, patience=_PATIENCE)
    steps = jnp.where(max_steps > 0, minimisers.OPTAX_STEPS, 0)
    return minimisers.descend(assess, theta, steps, solver=solver, objective=_mean_loss(route))


def _mean_loss(route: Route) -> Callable[[jax.Array], jax.Array]:
    """For optax. The route supplies the gradient, since JAX cannot reverse its loop over points."""

    @jax.custom_vjp
    def with_gradient(theta: jax.Array, value: jax.Array, gradient: jax.Array) -> jax.Array:
        return value

    with_gradient.defvjp(lambda _, value, gradient: (value, gradient), lambda gradient, g: (g * gradient, None, None))

    def objective(theta: jax.Array) -> jax.Array:
        totals = route.totals(jax.lax.stop_gradient(theta))
        return with_gradient(theta, totals.value, totals.gradient) / route.present.sum()

    return objective
