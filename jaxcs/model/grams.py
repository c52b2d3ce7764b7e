"""Each person's *gram* G = Σ w x x', less what a baseline takes of it. People lie along the last axis.

The first entry of x is 1, so a gram's first row holds the person's totals T = Σ w x, and its first entry their *size*
m = Σ w. A baseline with the shrinkage s takes s T T'.
"""

from typing import NamedTuple

import jax

from jaxcs.core.linalg import FEW_COLUMNS, apply, cross_products, gram
from jaxcs.core.people import People


class Grams(NamedTuple):
    """With many columns, as a factor has, the grams would outweigh the values, and are never formed."""

    people: People
    matrix: jax.Array
    weights: jax.Array
    totals: jax.Array  # T
    summed: jax.Array  # over people
    whole: jax.Array | None  # before any baselines, if there are few columns
    shrinkage: jax.Array | None = None

    @classmethod
    def of(cls, people: People, matrix: jax.Array, weights: jax.Array) -> "Grams":
        whole = people.totals(matrix[:, None] * matrix, weights) if len(matrix) <= FEW_COLUMNS else None
        totals = people.totals(matrix, weights) if whole is None else whole[0]
        return cls(people, matrix, weights, totals, gram(matrix, weights), whole)

    def less_baselines(self, shrinkage: jax.Array) -> "Grams":
        return self._replace(summed=self.summed - cross_products(self.totals, shrinkage), shrinkage=shrinkage)

    @property
    def first(self) -> jax.Array:
        """The first row of each."""
        return self.totals if self.shrinkage is None else self.totals * (1 - self.shrinkage * self.totals[0])

    def times(self, rows: jax.Array) -> jax.Array:
        """R G for each person, from some rows R."""
        if self.whole is None:
            products = self.people.crossed((rows @ self.matrix) * self.weights, self.matrix)
        else:
            products = apply(rows, self.whole)
        if self.shrinkage is None:
            return products
        return products - (apply(rows, self.totals) * self.shrinkage)[:, None] * self.totals
