"""Any loss, for one gene: the fit without a rhythm, the uncorrected fit, then the corrected one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxcs.core import minimisers
from jaxcs.core.linalg import apply, first_fault, invert
from jaxcs.core.minimisers import Outcome, Point, Solver, Tolerance, Totals
from jaxcs.core.sandwich import by_unit
from jaxcs.core.status import Status
from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, KernelSpec
from jaxcs.engine.objectives import OBJECTIVES, Linear, Objective
from jaxcs.engine.regression import Sampling
from jaxcs.engine.significance import no_rhythm_test
from jaxcs.losses import LINKS

_LONGEST_LOG_STEP = 3.0
_PATIENCE = 30


def fit_gene(spec: KernelSpec, design: Design, attempt: Attempt, sampling: Sampling, gene: Gene) -> GeneFit[jax.Array]:
    present, y = sampling.regression.weights, gene.y
    observed = jnp.where(present > 0, y, jnp.nan)
    highest = jnp.where(present > 0, y, -jnp.inf).max()
    y = jnp.where(present > 0, y, highest)
    status = finish.data_status(spec, sampling.regression, y.min() == highest)
    recorded = design.tested if design.recorded is None else design.recorded
    plain = Linear(spec, design._replace(corrected=recorded), attempt, y, present, gene.parameter)

    # A gene that has already failed takes no steps, so that it holds up no other.
    naive, null, unit = _uncorrected_fits(plain, observed, jnp.where(status == Status.OK, attempt.max_steps, 0))
    test = no_rhythm_test(plain, null.theta, naive.theta, sampling.regression.n)
    status = first_fault(
        (status != Status.OK, status),
        (null.status != Status.OK, null.status),
        (test.flat, Status.CONSTANT),
        (naive.status != Status.OK, naive.status),
    )

    objective = OBJECTIVES[spec.route](spec, design, attempt, y, present, plain.parameter)
    max_steps = jnp.where(status == Status.OK, attempt.max_steps, 0)
    solved = _minimise(objective, apply(design.first_guess, naive.theta), unit, max_steps, spec.solver)
    scores = objective.scores(solved.theta)
    gap = apply(solved.inverse, scores.sum(axis=-1))
    resolved = Tolerance(attempt.grid_tolerance * unit, jnp.abs(solved.theta).max()).admits(gap)
    derivatives = finish.if_perturbed(attempt, gap, lambda: -objective.score_derivatives(solved.theta))
    unit_scores = -by_unit(scores, design.people)
    return GeneFit(
        # Aliasing has opposite signs on the two grids, so their midpoint is better than either.
        theta=apply(design.to_user, solved.theta - gap / 2),
        naive=apply(design.to_user, naive.theta),
        statistic=test.statistic,
        test_df=test.df,
        published=jnp.zeros((), y.dtype),
        parameter=plain.parameter,
        n=sampling.regression.n,
        status=first_fault(
            (status != Status.OK, status), (solved.status != Status.OK, solved.status), (~resolved, Status.UNRESOLVED)
        ),
        **finish.uncertainty(spec, design, sampling.small_sample, solved.inverse, derivatives, unit_scores),
    )


def _start(plain: Linear, observed: jax.Array) -> jax.Array:
    loss, depth = plain.spec.loss, jnp.exp(plain.design.log_depth)
    intercept = loss.start or 0.0
    if callable(loss.start):
        intercept = loss.start(observed / depth)
    elif loss.start is None and loss.link:
        intercept = loss.link.of_mean((plain.y @ plain.present) / (depth @ plain.present))
    return jnp.zeros(len(plain.design.tested), observed.dtype).at[0].set(intercept)


def _uncorrected_fits(plain: Linear, observed: jax.Array, max_steps: jax.Array) -> tuple[Outcome, Outcome, jax.Array]:
    """The fits with and without waves, and the noise on eta's scale. Sets the objective's parameter."""
    estimator, start = plain.spec.loss.estimator, _start(plain, observed)

    def estimate(theta: jax.Array) -> jax.Array:
        assert estimator is not None
        return jnp.asarray(estimator(observed, plain.eta(theta)), observed.dtype)

    # The fits run as a loop, so that Newton's method is compiled once for them all.
    def stage(state: tuple[jax.Array, jax.Array], rhythmic: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Outcome]:
        theta, parameter = state
        if estimator:
            parameter = jax.lax.cond(rhythmic, estimate, lambda _: parameter, theta)
        objective = Linear(plain.spec, plain.design, plain.attempt, plain.y, plain.present, parameter)
        free = jnp.ones_like(theta).at[plain.spec.waves].set(rhythmic)
        outcome = _minimise(objective, jnp.where(rhythmic, theta, start), unit, max_steps, "newton", free)
        return (outcome.theta, parameter), outcome

    if estimator:
        plain.parameter = estimate(start)
    unit = _noise(plain, start)
    stages = jnp.array([True, True, False] if estimator else [True, False])
    (_, plain.parameter), outcomes = jax.lax.scan(stage, (start, plain.parameter), stages)
    naive, null = (jax.tree.map(lambda leaf, at=at: leaf[at], outcomes) for at in (-2, -1))
    return naive, null, unit


def _noise(plain: Linear, theta: jax.Array) -> jax.Array:
    """The scale that tolerances refer to. A link other than the identity bends on a scale of 1."""
    _, first, second = plain.slopes(plain.eta(theta))
    noise = jnp.sqrt((first @ first) * plain.present.sum()) / jnp.abs(second).sum()
    noise = jnp.where(jnp.isfinite(noise), noise, 1.0)
    return noise if plain.spec.loss.location else jnp.minimum(noise, 1.0)


def _minimise(
    objective: Objective,
    theta: jax.Array,
    unit: jax.Array,
    max_steps: jax.Array,
    solver: Solver,
    free: jax.Array | None = None,
) -> Outcome:
    loss = objective.spec.loss
    # Slopes alone guide Newton safely through the usual likelihoods, which spares their logarithms.
    logarithmic = loss.affine and loss.link in (LINKS["log"], LINKS["logit"]) and solver == "newton"

    def assess(theta: jax.Array) -> Point:
        value, size, gradient, hessian = objective.totals(theta)
        if logarithmic:
            value = size = jnp.zeros_like(value)
        if free is not None:
            gradient = gradient * free
            hessian = hessian * free * free[:, None] + jnp.diag(1 - free) * hessian[0, 0]
        tolerance = Tolerance(objective.attempt.step_tolerance * unit, jnp.abs(theta).max())
        return Point.of(Totals(value, size, gradient, hessian), *invert(hessian), tolerance)

    if solver == "newton":
        radius = _LONGEST_LOG_STEP if logarithmic else jnp.inf
        return minimisers.newton(assess, theta, max_steps, radius=radius, patience=_PATIENCE)
    steps = jnp.where(max_steps > 0, minimisers.OPTAX_STEPS, 0)
    return minimisers.descend(assess, theta, steps, solver=solver, objective=_mean_loss(objective))


def _mean_loss(objective: Objective) -> Callable[[jax.Array], jax.Array]:
    """For optax. The objective supplies the gradient, since JAX cannot reverse its loop over points."""

    @jax.custom_vjp
    def with_gradient(theta: jax.Array, value: jax.Array, gradient: jax.Array) -> jax.Array:
        return value

    with_gradient.defvjp(lambda _, value, gradient: (value, gradient), lambda gradient, g: (g * gradient, None, None))

    def mean_loss(theta: jax.Array) -> jax.Array:
        totals = objective.totals(jax.lax.stop_gradient(theta))
        return with_gradient(theta, totals.value, totals.gradient) / objective.present.sum()

    return mean_loss
