"""A random baseline for each person, whose variance is ρ times that of the noise.

People lie along the last axis. ``grams.py`` defines their totals T and their size m. The functions take NumPy's
arrays too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxcs.core.linalg import invert
from jaxcs.model.grams import Grams
from jaxcs.support import tuned
from jaxcs.support.arrays import A, namespace

TYPICAL_RATIO = 1.0  # for what is said of a design, before any gene is seen


def shrinkage(sizes: A, ratio: A | float) -> A:
    """The share ρ / (1 + m ρ) of a person's total that is their baseline's best linear predictor."""
    return ratio / (1 + sizes * ratio)


def whitening(sizes: A, ratio: A | float) -> A:
    """The share 1 - (1 + m ρ)^-½ of a person's mean whose removal leaves independent values (Fuller and Battese)."""
    return 1 - (1 + sizes * ratio) ** -0.5


def free_ratio(sizes: A) -> A:
    """A ρ at which baselines are as good as free, but what is constant within people stays identified."""
    return namespace(sizes).finfo(sizes.dtype).eps ** -0.4 / sizes.max(axis=-1)


def less_baselines(products: A, ratio: A | float) -> A:
    """Each person's Σ w a b', less what their baseline takes of it. The first entries of a and b are 1."""
    return products - shrinkage(products[0, 0], ratio) * products[:, :1] * products[:1]


class RandomIntercept(NamedTuple):
    """The side of generalised least squares that does not depend on y."""

    ratio: jax.Array
    totals: jax.Array
    shrinkage: jax.Array
    grams: Grams  # less the baselines
    inverse: jax.Array  # of their sum

    @classmethod
    def of(cls, grams: Grams, ratio: jax.Array) -> "RandomIntercept":
        reduced = grams.less_baselines(taken := shrinkage(grams.totals[0], ratio))
        return cls(ratio, grams.totals, taken, reduced, invert(reduced.summed)[0])


def sums_less_baselines(model: RandomIntercept, sums: jax.Array) -> jax.Array:
    """Each person's Σ w x y, less what their baseline takes of it."""
    return sums - model.shrinkage * model.totals * sums[0]


def unbiasing_df(df: A) -> A:
    """The divisor d - 2, which makes the inverse of a variance on d degrees of freedom unbiased. It stays positive."""
    return namespace(df).maximum(df - 2, df / 4)


def variance_ratio(gram: A, totals: A, inverse: A, count: A | float, residual: A, residual_totals: A) -> A:
    """ρ by Henderson's method III: ρ = (RSS / σ² - (n - p)) / (Σ m - tr[(X'X)⁻¹ Σ T T']).

    ``inverse``, ``residual`` and ``residual_totals`` are (X'X)⁻¹, RSS and each person's Σ w e in the fit without
    baselines. All may have first axes over genes. σ² comes from the fit with a free baseline for each person.

    Baselines that go with the time of day pass for a rhythm in the first fit. So ρ is at least what people's means
    about the second fit show, beyond the error of that fit.
    """
    xp, sizes = namespace(gram, residual), totals[..., 0, :]
    people, inverse_sizes = (sizes > 0).sum(axis=-1), xp.where(sizes > 0, 1 / xp.where(sizes > 0, sizes, 1), 0)
    size, most = sizes.sum(axis=-1), free_ratio(sizes)
    free_shrinkage = shrinkage(sizes, most[..., None])
    free_inverse = invert(gram - (totals * free_shrinkage[..., None, :]) @ totals.mT)[0]
    between_gram = (totals * inverse_sizes[..., None, :]) @ totals.mT
    within = free_inverse @ (gram - between_gram)  # projects on what varies within people

    change = -_times(_times(residual_totals * free_shrinkage, totals.mT), free_inverse)
    between = xp.vecdot((residual_totals - _times(change, totals)) ** 2, inverse_sizes)
    df = count - people - xp.linalg.trace(within)
    noise = (residual + (_times(change, gram) * change).sum(axis=-1) - between) / unbiasing_df(df)
    noise = xp.maximum(noise, xp.finfo(sizes.dtype).eps * residual / count)

    unabsorbed = xp.maximum(size - (totals * (inverse @ totals)).sum(axis=(-2, -1)), 1e-3 * size)
    henderson = (residual / noise - (count - gram.shape[-1])) / unabsorbed
    # The projection is applied twice, or its rounding would meet the huge variance of what is constant within people.
    error_of_fit = tuned.CLEAR_CONFLICT**2 * xp.linalg.trace(within @ within @ free_inverse @ between_gram)
    at_least = (between / noise - people - error_of_fit) / size
    return xp.where((df > 0.5) & (residual > 0), xp.clip(xp.maximum(henderson, at_least), 0, most), 0)


@np.errstate(all="ignore")
def variance_ratio_of_values(
    values: np.ndarray, present: np.ndarray, matrix: np.ndarray, totals_of: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Each gene's ``variance_ratio``, from genes × samples that are 0 where they are not ``present``.

    ``matrix`` is coefficients × samples, and may have a first axis over genes. ``present`` may be one row for all.
    ``totals_of`` sums a last axis over each person's samples.
    """
    matrix = matrix if present.all() else matrix * present[:, None]
    gram = matrix @ matrix.mT
    inverse = invert(gram)[0]
    residuals = values - _times(_times(_times(values, matrix.mT), inverse), matrix)
    residual = np.vecdot(residuals, residuals)
    return variance_ratio(gram, totals_of(matrix), inverse, present.sum(axis=-1), residual, totals_of(residuals))


def _times(vector: A, matrix: A) -> A:
    """``vector @ matrix``, for each gene."""
    return vector @ matrix if matrix.ndim == 2 else (vector[..., None, :] @ matrix)[..., 0, :]
