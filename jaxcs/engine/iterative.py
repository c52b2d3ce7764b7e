"""Any loss, for one gene: the fit without a rhythm, the uncorrected fit, then the corrected one."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, first_fault
from jaxcs.core.minimisers import NEWTON, Outcome
from jaxcs.core.sandwich import by_unit
from jaxcs.core.status import Status
from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, KernelSpec, Route
from jaxcs.engine.objectives import OBJECTIVES, Linear, Objective
from jaxcs.engine.regression import Sampling
from jaxcs.engine.search import assess, minimise, scales, tolerance
from jaxcs.engine.significance import no_rhythm_test
from jaxcs.losses import LINKS, is_built_in


def fit_gene(spec: KernelSpec, design: Design, attempt: Attempt, sampling: Sampling, gene: Gene) -> GeneFit[jax.Array]:
    weights = sampling.regression.weights
    observed = jnp.where(weights > 0, gene.y, jnp.nan)
    highest = jnp.where(weights > 0, gene.y, -jnp.inf).max()
    y = jnp.where(weights > 0, gene.y, highest)
    status = finish.data_status(spec, sampling.regression, y.min() == highest)
    recorded = design.uncorrected if design.recorded is None else design.recorded
    plain = Linear(spec, design._replace(corrected=recorded), attempt, y, weights, gene.parameter)

    # A gene that has already failed takes no steps, so that it holds up no other.
    naive, null, unit = _uncorrected_fits(
        plain, observed, gene.baseline, jnp.where(status == Status.OK, attempt.max_steps, 0)
    )
    test = no_rhythm_test(plain, null.theta, naive.theta, sampling.regression.n)
    status = first_fault(
        (status != Status.OK, status),
        (null.status != Status.OK, null.status),
        (test.flat, Status.CONSTANT),
        (naive.status != Status.OK, naive.status),
    )

    objective = OBJECTIVES[spec.route](spec, design, attempt, y, weights, plain.parameter)
    max_steps = jnp.where(status == Status.OK, attempt.max_steps, 0)
    solved = minimise(objective, _first_guess(plain, naive, unit), unit, max_steps, spec.solver)
    scores = objective.scores(solved.theta)
    bread, gradient = solved.inverse, jnp.zeros_like(solved.theta)
    if spec.loss.nuisance:  # its last step is longer than the curve's, and near a boundary it leaves a gradient
        final = assess(objective, unit, spec.solver, None, solved.theta)
        bread, gradient = final.inverse, final.gradient
    gap = apply(bread, scores.sum(axis=-1) - gradient)
    scale = scales(objective, 1 / jnp.diagonal(bread))
    resolved = tolerance(objective, attempt.grid_tolerance, unit, solved.theta, scale).admits(gap)
    # Aliasing has opposite signs on the two grids, so their midpoint is better than either.
    theta = solved.theta - gap / 2
    derivatives = finish.if_perturbed(attempt, gap, lambda: -objective.score_derivatives(solved.theta))
    unit_scores = -by_unit(scores, design.people)
    return GeneFit(
        theta=apply(design.to_user, plain.coefficients(theta)),
        naive=apply(design.to_user, plain.coefficients(naive.theta)),
        statistic=test.statistic,
        test_df=test.df,
        published=jnp.zeros((), y.dtype),
        parameter=plain.parameter,
        nuisance=theta[len(design.uncorrected) :],
        shortcuts_held=_shortcuts_held(objective, solved.theta, gene.baseline).astype(y.dtype),
        n=sampling.regression.n,
        status=first_fault(
            (status != Status.OK, status), (solved.status != Status.OK, solved.status), (~resolved, Status.UNRESOLVED)
        ),
        **finish.uncertainty(spec, design, sampling.small_sample, bread, derivatives, unit_scores),
    )


def _shortcuts_held(objective: Objective, theta: jax.Array, baseline: jax.Array) -> jax.Array:
    """A net under the proofs: at the answer, each sample's slope must be that of the user's loss as written."""
    loss = objective.spec.loss
    if loss.built_in or not (loss.shortcuts.location or objective.spec.route is Route.POOLED):
        return jnp.bool_(True)
    eta, used = objective.slopes_as_used(theta)
    if loss.shortcuts.location:
        objective, eta = replace(objective, y=objective.y + baseline), eta + baseline
    written, eps = objective.slopes(theta, eta), jnp.finfo(eta.dtype).eps
    allowed = jnp.sqrt(eps) * jnp.abs(written.first) + 64 * eps * jnp.abs(written.second * (1 + jnp.abs(eta)))
    return ~((jnp.abs(used - written.first) - allowed) @ jnp.ones_like(eta) > 0)


def _start(plain: Linear, observed: jax.Array, baseline: jax.Array) -> jax.Array:
    loss, depth = plain.spec.loss, jnp.exp(plain.design.log_depth)
    theta = jnp.append(jnp.zeros(len(plain.design.uncorrected), observed.dtype), loss.nuisance_start(observed.dtype))
    if loss.start is not None:
        restored = _restored(loss.start, baseline)
        start = loss.start(observed / depth + restored) if callable(loss.start) else loss.start
        return theta.at[0].set(start - restored)
    mean = (plain.y @ plain.weights) / (depth @ plain.weights)
    if loss.link:
        return theta.at[0].set(loss.link.of_mean(mean))
    # With no link, the mean is tried on each usual scale.
    trials = jnp.array([0.0, *(LINKS[name].of_mean(mean) for name in ("identity", "log", "logit"))], observed.dtype)
    values = jax.lax.map(lambda eta: plain.slopes(theta, jnp.full_like(plain.y, eta)).value.sum(), trials)
    return theta.at[0].set(trials[jnp.where(jnp.isfinite(values + trials), values, jnp.inf).argmin()])


def _restored(function: object, baseline: jax.Array) -> jax.Array | float:
    """A user's start or estimator must see y as it was given. Ours do not mind a baseline, and keep more digits."""
    return 0.0 if is_built_in(function) else baseline


