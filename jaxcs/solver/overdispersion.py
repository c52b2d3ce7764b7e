"""Overdispersion makes the values that a loss trusts most count for less than it believes.

Deep samples, and proportions of many trials, have a working variance of 1 / I + φ, not 1 / I. So a test weighs each
value by its *damping* 1 / (1 + φ I), as Williams (1982) did for proportions and Breslow (1984) for counts.

For counts, φ comes from Pearson's statistic. For proportions only the ratios of the trials are known, so φ is the best
of seven values by restricted likelihood.
"""

import jax
import jax.numpy as jnp

from jaxcs.core.sums import total
from jaxcs.losses import LINKS
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.working import Working

_TRIED = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # φ times the mean information; from no damping to nearly even weights


def _of_trials(gene: GeneLoss) -> bool:
    return gene.weighted and gene.loss.link in (LINKS["logit"], LINKS["probit"])


def is_damped(gene: GeneLoss) -> bool:
    return gene.loss.link == LINKS["log"] or _of_trials(gene)


def damping(gene: GeneLoss, null: Working, information: jax.Array, n: jax.Array) -> jax.Array:
    """Each value's damping, from the working values of the fit without a rhythm. There are ``n`` of them."""
    precision = gene.weights * information
    if _of_trials(gene):
        return _likeliest(null.residuals, precision * n / total(precision), n)
    if not is_damped(gene):
        return jnp.ones_like(information)
    return 1 / (1 + jnp.maximum((null.pearson(gene.weights) - n) / total(precision), 0.0) * information)


def _likeliest(residuals: jax.Array, precision: jax.Array, n: jax.Array) -> jax.Array:
    """Weights give only the ratios of trials, so Pearson's statistic cannot tell φ. Restricted likelihood does."""
    dampings = 1 / (1 + jnp.array(_TRIED, precision.dtype)[:, None] * precision)
    weights = dampings * precision
    size = total(weights)
    squares = weights @ residuals**2 - (weights @ residuals) ** 2 / size
    likelihood = total(jnp.log(dampings)) - (n - 1) * jnp.log(squares) - jnp.log(size)
    return dampings[jnp.nan_to_num(likelihood).argmax()]
