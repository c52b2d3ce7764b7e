"""Weighted least squares on the design at the best time, with no correction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.linalg import apply, first_fault, invert
from jaxcs.core.status import Status
from jaxcs.core.sums import gram, total, weighted_sums
from jaxcs.model.design import Design
from jaxcs.model.grams import Grams
from jaxcs.model.random_intercept import RandomIntercept, variance_ratio
from jaxcs.model.waves import Waves
from jaxcs.support.arrays import namespace


def fewest_people(waves: Waves) -> int:
    """How many people a test over people takes."""
    return waves.turn_size + 2


class Regression(NamedTuple):
    """What depends on the design and the weights, but not on y. Genes with no missing value share one."""

    weights: jax.Array  # 0 where a value is missing
    n: jax.Array  # the number of values
    inverse: jax.Array  # (X'WX)⁻¹
    precision: jax.Array  # the inverse of its block for the waves
    grams: Grams | None  # each person's X'WX
    status: jax.Array

    @classmethod
    def of(cls, design: Design, weights: jax.Array, count: jax.Array) -> "Regression":
        matrix, rows = design.matrix, design.waves.rows
        inverse, rank = invert(gram(matrix, weights))
        grams = Grams.of(design.people, matrix, weights) if design.people else None
        people = np.inf if grams is None else (grams.totals[0] > 0).sum()
        status = first_fault(
            (rank != Status.OK, Status.TOO_FEW_TIMES),
            (namespace(weights).less(people, fewest_people(design.waves)), Status.TOO_FEW_PEOPLE),
        )
        return cls(weights, count, inverse, invert(inverse[rows, rows])[0], grams, status)

    @property
    def df(self) -> jax.Array:
        return self.n - len(self.inverse)

    @property
    def mean_weight(self) -> jax.Array:
        return total(self.weights) / self.n


class LeastSquares(NamedTuple):
    """One gene's regression, without baselines."""

    regression: Regression
    sums: jax.Array  # X'Wy: of everyone, or with a last axis over people
    coefficients: jax.Array
    explained: jax.Array  # the sum of squares that the waves add
    squares: jax.Array  # each value's weight × residual²
    residual: jax.Array  # their sum; never under ``rounding``
    rounding: jax.Array
    flat: jax.Array  # whether the covariates leave nothing to explain
    baselines: RandomIntercept | None  # what the residuals show of people's baselines

    @classmethod
    def of(cls, design: Design, regression: Regression, y: jax.Array, weighted: jax.Array) -> "LeastSquares":
        """Regress y on the design. ``weighted`` is weights × y."""
        matrix, grams = design.matrix, regression.grams
        sums = design.people.totals(matrix, weighted) if design.people else weighted_sums(matrix, weighted)
        summed = sums.sum(axis=-1) if design.people else sums
        coefficients = regression.inverse @ summed
        waves = coefficients[design.waves.rows]
        explained = (waves * apply(regression.precision, waves)).sum()
        squares = (y - apply(coefficients, matrix)) ** 2 * regression.weights
        residual = total(squares)
        rounding = (256 * jnp.finfo(y.dtype).eps) ** 2 * (residual + (coefficients * summed).sum())
        flat, baselines = (explained + residual <= rounding) & jnp.isfinite(rounding), None
        if grams is not None:
            residual_totals = sums[0] - apply(coefficients, grams.totals)
            ratio = variance_ratio(
                grams.summed, grams.totals, regression.inverse, regression.n, residual, residual_totals
            )
            baselines = RandomIntercept.of(grams, ratio)
        residual = jnp.maximum(residual, rounding)
        return cls(regression, sums, coefficients, explained, squares, residual, rounding, flat, baselines)

    @property
    def spread(self) -> jax.Array:
        """The sum of squares without the waves, for a mean weight of 1. Smaller sums have its rounding error."""
        return (self.explained + self.residual) / self.regression.mean_weight
