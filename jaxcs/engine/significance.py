"""The test of no rhythm for any loss, from the uncorrected fits with and without one."""

import jax
import jax.numpy as jnp

from jaxcs.engine.objectives import Linear
from jaxcs.engine.regression import Test, regression, rhythm_test
from jaxcs.losses import LINKS

# Below this mean count, the deviance is a poor measure of noise and its F test calls too many genes.
_LEAST_MEAN_FOR_DEVIANCE = 5.0


def no_rhythm_test(plain: Linear, null: jax.Array, naive: jax.Array, count: jax.Array) -> Test:
    """The score test holds whatever the variance is. Where that was fitted, the deviance has more power."""
    test, loss, design = _score_test(plain, null, count), plain.spec.loss, plain.design
    if loss.link != LINKS["log"] or not loss.estimator or design.people or design.recorded is not None:
        return test
    perfect = plain.slopes(jnp.log(jnp.maximum(plain.y, 1e-9))).value
    without, left = ((plain.slopes(plain.eta(theta)).value - perfect).sum() for theta in (null, naive))
    trusted = left > 1e3 * jnp.finfo(left.dtype).eps * jnp.abs(perfect).mean()
    trusted &= plain.y @ plain.present >= _LEAST_MEAN_FOR_DEVIANCE * count
    statistic = jnp.maximum(without - left, 0.0) / (2 * plain.spec.harmonics) / (left / test.df)
    return test._replace(statistic=jnp.where(trusted, statistic, test.statistic))


def _score_test(plain: Linear, theta: jax.Array, count: jax.Array) -> Test:
    """Regress the working residuals of the fit without a rhythm. Their scale comes from the data."""
    loss, eta = plain.spec.loss, plain.eta(theta)
    information = jnp.ones_like(eta)
    if loss.link and not loss.location:
        expected = loss.slopes(loss.link.mean(eta), eta, plain.parameter).second
        information = jnp.where((expected > 0).all(), expected, 1.0)
    residuals = -plain.slopes(eta).first / information
    weights = plain.present * information
    if loss.link == LINKS["log"]:
        # Overdispersion makes deep samples count for less than the loss believes.
        extra = jnp.maximum((weights @ residuals**2 - count) / weights.sum(), 0.0)
        weights = weights / (1 + extra * information)
    fit = regression(plain.spec, plain.design, weights, count)
    test = rhythm_test(plain.spec, plain.design, fit, residuals, weights * residuals)
    exact = jnp.abs(residuals).max() <= 64 * jnp.finfo(eta.dtype).eps * jnp.abs(eta).max()
    return test._replace(flat=test.flat | exact)
