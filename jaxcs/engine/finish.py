"""The steps that every kernel ends with: a status from the data, and the sandwich."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, cross_products, first_fault
from jaxcs.core.status import Status
from jaxcs.engine.arrays import Design, Recipe
from jaxcs.engine.regression import Regression, Spread


def data_status(recipe: Recipe, fit: Regression, constant: jax.Array) -> jax.Array:
    people = jnp.inf if fit.grams is None else (fit.grams[0, 0] > 0).sum()
    return first_fault(
        (fit.n == 0, Status.NO_DATA),
        (fit.n <= len(fit.inverse), Status.TOO_FEW_SAMPLES),
        (constant, Status.CONSTANT),
        (fit.status != Status.OK, Status.TOO_FEW_TIMES),
        (jnp.less(people, fewest_people(recipe.harmonics)), Status.TOO_FEW_PEOPLE),
    )


def fewest_people(harmonics: int) -> int:
    return 2 * harmonics + 2


def sandwich(
    recipe: Recipe, design: Design, spread: Spread, bread: jax.Array, scores: Any, pulls: jax.Array, meat: Any = None
) -> dict[str, jax.Array]:
    """Fields of a GeneFit, from scores by person or sample (or their meat) and each nudge's pull on their sum."""
    rows = apply(design.to_user[: recipe.waves.stop], bread)
    if meat is None:
        scores = scores * spread.inflation
        meat = cross_products(scores)
    return {
        "covariance": apply(apply(rows, meat), rows.T),
        "df": spread.df,
        "drift": apply(pulls, rows.T),
        "influence": apply(rows, scores) if recipe.keep_influence else jnp.zeros(0, bread.dtype),
    }
