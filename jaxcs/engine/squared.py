"""Squared loss in closed form, for independent samples.

The score of a sample is x y - x x' θ. Filtering x and x x' once, for all genes, corrects it exactly.
The caller takes each gene's baseline off y, so that it costs no digits here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.linalg import apply, first_fault, gram, invert
from jaxcs.core.status import Status
from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, Keep, KernelSpec
from jaxcs.engine.regression import Sampling, rhythm_test

# Set by experiments/unevenness.py; docs/formulas.md has its table.
_UNEVENNESS_FACTOR = 2


class NormalEquations(NamedTuple):
    """The side of the corrected equations that does not depend on y."""

    sampling: Sampling
    bread: jax.Array
    curvature: jax.Array  # a Status
    precision: jax.Array  # of the corrected waves
    naive_inverse: jax.Array | None  # None unless some offsets are known
    excess: jax.Array
    unevenness: jax.Array | float = 1.0
    meat: "_CosinorMeat | None" = None


def excess_products(spec: KernelSpec, design: Design, attempt: Attempt) -> jax.Array:
    """Filtered x x' less the product of filtered x: waves × coefficients × samples."""
    basis, waves, grid = design.corrected, spec.waves, attempt.grid
    excess = jnp.zeros((len(basis[waves]), *basis.shape), basis.dtype)
    if spec.berkson:
        return excess
    products = (grid.basis.T[:, None] * grid.basis.T) @ grid.weights
    return excess.at[:, waves].set(products - basis[waves, None] * basis[waves])


def prepare(spec: KernelSpec, design: Design, attempt: Attempt, sampling: Sampling) -> NormalEquations:
    basis, waves, weights = design.corrected, spec.waves, sampling.regression.weights
    excess = excess_products(spec, design, attempt)
    bread, curvature = invert(gram(basis, weights).at[waves].add(excess @ weights))
    naive_inverse = None if design.recorded is None else invert(gram(design.recorded, weights))[0]
    precision, _ = invert(bread[waves, waves])
    equations = NormalEquations(sampling, bread, curvature, precision, naive_inverse, excess)
    if not spec.berkson:
        equations = equations._replace(unevenness=_unevenness(spec, design, equations))
    if spec.complete and design.recorded is None and len(basis) == 3 and spec.keep is not Keep.INFLUENCE:
        equations = equations._replace(meat=_CosinorMeat.of(spec, design, equations))
    return equations


def _time_scores(
    spec: KernelSpec, design: Design, equations: NormalEquations, naive: jax.Array, theta: jax.Array
) -> jax.Array:
    """The scores if y lay on the uncorrected curve. They depend on recorded time alone."""
    gap = apply(naive, design.uncorrected) - apply(theta, design.corrected)
    return design.corrected * gap - apply(theta[spec.waves], equations.excess)


def _by_wave(spec: KernelSpec, design: Design, equations: NormalEquations, correction: jax.Array) -> jax.Array:
    """The time scores for one unit of each wave, if ``correction`` takes the naive theta to the corrected."""
    units = jnp.eye(len(correction), dtype=correction.dtype)[spec.waves]
    return jax.vmap(lambda *pair: _time_scores(spec, design, equations, *pair))(units, correction.T[spec.waves])


def _unevenness(spec: KernelSpec, design: Design, equations: NormalEquations) -> jax.Array:
    """How much of the time scores counts as error: 0 on an even schedule, and mostly 1 at random times."""
    scores, weights = _by_wave(spec, design, equations, design.first_guess), equations.sampling.regression.weights
    realised = _UNEVENNESS_FACTOR * ((scores @ weights) ** 2).sum()
    at_random_times = (scores**2).sum(axis=(0, 1)) @ weights**2
    return jnp.sqrt(jnp.where(realised < at_random_times, realised / at_random_times, 1.0))


