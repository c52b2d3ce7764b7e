"""Whether a loss's slope in eta is seen not to be affine in y. Trial values can show that, but never the opposite."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.solver.kernel_loss import KernelLoss
from jaxcs.support.arrays import float64_on_cpu

_GENES = 2048  # repeated up to this number, so that one kernel serves any panel


@np.errstate(all="ignore")
def is_seen_to_bend(loss: KernelLoss, values: np.ndarray) -> bool:
    """Try each gene's lowest value, its highest, and the one nearest to its mean. NaN is a missing value."""
    values = values[np.isfinite(values).sum(axis=1) > 2]
    if not len(values):
        return False
    means = np.nanmean(values, axis=1, keepdims=True)
    middle = np.take_along_axis(values, np.nanargmin(np.abs(values - means), axis=1, keepdims=True), axis=1)[:, 0]
    y = np.resize(np.column_stack([np.nanmin(values, axis=1), middle, np.nanmax(values, axis=1)]), (_GENES, 3))
    with float64_on_cpu(), jax.debug_nans(False), jax.debug_infs(False):
        slopes = np.asarray(_slopes(loss, y, np.resize(means, _GENES)))
    on_line = slopes[:, 0] + (slopes[:, 2] - slopes[:, 0]) * (y[:, 1] - y[:, 0]) / (y[:, 2] - y[:, 0])
    return bool((np.abs(slopes[:, 1] - on_line) > 1e-3 * np.abs(slopes).max(axis=1)).any())


@functools.partial(jax.jit, static_argnums=0)
def _slopes(loss: KernelLoss, y: jax.Array, means: jax.Array) -> jax.Array:
    assert loss.link is not None
    eta, parameter = jnp.repeat(loss.link.of_mean(means), 3), jnp.repeat(jnp.ptp(y, axis=1) / 4, 3)

    def slope(y: jax.Array, eta: jax.Array, parameter: jax.Array) -> jax.Array:
        return jax.grad(loss.value, argnums=1)(y, eta, parameter, loss.nuisance_start(float))

    return jax.vmap(slope)(y.ravel(), eta, parameter).reshape(y.shape)
