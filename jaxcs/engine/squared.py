"""Squared loss in closed form.

The score of a sample is x y - x x' θ. Filtering x and x x' once, for all genes, corrects it exactly.
The caller takes each gene's baseline off y, so that it costs no digits here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.linalg import apply, first_fault, gram, invert
from jaxcs.core.status import Status
from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, GeneFit, Recipe
from jaxcs.engine.regression import Regression, Spread, regression, rhythm_test, spread


class Shared(NamedTuple):
    """What genes with the same missing values share."""

    regression: Regression
    spread: Spread
    bread: jax.Array
    curvature: jax.Array
    precision: jax.Array  # of the corrected waves
    naive_inverse: Any  # None unless some offsets are known
    excess: jax.Array  # filtered x x' less the product of filtered x: waves × coefficients × samples
    hessians: Any = None  # by person
    chance: Any = 1.0
    meat: Any = None


def prepare(recipe: Recipe, design: Design, attempt: Attempt, present: jax.Array) -> Shared:
    fit = regression(recipe, design, present, present.sum())
    basis, waves, grid = design.corrected, recipe.waves, attempt.grid
    excess = jnp.zeros((len(basis[waves]), *basis.shape), basis.dtype)
    if not recipe.berkson:
        products = (grid.basis.T[:, None] * grid.basis.T) @ grid.weights
        excess = excess.at[:, waves].set(products - basis[waves, None] * basis[waves])
    bread, curvature = invert(gram(basis, present).at[waves].add(excess @ present))
    naive_inverse = None if design.recorded is None else invert(gram(design.recorded, present))[0]
    precision, _ = invert(bread[waves, waves])
    shared = Shared(fit, spread(recipe, design, fit), bread, curvature, precision, naive_inverse, excess)
    if design.people:
        return shared._replace(hessians=design.people.totals((basis[:, None] * basis).at[waves].add(excess), present))
    if not recipe.berkson:
        shared = shared._replace(chance=_chance(recipe, design, shared))
    if recipe.complete and design.recorded is None and len(basis) == 3 and not recipe.keep_influence:
        shared = shared._replace(meat=_Meat.of(recipe, design, shared))
    return shared


def _curve_scores(recipe: Recipe, design: Design, shared: Shared, naive: Any, theta: Any) -> jax.Array:
    """The scores if y lay on the uncorrected curve. They depend on recorded time alone."""
    gap = apply(naive, design.tested) - apply(theta, design.corrected)
    return design.corrected * gap - apply(theta[recipe.waves], shared.excess)


def _by_wave(recipe: Recipe, design: Design, shared: Shared, correction: jax.Array) -> jax.Array:
    """The curve's scores for one unit of each wave, if ``correction`` takes the naive theta to the corrected."""
    units = jnp.eye(len(correction), dtype=correction.dtype)[recipe.waves]
    return jax.vmap(lambda *pair: _curve_scores(recipe, design, shared, *pair))(units, correction.T[recipe.waves])


def _chance(recipe: Recipe, design: Design, shared: Shared) -> jax.Array:
    """How much of the curve's scores counts as error, from 0 to 1.

    A sandwich takes the times for random, so it counts them in full. On an even schedule they cancel
    exactly, and counting them would widen every interval. So they are scaled by how uneven the times are
    beside random ones; the 2 keeps the coverage at random times near its level.
    """
    parts, present = _by_wave(recipe, design, shared, design.first_guess), shared.regression.weights
    realised, by_chance = ((parts @ present) ** 2).sum(), (parts**2).sum(axis=(0, 1)) @ present
    return jnp.sqrt(jnp.where(2 * realised < by_chance, 2 * realised / by_chance, 1.0))


class _Meat(NamedTuple):
    """The scores' cross product for the plain cosinor, from two matrix products with the naive residuals.

    Each field holds the six entries of the lower triangle.
    """

    of_squares: jax.Array
    of_residuals: jax.Array
    of_waves: jax.Array

    @classmethod
    def of(cls, recipe: Recipe, design: Design, shared: Shared) -> "_Meat":
        correction = shared.bread @ (design.corrected @ design.tested.T)
        curve = _by_wave(recipe, design, shared, correction) * shared.chance * shared.spread.inflation
        basis = design.corrected * shared.spread.inflation
        a, b = np.tril_indices(3)
        crossed = curve[:, a] * basis[b] + curve[:, b] * basis[a]
        return cls(basis[a] * basis[b], crossed, jnp.einsum("jkn,lkn->jlk", curve[:, a], curve[:, b]))

    def __call__(self, waves: jax.Array, residuals: jax.Array) -> jax.Array:
        lower = self.of_squares @ residuals**2 + apply(
            waves, self.of_residuals @ residuals + apply(waves, self.of_waves)
        )
        return lower[np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]])]


def fit_gene(recipe: Recipe, design: Design, attempt: Attempt, shared: Shared, y: Any, parameter: Any) -> GeneFit:
    """y is 0 where it is missing."""
    fit, basis, waves = shared.regression, design.corrected, recipe.waves
    test = rhythm_test(recipe, design, fit, y)
    naive, sums = test.coefficients, apply(design.mixing, test.sums)
    if design.recorded is not None:
        naive = shared.naive_inverse @ (design.recorded @ y)
        sums = design.people.totals(basis, y) if design.people else basis @ y
    theta = shared.bread @ (sums.sum(axis=-1) if design.people else sums)

    if shared.meat:
        scores, meat = None, shared.meat(naive[waves], test.residuals)
    elif design.people:
        scores, meat = sums - apply(theta, shared.hessians), None
    else:
        curve = _curve_scores(recipe, design, shared, shared.chance * test.coefficients, shared.chance * theta)
        scores, meat = (basis * test.residuals + curve) * fit.weights, None
    none = jnp.zeros((len(attempt.nudges), len(theta)), y.dtype)
    pulls = jax.lax.cond(attempt.nudged, lambda: _pulls(recipe, design, attempt, fit.weights, y, theta), lambda: none)
    status = finish.data_status(recipe, fit, test.flat)
    return GeneFit(
        theta=apply(design.to_user, theta),
        naive=apply(design.to_user, naive),
        statistic=test.statistic,
        test_df=test.df,
        published=(theta[waves] * apply(shared.precision, theta[waves])).sum(),
        parameter=parameter,
        n=fit.n,
        status=first_fault((status != Status.OK, status), (jnp.bool_(True), shared.curvature)),
        **finish.sandwich(recipe, design, shared.spread, shared.bread, scores, pulls, meat),
    )


def _pulls(recipe: Recipe, design: Design, attempt: Attempt, present: Any, y: Any, theta: Any) -> jax.Array:
    """How each nudge of the offset changes the summed score."""
    points, waves = attempt.shifted.basis, recipe.waves
    changes = jnp.einsum("qa,rqn->ran", points, attempt.nudges)
    pulls = -jnp.einsum("pn,ran,n->rpa", design.corrected, changes, present) @ theta[waves]
    if recipe.berkson:
        return pulls
    rest = (y - apply(theta.at[waves].set(0.0), design.corrected)) * present
    return pulls.at[:, waves].set(changes @ rest - (attempt.nudges @ present * (points @ theta[waves])) @ points)