class _CosinorMeat(NamedTuple):
    """The meat of the plain cosinor, from two matrix products with the naive residuals.

    It is a quadratic form in the residuals and the waves. Each field holds the six entries of the lower triangle.
    """

    of_squares: jax.Array
    of_residuals: jax.Array
    of_waves: jax.Array

    @classmethod
    def of(cls, spec: KernelSpec, design: Design, equations: NormalEquations) -> "_CosinorMeat":
        weights = equations.sampling.regression.weights
        inflation = equations.sampling.small_sample.inflation * weights
        correction = equations.bread @ (design.corrected * weights @ design.uncorrected.T)
        timed = _by_wave(spec, design, equations, correction) * equations.unevenness * inflation
        basis = design.corrected * inflation
        a, b = np.tril_indices(3)
        crossed = timed[:, a] * basis[b] + timed[:, b] * basis[a]
        return cls(basis[a] * basis[b], crossed, jnp.einsum("jkn,lkn->jlk", timed[:, a], timed[:, b]))

    def __call__(self, waves: jax.Array, residuals: jax.Array) -> jax.Array:
        lower = self.of_squares @ residuals**2 + apply(
            waves, self.of_residuals @ residuals + apply(waves, self.of_waves)
        )
        return lower[np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])]


def fit_gene(
    spec: KernelSpec, design: Design, attempt: Attempt, equations: NormalEquations, gene: Gene
) -> GeneFit[jax.Array]:
    (fit, small_sample), basis, waves, y = equations.sampling, design.corrected, spec.waves, gene.y
    weighted = fit.weights * y if spec.weighted else y  # y is 0 already where it is missing
    test = rhythm_test(spec, design, fit, y, weighted)
    naive, sums = test.coefficients, apply(design.to_corrected, test.sums)
    if design.recorded is not None and equations.naive_inverse is not None:
        naive = equations.naive_inverse @ (design.recorded @ weighted)
        sums = basis @ weighted
    theta = equations.bread @ sums

    if equations.meat:
        scores, meat = None, equations.meat(naive[waves], test.residuals)
    else:
        unevenness = equations.unevenness
        timed = _time_scores(spec, design, equations, unevenness * test.coefficients, unevenness * theta)
        scores, meat = (basis * test.residuals + timed) * fit.weights, None
    derivatives = finish.if_perturbed(
        attempt, theta, lambda: score_derivatives(spec, design, attempt, fit.weights, y, theta)
    )
    status = finish.data_status(spec, fit, test.flat)
    return GeneFit(
        theta=apply(design.to_user, theta),
        naive=apply(design.to_user, naive),
        level=test.sums[0] / fit.weights.sum(),
        least_noise=jnp.zeros((), y.dtype),
        test_status=status,
        published=(theta[waves] * apply(equations.precision, theta[waves])).sum(),
        parameter=gene.parameter,
        nuisance=jnp.zeros(0, y.dtype),
        shortcuts_held=jnp.ones((), y.dtype),
        n=fit.n,
        status=first_fault((status != Status.OK, status), (jnp.bool_(True), equations.curvature)),
        **finish.evidence(test),
        **finish.plain_error(spec, design, equations.bread, test.noise),
        **finish.uncertainty(spec, design, small_sample, equations.bread, derivatives, scores, meat),
    )


def score_derivatives(
    spec: KernelSpec, design: Design, attempt: Attempt, weights: jax.Array, y: jax.Array, theta: jax.Array
) -> jax.Array:
    """Of the summed score, along each perturbation of the offset."""
    points, waves, perturbations = attempt.shifted.basis, spec.waves, attempt.offset_perturbations
    changes = jnp.einsum("qa,rqn->ran", points, perturbations)
    derivatives = -jnp.einsum("pn,ran,n->rpa", design.corrected, changes, weights) @ theta[waves]
    if spec.berkson:
        return derivatives
    rest = (y - apply(theta.at[waves].set(0.0), design.corrected)) * weights
    return derivatives.at[:, waves].set(changes @ rest - (perturbations @ weights * (points @ theta[waves])) @ points)
