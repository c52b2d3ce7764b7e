"""The test of no rhythm for any loss, from the uncorrected fits with and without one."""

import jax
import jax.numpy as jnp

from jaxcs.engine.regression import Test, regression, rhythm_test
from jaxcs.engine.routes import Linear
from jaxcs.losses import LINKS

# Below this mean count, the deviance is a poor measure of noise and its F test calls too many genes.
_LEAST_MEAN_FOR_DEVIANCE = 5.0


def no_rhythm_test(plain: Linear, null: jax.Array, naive: jax.Array, count: jax.Array) -> Test:
    """The score test holds whatever the variance is. Where that was fitted, the deviance has more power."""
    test, family, design = _score_test(plain, null, count), plain.recipe.family, plain.design
    if family.link != LINKS["log"] or not family.estimator or design.people or design.recorded is not None:
        return test
    perfect = plain.slopes(jnp.log(jnp.maximum(plain.y, 1e-9)))[0]
    without, left = ((plain.slopes(plain.eta(theta))[0] - perfect).sum() for theta in (null, naive))
    trusted = left > 1e3 * jnp.finfo(left.dtype).eps * jnp.abs(perfect).mean()
    trusted &= plain.y @ plain.present >= _LEAST_MEAN_FOR_DEVIANCE * count
    statistic = jnp.maximum(without - left, 0.0) / (2 * plain.recipe.harmonics) / (left / test.df)
    return test._replace(statistic=jnp.where(trusted, statistic, test.statistic))


def _score_test(plain: Linear, theta: jax.Array, count: jax.Array) -> Test:
    """Regress the working residuals of the fit without a rhythm. Their scale comes from the data."""
    family, eta = plain.recipe.family, plain.eta(theta)
    information = jnp.ones_like(eta)
    if family.link and not family.location:
        expected = family.slopes(family.link.mean(eta), eta, plain.parameter)[2]
        information = jnp.where((expected > 0).all(), expected, 1.0)
    residuals = -plain.slopes(eta)[1] / information
    weights = plain.present * information
    if family.link == LINKS["log"]:
        # Overdispersion makes deep samples count for less than the loss believes.
        extra = jnp.maximum((weights @ residuals**2 - count) / weights.sum(), 0.0)
        weights = weights / (1 + extra * information)
    test = rhythm_test(plain.recipe, plain.design, regression(plain.recipe, plain.design, weights, count), residuals)
    exact = jnp.abs(residuals).max() <= 64 * jnp.finfo(eta.dtype).eps * jnp.abs(eta).max()
    return test._replace(flat=test.flat | exact)
