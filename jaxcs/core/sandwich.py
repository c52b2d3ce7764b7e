"""The sandwich covariance, for ``fit`` and ``solve`` alike. docs/formulas.md gives it in these terms.

A *unit* is a person if people have several samples, and otherwise a sample.
"""

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, cross_products
from jaxcs.core.people import People

# A unit that alone fixes a coefficient leaves no residual to scale up.
MAX_LEVERAGE = 0.75


def by_unit(scores: jax.Array, people: People | None) -> jax.Array:
    """From ... × samples to ... × units."""
    return people.totals(scores) if people else scores


def capped(leverage: jax.Array) -> jax.Array:
    return jnp.clip(leverage, 0.0, MAX_LEVERAGE)


def squared_inflation(leverage: jax.Array) -> jax.Array:
    """The fit leans towards each unit, and so shrinks its score by √(1 - leverage). This undoes that."""
    return 1 / (1 - capped(leverage))


def meat_of(unit_scores: jax.Array, inflation: jax.Array | float) -> jax.Array:
    return cross_products(unit_scores * inflation)


def sandwich(bread: jax.Array, meat: jax.Array) -> jax.Array:
    return apply(apply(bread, meat), bread.T)
