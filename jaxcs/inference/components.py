"""The two variances of a random intercept, and what each adds to the covariance of one gene's estimates.

The fit weighed people by the gene's own estimate of ρ. If the truth is ρ, its estimates have the covariance

    noise × (N + ρ B),   N = bread (Σ w z z') bread',   B = Σ_u l_u l_u'

Here z is a sample's row of the design less what its baseline takes, and a person's *loading* l_u is bread Σ w z.
The noise and ρ are those of a value of mean weight.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.linalg import apply
from jaxcs.core.sums import cross_products
from jaxcs.inference.sandwich import mapped
from jaxcs.inference.small_sample import WHOLLY_FITTED
from jaxcs.model.random_intercept import TYPICAL_RATIO, RandomIntercept, free_ratio, sums_less_baselines
from jaxcs.model.regression import LeastSquares
from jaxcs.support.arrays import A


class Components(NamedTuple, Generic[A]):
    of_noise: A  # N
    of_baselines: A  # B


def at_ratio(components: Components[np.ndarray], ratio: np.ndarray) -> np.ndarray:
    """N + ρ B, for each gene."""
    return components.of_noise + ratio[:, None, None] * components.of_baselines


def components_of(
    bread: jax.Array, gram: jax.Array, totals: jax.Array, shrinkage: jax.Array, n: jax.Array
) -> tuple[Components[jax.Array], jax.Array]:
    """N and B, and the loadings, from Σ w x x' and each person's Σ w x. ``bread`` may have only some of its rows."""
    left = 1 - shrinkage * totals[0]
    of_noise = mapped(bread, gram - cross_products(totals, shrinkage * (1 + left))) * totals[0].sum() / n
    loadings = apply(bread, totals) * left
    return Components(of_noise, cross_products(loadings, jnp.ones_like(left))), loadings


class MeanSquares(NamedTuple, Generic[A]):
    """The scatter within people and between them. Neither rests on the gene's own ρ, whose error would bias them."""

    within: A  # the noise × χ² / df
    within_df: A
    between: A  # the noise × (``from_noise`` + ρ) × χ² / df; 0 if the model uses the people up
    between_df: A
    from_noise: A  # about 1 / m, for m samples a person


class Refit(NamedTuple):
    """A regression over people, at some ρ."""

    estimates: jax.Array
    scores: jax.Array  # coefficients × people
    left: jax.Array  # the whitened residuals' sum of squares

    @classmethod
    def of(cls, fit: LeastSquares, model: RandomIntercept) -> "Refit":
        assert fit.regression.grams is not None
        sums = sums_less_baselines(model, fit.sums)
        estimates = apply(model.inverse, sums.sum(axis=-1))
        change, totals = estimates - fit.coefficients, fit.sums[0] - apply(estimates, model.totals)
        left = fit.residual + change @ apply(fit.regression.grams.summed, change) - model.shrinkage @ totals**2
        floor = jnp.finfo(sums.dtype).eps * fit.residual
        return cls(estimates, model.grams.times(estimates[None])[0] - sums, jnp.maximum(left, floor))


def mean_squares(fit: LeastSquares) -> MeanSquares[jax.Array]:
    """Within people, from the fit with free baselines. Between them, by Rao's MINQUE (1971) at a typical ρ₀.

    There the baselines' scores have the covariance K + (ρ - ρ₀) K², with K = diag(t₀) - t' A⁻¹ t and t = Σ w z.
    """
    pooled, weight = fit.regression, fit.regression.mean_weight
    assert pooled.grams is not None
    sizes = pooled.grams.totals[0]
    free, typical = (RandomIntercept.of(pooled.grams, one) for one in (free_ratio(sizes), TYPICAL_RATIO / weight))
    within_df = pooled.df - free.ratio * _traces(free)[0]
    # With no degrees of freedom within people, the scatter about the pooled fit bounds the noise.
    within = jnp.where(within_df > 0.5, Refit.of(fit, free).left / within_df, fit.residual / pooled.df) / weight

    (trace, squares), scores = _traces(typical), Refit.of(fit, typical).scores[0]
    seen = trace > (1 - WHOLLY_FITTED) * typical.grams.first[0].max()
    squares = jnp.where(seen, squares, jnp.inf)
    from_noise = jnp.maximum(trace / squares - typical.ratio, 1 / sizes.max()) * weight
    between_df = jnp.maximum(trace**2 / squares, 1.0)
    return MeanSquares(within, jnp.maximum(within_df, 1.0), scores @ scores / squares, between_df, from_noise)


def _traces(model: RandomIntercept) -> tuple[jax.Array, jax.Array]:
    """tr K and tr K²."""
    totals, sizes = model.grams.first, model.grams.first[0]
    fitted = (apply(model.inverse, totals) * totals).sum(axis=0)
    spanned = apply(model.inverse, cross_products(totals, jnp.ones_like(sizes)))
    return (sizes - fitted).sum(), sizes @ (sizes - 2 * fitted) + (spanned * spanned.T).sum()
