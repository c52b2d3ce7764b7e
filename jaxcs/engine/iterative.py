"""Any loss, for one gene: the fit without a rhythm, the uncorrected fit, then the corrected one."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, first_fault, total
from jaxcs.core.status import Status
from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, KernelSpec
from jaxcs.engine.objectives import OBJECTIVES, Linear, Objective
from jaxcs.engine.pooling import Pool, Pooled, PooledBerkson
from jaxcs.engine.regression import Sampling
from jaxcs.engine.search import assess, minimise, scales, tolerance
from jaxcs.engine.significance import least_noise, no_rhythm_test
from jaxcs.engine.uncorrected import Uncorrected, uncorrected_fits
from jaxcs.engine.working import link_holds, working

_NEARLY = 0.005  # of the noise. With a wider gap, a coarse grid may have led to a root that is not there.


def fit_gene(
    spec: KernelSpec, design: Design, attempt: Attempt, pools: tuple[Pool, Pool] | None, sampling: Sampling, gene: Gene
) -> GeneFit[jax.Array]:
    y, weights, status = gene.y, sampling.regression.weights, finish.data_status(spec, sampling.regression)
    if not spec.complete:  # the loss need not be finite at 0
        y = jnp.where(weights > 0, y, jnp.where(weights > 0, y, -jnp.inf).max())
    recorded = design.uncorrected if design.recorded is None else design.recorded
    plain = Linear(spec, design._replace(corrected=recorded), attempt, y, weights, gene.parameter)
    pooling = PooledBerkson if spec.berkson else Pooled
    pooled = pooling(spec, design, attempt, y, weights, gene.parameter, pools=pools) if pools else None

    # A gene that has already failed takes no steps, so that it holds up no other.
    fits = uncorrected_fits(
        plain, pooled, sampling, gene.baseline, jnp.where(status == Status.OK, attempt.max_steps, 0)
    )
    plain, naive, unit = fits.objective, fits.naive, fits.unit
    test = no_rhythm_test(fits, sampling.regression.n)
    status = first_fault(
        (status != Status.OK, status),
        (fits.null.status != Status.OK, fits.null.status),
        (test.flat, Status.CONSTANT),
        (naive.status != Status.OK, naive.status),
    )

    if pooled:
        objective: Objective = pooled.with_parameter(plain.parameter)
    else:
        objective = OBJECTIVES[spec.route](spec, design, attempt, y, weights, plain.parameter, plain.baselines)
    max_steps = jnp.where(status == Status.OK, attempt.max_steps, 0)
    start = jnp.where(jnp.isfinite(gene.start).all(), gene.start, _first_guess(fits))
    solved = minimise(objective, start, unit, max_steps, spec.solver)
    scores = objective.full_scores(solved.theta)
    bread, gradient = solved.inverse, jnp.zeros_like(solved.theta)
    if spec.loss.nuisance:  # its last step is longer than the curve's, and near a boundary it leaves a gradient
        final = assess(objective, unit, spec.solver, None, solved.theta)
        bread, gradient = final.inverse, final.gradient
    gap = apply(bread, scores.sum(axis=-1) - gradient)
    scale = scales(objective, 1 / jnp.diagonal(bread))
    resolved = tolerance(objective, attempt.grid_tolerance, unit, solved.theta, scale).admits(gap)
    nearly = tolerance(objective, jnp.maximum(_NEARLY, attempt.grid_tolerance), unit, solved.theta, scale).admits(gap)
    # Aliasing has opposite signs on the two grids, so their midpoint is better than either.
    theta = solved.theta - gap / 2
    derivatives = finish.if_perturbed(attempt, gap, lambda: -objective.score_derivatives(solved.theta))
    curvature, scatter = _about_the_curve(fits, sampling.regression.n)
    return GeneFit(
        theta=apply(design.to_user, plain.coefficients(theta)),
        naive=apply(design.to_user, plain.coefficients(naive.theta)),
        level=fits.null.theta[0],
        least_noise=least_noise(fits, sampling.regression.n),
        test_status=status,
        published=jnp.zeros((), y.dtype),
        parameter=plain.parameter,
        nuisance=theta[len(design.uncorrected) :],
        restart=jnp.where(nearly & (solved.status == Status.OK), theta, jnp.inf),
        shortcuts_held=_shortcuts_held(objective, solved.theta, gene.baseline).astype(y.dtype),
        n=sampling.regression.n,
        status=first_fault(
            (status != Status.OK, status), (solved.status != Status.OK, solved.status), (~resolved, Status.UNRESOLVED)
        ),
        **finish.evidence(test),
        **finish.plain_error(spec, design, bread * curvature, test.noise if design.people else scatter),
        **finish.uncertainty(spec, design, fits.small_sample, bread, derivatives, -scores),
    )


def _about_the_curve(fits: Uncorrected, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The loss's mean curvature, and Pearson's estimate of the noise."""
    plain, theta = fits.objective, fits.naive.theta
    eta = plain.eta(theta) if plain.baselines is None else plain.baselines.eta
    residuals, information, _ = working(plain, theta, eta, link_holds(plain, theta))
    curvature = information @ plain.weights / count
    return curvature, (information * residuals**2) @ plain.weights / curvature / (count - len(theta))


def _shortcuts_held(objective: Objective, theta: jax.Array, baseline: jax.Array) -> jax.Array:
    """A net under the proofs: at the answer, each sample's slope must be that of the user's loss as written."""
    loss = objective.spec.loss
    if loss.built_in or not (loss.shortcuts.location or isinstance(objective, Pooled)):
        return jnp.bool_(True)
    eta, used = objective.slopes_as_used(theta)
    if loss.shortcuts.location:
        objective, eta = replace(objective, y=objective.y + baseline), eta + baseline
    written, eps = objective.slopes(theta, eta), jnp.finfo(eta.dtype).eps
    allowed = jnp.sqrt(eps) * jnp.abs(written.first) + 64 * eps * jnp.abs(written.second * (1 + jnp.abs(eta)))
    return ~(total(jnp.abs(used - written.first) - allowed) > 0)


def _first_guess(fits: Uncorrected) -> jax.Array:
    plain, naive, unit = fits.objective, fits.naive, fits.unit
    guess = apply(plain.design.first_guess, plain.coefficients(naive.theta))
    if not plain.spec.loss.nuisance:
        return guess
    # One that has gone to a boundary starts again, since the loss is too flat there to lead it back.
    informed = scales(plain, 1 / jnp.diagonal(naive.inverse))[len(guess) :] > 0.02 * unit
    return jnp.append(
        guess, jnp.where(informed, naive.theta[len(guess) :], plain.spec.loss.nuisance_start(guess.dtype))
    )
