"""What errors need of a gene's fit with no correction, in a form that does not show how it was computed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.sums import total, weighted_mean
from jaxcs.model.random_intercept import RandomIntercept
from jaxcs.model.regression import Regression
from jaxcs.solver import overdispersion
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.stages import Fit, Reached
from jaxcs.solver.working import Working


class Scatter(NamedTuple):
    """The slopes of the values' weighted losses, at the fit with a rhythm."""

    squares: jax.Array
    variances: jax.Array  # for a noise of 1
    noise: jax.Array  # on eta's scale

    @classmethod
    def of(
        cls,
        squares: jax.Array,
        information: jax.Array,
        shape: jax.Array,
        pearson: jax.Array,
        regression: Regression,
        spread: jax.Array,
    ) -> "Scatter":
        """The variances are proportional to ``shape``, and ``pearson`` is Σ squares / shape, of a whole ``spread``."""
        scale = total(information) ** 2 / total(shape) / regression.n
        rounding = jnp.finfo(shape.dtype).eps * spread
        return cls(squares, shape * scale, jnp.maximum(pearson / scale, rounding) / regression.df)


class Uncorrected(NamedTuple):
    naive: jax.Array  # the coefficients on recorded time
    best: jax.Array  # and on the best time
    information: jax.Array  # of each value in that fit, times its weight
    pearson_noise: jax.Array  # the variance of a value about that fit, on eta's scale
    slopes: Scatter
    baselines: RandomIntercept | None  # of that fit
    parameter: jax.Array  # of the loss

    @classmethod
    def of(cls, gene: GeneLoss, reached: Reached, regression: Regression, spread: jax.Array) -> "Uncorrected":
        """From the solver's fits. ``spread`` is that of the fit without a rhythm."""
        best, weights, baselines = reached.fit(gene, "best"), regression.weights, None
        gene, fitted = best.gene, Working.of(best.gene, best.theta, best.eta, reached.linked)
        information = weights * fitted.information
        if gene.baselines is not None:  # people with high counts weigh more, which leaves fewer degrees of freedom
            grams = Regression.of(gene.linear, information, regression.n).grams
            assert grams is not None
            baselines = RandomIntercept.of(grams, 1 / gene.baselines.penalty)
        return cls(
            naive=reached.naive(gene),
            best=gene.coefficients(best.theta),
            information=information,
            pearson_noise=fitted.pearson(weights) / regression.df / (total(information) / regression.n),
            slopes=scatter_of(best, fitted, regression, spread),
            baselines=baselines,
            parameter=gene.parameter,
        )


def scatter_of(fit: Fit, working: Working, regression: Regression, spread: jax.Array) -> Scatter:
    gene = fit.gene
    damping = overdispersion.damping(gene, working, working.information, regression.n)
    information = gene.weights * working.information
    pearson = (information * damping) @ working.residuals**2 * (1.0 if gene.loss.bends else bounding(fit, working))
    return Scatter.of(
        (information * working.residuals) ** 2, information, information / damping, pearson, regression, spread
    )


def bounding(fit: Fit, working: Working) -> jax.Array | float:
    """A robust loss bounds ψ in the noisy values, but the precise ones lead the fit. ψ's variance goes as (E ψ')²."""
    if not fit.gene.weighted:
        return 1.0
    weights, second = fit.gene.weights, fit.gene.unweighted_slopes(fit.theta, fit.eta).second
    information, unweighted = weighted_mean(working.information, weights), jnp.mean(second, where=weights > 0)
    return jnp.maximum(information / jnp.where(unweighted > 0, unweighted, information), 1.0) ** 2
