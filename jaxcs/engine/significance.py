"""The test of no rhythm for any loss, from the uncorrected fits with and without one."""

import jax
import jax.numpy as jnp

from jaxcs.engine.kernel_loss import is_least_at
from jaxcs.engine.objectives import Linear
from jaxcs.engine.regression import Test, regression, rhythm_test
from jaxcs.losses import LINKS

# Below this mean count, the deviance is a poor measure of noise and its F test calls too many genes.
_LEAST_MEAN_FOR_DEVIANCE = 5.0


def no_rhythm_test(plain: Linear, null: jax.Array, naive: jax.Array, count: jax.Array) -> Test:
    """The score test holds whatever the variance is. Where that was fitted, the deviance has more power."""
    loss, design, linked = plain.spec.loss, plain.design, _link_holds(plain, null)
    test = _score_test(plain, null, count, linked)
    if loss.link != LINKS["log"] or not loss.estimator or loss.nuisance or design.people or design.recorded is not None:
        return test
    perfect = plain.slopes(null, jnp.log(jnp.maximum(plain.y, 1e-9))).value
    without, left = ((plain.slopes(theta, plain.eta(theta)).value - perfect).sum() for theta in (null, naive))
    trusted = linked & (left > 1e3 * jnp.finfo(left.dtype).eps * jnp.abs(perfect).mean())
    trusted &= plain.y @ plain.weights >= _LEAST_MEAN_FOR_DEVIANCE * count
    statistic = jnp.maximum(without - left, 0.0) / (2 * plain.spec.harmonics) / (left / test.df)
    return test._replace(statistic=jnp.where(trusted, statistic, test.statistic))


def _link_holds(plain: Linear, theta: jax.Array) -> jax.Array:
    """A declared link does. A guessed one must make the loss least at each of the gene's values that it can map."""
    loss = plain.spec.loss
    if not loss.link or not loss.link_is_guess or loss.shortcuts.location:
        return jnp.bool_(True)
    # If the slope scales with y and exp(eta) together, what holds at one y holds at all.
    y = jnp.ones_like(plain.y[:1]) if loss.link == LINKS["log"] and loss.shortcuts.depth_power is not None else plain.y
    eta = loss.link.of_mean(y)
    return (is_least_at(plain.unweighted_slopes(theta, eta, y), eta) | ~jnp.isfinite(eta)).all()


def _score_test(plain: Linear, theta: jax.Array, count: jax.Array, linked: jax.Array) -> Test:
    """Regress the working residuals of the fit without a rhythm. Their scale comes from the data."""
    loss, eta = plain.spec.loss, plain.eta(theta)
    slopes, information = plain.unweighted_slopes(theta, eta), jnp.ones_like(eta)
    if loss.link and not loss.shortcuts.location:
        expected = plain.unweighted_slopes(theta, eta, loss.link.mean(eta)).second
        if loss.link == LINKS["log"] and not loss.shortcuts.affine:
            expected = jnp.where(expected > 0, expected, slopes.second)  # a mass function has none between counts
        information = jnp.where(linked & (expected > 0).all(), expected, 1.0)
    first = slopes.first if plain.spec.complete else jnp.where(plain.weights > 0, slopes.first, 0.0)
    residuals, weights = -first / information, plain.weights * information
    if loss.link == LINKS["log"]:
        # Overdispersion makes deep samples count for less than the loss believes.
        extra = jnp.maximum((weights @ residuals**2 - count) / weights.sum(), 0.0)
        weights = weights / (1 + extra * information)
    fit = regression(plain.spec, plain.design, weights, count)
    test = rhythm_test(plain.spec, plain.design, fit, residuals, weights * residuals)
    exact = jnp.abs(first).max() <= 64 * jnp.finfo(eta.dtype).eps * jnp.abs(eta).max() * jnp.abs(slopes.second).max()
    return test._replace(flat=test.flat | exact)
