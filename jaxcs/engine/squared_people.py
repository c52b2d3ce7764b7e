"""Squared loss in closed form, with a random baseline for each person.

A person's score is Σ x (y - x'θ) - s T (Σ y - T'θ), where T = Σ x and s is their shrinkage. All their samples
share one offset, so T T' is filtered as a whole: it is not the product of the filtered sums.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, first_fault, invert
from jaxcs.core.status import Status
from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, Grid, KernelSpec
from jaxcs.engine.baselines import turned, variance_ratio
from jaxcs.engine.regression import Regression, WithBaselines, rhythm_test
from jaxcs.engine.squared import excess_products, score_derivatives


class PeopleSums(NamedTuple):
    """What does not depend on y. People lie along the last axis."""

    regression: Regression
    hessians: jax.Array  # filtered Σ x x'
    totals: jax.Array  # filtered T
    products: jax.Array  # filtered T T'
    recorded_grams: jax.Array | None  # None unless some offsets are known


def _shifted_totals(design: Design, grid: Grid, weights: jax.Array) -> jax.Array:
    """T at each shift: points × coefficients × people."""
    assert design.people is not None
    moving, fixed = (design.people.totals(design.uncorrected, weights * (design.unknown == it)) for it in (True, False))
    return fixed + jax.vmap(turned, (None, 0))(moving, grid.basis)


def prepare(spec: KernelSpec, design: Design, attempt: Attempt, fit: Regression) -> PeopleSums:
    assert design.people is not None
    basis, recorded, by_person = design.corrected, design.recorded, design.people.totals
    excess = excess_products(spec, design, attempt)
    hessians = by_person((basis[:, None] * basis).at[spec.waves].add(excess), fit.weights)
    totals = by_person(basis, fit.weights)
    products = totals[:, None] * totals
    if not spec.berkson:
        shifted = _shifted_totals(design, attempt.grid, fit.weights)
        products = apply(attempt.grid.shift_weights, shifted[:, :, None] * shifted[:, None])
    recorded_grams = None if recorded is None else by_person(recorded[:, None] * recorded, fit.weights)
    return PeopleSums(fit, hessians, totals, products, recorded_grams)


def fit_gene(spec: KernelSpec, design: Design, attempt: Attempt, people: PeopleSums, gene: Gene) -> GeneFit[jax.Array]:
    fit, y = people.regression, gene.y
    assert design.people is not None and fit.grams is not None
    weighted = fit.weights * y if spec.weighted else y  # y is 0 already where it is missing
    test = rhythm_test(spec, design, fit, y, weighted)
    ratio = variance_ratio(fit, test.residuals, test.sums - apply(test.coefficients, fit.grams))
    model = WithBaselines.of(fit.grams, ratio)
    taken_off = model.shrinkage * test.sums[0]

    if design.recorded is None or people.recorded_grams is None:
        naive = apply(model.inverse, test.sums.sum(axis=-1) - fit.grams[0] @ taken_off)
        sums = apply(design.to_corrected, test.sums)
    else:
        inverse = WithBaselines.of(people.recorded_grams, ratio).inverse
        naive = apply(inverse, design.recorded @ weighted - people.recorded_grams[0] @ taken_off)
        sums = design.people.totals(design.corrected, weighted)
    sums, hessians = sums - people.totals * taken_off, people.hessians - model.shrinkage * people.products
    bread, curvature = invert(hessians.sum(axis=-1))
    theta = apply(bread, sums.sum(axis=-1))

    def derivatives() -> jax.Array:
        shifted = _shifted_totals(design, attempt.shifted, fit.weights)
        left = taken_off - model.shrinkage * jnp.einsum("p,qpu->qu", theta, shifted)
        of_baselines = left @ people.totals.T if spec.berkson else jnp.einsum("qpu,qu->qp", shifted, left)
        of_samples = score_derivatives(spec, design, attempt, fit.weights, y, theta)
        return of_samples - attempt.shift_perturbations @ of_baselines

    status = finish.data_status(spec, fit, test.flat)
    return GeneFit(
        theta=apply(design.to_user, theta),
        naive=apply(design.to_user, naive),
        level=test.sums[0].sum() / fit.weights.sum(),
        least_noise=jnp.zeros((), y.dtype),
        test_status=status,
        published=jnp.zeros((), y.dtype),
        parameter=gene.parameter,
        nuisance=jnp.zeros(0, y.dtype),
        restart=jnp.zeros(0, y.dtype),
        shortcuts_held=jnp.ones((), y.dtype),
        n=fit.n,
        status=first_fault((status != Status.OK, status), (jnp.bool_(True), curvature)),
        **finish.evidence(test),
        **finish.plain_error(spec, design, bread, test.noise),
        **finish.uncertainty(
            spec,
            design,
            model.small_sample(spec.waves),
            bread,
            finish.if_perturbed(attempt, theta, derivatives),
            sums - apply(theta, hessians),
        ),
    )
