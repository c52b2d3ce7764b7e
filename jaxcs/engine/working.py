"""Any loss as weighted least squares, near a fit: its working residuals and their information."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.engine.kernel_loss import is_least_at
from jaxcs.engine.objectives import Objective
from jaxcs.losses import LINKS


class Working(NamedTuple):
    residuals: jax.Array  # on eta's scale
    information: jax.Array  # of each value, before its weight
    exact: jax.Array  # whether the fit leaves nothing but rounding


def working(objective: Objective, theta: jax.Array, eta: jax.Array, linked: jax.Array) -> Working:
    """The information is the expected one if the link holds, and otherwise the same for all values."""
    loss, weights = objective.spec.loss, objective.weights
    slopes = objective.unweighted_slopes(theta, eta)
    first, second = (jnp.where(weights > 0, part, 0.0) for part in (slopes.first, slopes.second))
    typical = jnp.abs(second) @ weights / weights.sum()
    information = jnp.full_like(eta, jnp.where(typical > 0, typical, 1.0))
    if loss.link and not loss.shortcuts.location:
        expected = objective.unweighted_slopes(theta, eta, loss.link.mean(eta)).second
        if loss.link == LINKS["log"] and not loss.shortcuts.affine:
            expected = jnp.where(expected > 0, expected, slopes.second)  # a mass function has none between counts
        information = jnp.where(linked & (expected > 0).all(), expected, information)
    exact = jnp.abs(first).max() <= 64 * jnp.finfo(eta.dtype).eps * jnp.abs(eta).max() * jnp.abs(slopes.second).max()
    return Working(-first / information, information, exact)


def link_holds(objective: Objective, theta: jax.Array) -> jax.Array:
    """A declared link does. A guessed one must make the loss least at each of the gene's values that it can map."""
    loss, y = objective.spec.loss, objective.y
    if not loss.link or not loss.link_is_guess or loss.shortcuts.location:
        return jnp.bool_(True)
    if loss.link == LINKS["log"] and loss.shortcuts.depth_power is not None:
        y = jnp.ones_like(y[:1])  # the slope scales with y and exp(eta) together, so what holds at one y holds at all
    eta = loss.link.of_mean(y)
    return (is_least_at(objective.unweighted_slopes(theta, eta, y), eta) | ~jnp.isfinite(eta)).all()