def _first_guess(plain: Linear, naive: Outcome, unit: jax.Array) -> jax.Array:
    guess = apply(plain.design.first_guess, plain.coefficients(naive.theta))
    if not plain.spec.loss.nuisance:
        return guess
    # One that has gone to a boundary starts again, since the loss is too flat there to lead it back.
    informed = scales(plain, 1 / jnp.diagonal(naive.inverse))[len(guess) :] > 0.02 * unit
    return jnp.append(
        guess, jnp.where(informed, naive.theta[len(guess) :], plain.spec.loss.nuisance_start(guess.dtype))
    )


def _uncorrected_fits(
    plain: Linear, observed: jax.Array, baseline: jax.Array, max_steps: jax.Array
) -> tuple[Outcome, Outcome, jax.Array]:
    """The fits with and without waves, and the noise on eta's scale. Sets the objective's parameter."""
    estimator, start = plain.spec.loss.estimator, _start(plain, observed, baseline)

    def estimate(theta: jax.Array) -> jax.Array:
        assert estimator is not None
        restored = _restored(estimator, baseline)
        return jnp.asarray(estimator(observed + restored, plain.eta(theta) + restored), observed.dtype)

    # The fits run as a loop, so that Newton's method is compiled once for them all.
    def stage(state: tuple[jax.Array, jax.Array], rhythmic: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Outcome]:
        theta, parameter = state
        if estimator:
            parameter = jax.lax.cond(rhythmic, estimate, lambda _: parameter, theta)
        free = jnp.ones_like(theta).at[plain.spec.waves].set(rhythmic)
        objective = replace(plain, parameter=parameter)
        outcome = minimise(objective, jnp.where(rhythmic, theta, start), unit, max_steps, NEWTON, free)
        return (outcome.theta, parameter), outcome

    if estimator:
        plain.parameter = estimate(start)
    unit = _noise(plain, start)
    stages = jnp.array([True, True, False] if estimator else [True, False])
    (_, plain.parameter), outcomes = jax.lax.scan(stage, (start, plain.parameter), stages)
    naive, null = (jax.tree.map(lambda leaf, at=at: leaf[at], outcomes) for at in (-2, -1))
    # A nuisance parameter's start value may be far off, and the noise that it implies with it.
    return naive, null, jnp.minimum(unit, _noise(plain, null.theta)) if plain.spec.loss.nuisance else unit


def _noise(plain: Linear, theta: jax.Array) -> jax.Array:
    """The scale that tolerances refer to. A link other than the identity bends on a scale of 1."""
    slopes = plain.slopes(theta, plain.eta(theta))
    noise = jnp.sqrt((slopes.first @ slopes.first) * plain.weights.sum()) / jnp.abs(slopes.second).sum()
    noise = jnp.where(jnp.isfinite(noise), noise, 1.0)
    return noise if plain.spec.loss.shortcuts.location else jnp.minimum(noise, 1.0)
