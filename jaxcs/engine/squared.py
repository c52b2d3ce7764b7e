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


class TimeTerms(NamedTuple):
    """What depends on neither y nor the weights."""

    excess: jax.Array
    time_scores: jax.Array  # for one unit of each wave, on an even design: waves × coefficients × samples
    products: "_Products | None"

    @classmethod
    def of(cls, spec: KernelSpec, design: Design, attempt: Attempt) -> "TimeTerms":
        excess, waves = excess_products(spec, design, attempt), spec.waves
        gaps = design.uncorrected[waves] - design.first_guess.T[waves] @ design.corrected
        scores = design.corrected * gaps[:, None] - apply(design.first_guess.T[waves, waves], excess)
        plain = len(design.corrected) == 3 and spec.keep is not Keep.INFLUENCE
        return cls(excess, scores, _Products.of(design.corrected, excess) if plain else None)


class NormalEquations(NamedTuple):
    """The side of the corrected equations that does not depend on y."""

    sampling: Sampling
    terms: TimeTerms
    bread: jax.Array
    curvature: jax.Array  # a Status
    precision: jax.Array  # of the corrected waves
    naive_inverse: jax.Array | None  # None unless some offsets are known
    unevenness: jax.Array | float


def excess_products(spec: KernelSpec, design: Design, attempt: Attempt) -> jax.Array:
    """Filtered x x' less the product of filtered x: waves × coefficients × samples."""
    basis, waves, grid = design.corrected, spec.waves, attempt.grid
    excess = jnp.zeros((len(basis[waves]), *basis.shape), basis.dtype)
    if spec.berkson:
        return excess
    products = (grid.basis.T[:, None] * grid.basis.T) @ grid.weights
    return excess.at[:, waves].set(products - basis[waves, None] * basis[waves])


def prepare(spec: KernelSpec, design: Design, terms: TimeTerms, sampling: Sampling) -> NormalEquations:
    waves, weights = spec.waves, sampling.regression.weights
    bread, curvature = invert(gram(design.corrected, weights).at[waves].add(terms.excess @ weights))
    naive_inverse = None if design.recorded is None else invert(gram(design.recorded, weights))[0]
    unevenness = 1.0 if spec.berkson else _unevenness(terms.time_scores, weights)
    return NormalEquations(sampling, terms, bread, curvature, invert(bread[waves, waves])[0], naive_inverse, unevenness)


def _unevenness(time_scores: jax.Array, weights: jax.Array) -> jax.Array:
    """How much of the time scores counts as error: 0 on an even schedule, and mostly 1 at random times.

    Time scores are the scores if y lay on the uncorrected curve. They depend on recorded time alone.
    """
    realised = _UNEVENNESS_FACTOR * ((time_scores @ weights) ** 2).sum()
    at_random_times = (time_scores**2).sum(axis=(0, 1)) @ weights**2
    return jnp.sqrt(jnp.where(realised < at_random_times, realised / at_random_times, 1.0))


class _Products(NamedTuple):
    """For the plain cosinor, whose meat is quicker as three matrix products than from each sample's score.

    That score is basis × error - waves · excess. Each field holds the six entries of the lower triangle.
    """

    of_squares: jax.Array
    of_errors: jax.Array
    of_waves: jax.Array

    @classmethod
    def of(cls, basis: jax.Array, excess: jax.Array) -> "_Products":
        a, b = np.tril_indices(3)
        crossed = excess[:, a] * basis[b] + excess[:, b] * basis[a]
        return cls(basis[a] * basis[b], crossed, excess[:, None, a] * excess[:, b])

    def meat(self, waves: jax.Array, errors: jax.Array, weights: jax.Array) -> jax.Array:
        crossed = self.of_errors @ (weights * errors) - apply(waves, self.of_waves @ weights)
        lower = self.of_squares @ (weights * errors**2) - apply(waves, crossed)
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

    kept, terms = equations.unevenness, equations.terms
    errors = y - apply((1 - kept) * test.coefficients, design.uncorrected) - apply(kept * theta, basis)
    if terms.products:
        squares = small_sample.squared_inflation * (fit.weights**2 if spec.weighted else fit.weights)
        scores, meat = None, terms.products.meat(kept * theta[waves], errors, squares)
    else:
        scores, meat = (basis * errors - apply(kept * theta[waves], terms.excess)) * fit.weights, None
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
        restart=jnp.zeros(0, y.dtype),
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
