"""Each person's *gram* G = Σ w x x', less what a baseline takes of it. People lie along the last axis.

The first entry of x is 1, so a gram's first row holds the person's totals T = Σ w x, and its first entry their *size*
m = Σ w. A baseline with the shrinkage s takes s T T'.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.compiling import stored
from jaxcs.core.linalg import FEW_COLUMNS, apply
from jaxcs.core.people import People
from jaxcs.core.sums import cross_products, gram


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

    def forms(self, inverse: jax.Array, rows: slice) -> tuple[jax.Array, ...]:
        """r' G r and r' G A⁻¹ G r, as rows × people, for each of these rows r of A⁻¹.

        G r lies in the span of the person's samples. If those are fewer than the columns, the sums are over them.
        """
        people, chosen = self.people, inverse[rows]
        if self.whole is not None or people.owner is not None or len(people.slots) > len(inverse):
            moved = self.times(chosen).swapaxes(0, 1)
            return (moved * chosen.T[..., None]).sum(axis=0), (moved * stored(apply(inverse, moved))).sum(axis=0)
        design, solved = self.matrix.T[people.slots.T], (inverse @ self.matrix).T[people.slots.T]  # people come first
        along, weights = solved[..., rows], (self.weights[people.slots] * people.filled).T[..., None]
        baselines = 0.0 if self.shrinkage is None else ((self.totals * self.shrinkage).T @ chosen.T)[:, None]
        shares = stored(weights * (along - baselines))  # G r = Σ share x
        fitted = (design @ solved.mT) @ shares
        return tuple(functools.reduce(operator.add, jnp.unstack(shares * one, axis=1)).T for one in (along, fitted))
