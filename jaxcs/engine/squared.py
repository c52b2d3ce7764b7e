"""Squared loss in closed form.

The score of a sample is x y - x x' θ. Filtering x and x x' once, for all genes, corrects it exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.engine import finish
from jaxcs.engine.arrays import Attempt, Design, GeneFit, Recipe
from jaxcs.engine.regression import Regression, Spread, regression, rhythm_test, spread
from jaxcs.linalg import apply, first_fault, gram, invert
from jaxcs.status import Status


class Shared(NamedTuple):
    """What genes with the same missing values share."""

    regression: Regression
    spread: Spread
    bread: jax.Array
    curvature: jax.Array
    precision: jax.Array  # of the corrected waves
    naive_inverse: Any  # None unless some offsets are known
    excess: jax.Array  # filtered x x' less the product of filtered x: coefficients × waves × samples
    hessians: Any  # by person, or None


def prepare(recipe: Recipe, design: Design, attempt: Attempt, present: jax.Array) -> Shared:
    fit = regression(recipe, design, present, present.sum())
    basis, waves, grid = design.corrected, recipe.waves, attempt.grid
    excess = jnp.zeros((len(basis), *basis[waves].shape), basis.dtype)
    if not recipe.berkson:
        products = apply(grid.basis.T[:, None] * grid.basis.T, grid.weights)
        excess = excess.at[waves].set(products - basis[waves, None] * basis[waves])
    bread, curvature = invert(gram(basis, present).at[:, waves].add(excess @ present))
    hessians = None
    if design.people:
        hessians = design.people.totals((basis[:, None] * basis).at[:, waves].add(excess), present)
    naive_inverse = None if design.recorded is None else invert(gram(design.recorded, present))[0]
    precision, _ = invert(bread[waves, waves])
    return Shared(fit, spread(recipe, design, fit), bread, curvature, precision, naive_inverse, excess, hessians)


def fit_gene(recipe: Recipe, design: Design, attempt: Attempt, shared: Shared, y: Any, parameter: Any) -> GeneFit:
    fit, basis, waves = shared.regression, design.corrected, recipe.waves
    present = fit.weights
    mean = (y @ present) / fit.n
    y = (y - mean) * present
    test = rhythm_test(recipe, design, fit, y)
    naive = test.coefficients if design.recorded is None else apply(shared.naive_inverse, design.recorded @ y)
    theta = apply(shared.bread, basis @ y)
    if design.people:
        scores = design.people.totals(basis, y) - apply(theta, shared.hessians)
    else:
        excess = apply(theta[waves], shared.excess.swapaxes(0, 1))
        scores = (basis * (y - apply(theta, basis)) - excess) * present
    none = jnp.zeros((len(attempt.nudges), len(theta)), y.dtype)
    pulls = jax.lax.cond(attempt.nudged, lambda: _pulls(recipe, design, attempt, present, y, theta), lambda: none)
    # A mean that rounds leaves a constant gene a tiny constant, which the intercept explains in full.
    status = finish.data_status(recipe, fit, test.flat)
    return GeneFit(
        theta=apply(design.to_user, theta).at[0].add(mean),
        naive=apply(design.to_user, naive).at[0].add(mean),
        statistic=test.statistic,
        test_df=test.df,
        published=theta[waves] @ apply(shared.precision, theta[waves]),
        parameter=parameter,
        n=fit.n,
        status=first_fault((status != Status.OK, status), (jnp.bool_(True), shared.curvature)),
        **finish.sandwich(recipe, design, shared.spread, shared.bread, scores, pulls),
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
