"""Logarithms that a CPU vectorises. For float64, XLA calls the C library for each value, which slows the whole loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np

_TERMS = 11  # of the series of artanh, whose argument is at most 0.172


def _twice_artanh(z: jax.Array) -> jax.Array:
    """That is log((1 + z) / (1 - z))."""
    square, series = z * z, jnp.asarray(2 / (2 * _TERMS - 1), z.dtype)
    for term in reversed(range(_TERMS - 1)):
        series = series * square + 2 / (2 * term + 1)
    return z * series


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    if jnp.result_type(x) != np.float64:
        return jnp.log(x)
    # x = 2^exponent × mantissa, with a mantissa between √½ and √2.
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    found = exponent.astype(np.float64) * math.log(2) + _twice_artanh((mantissa - 1) / (mantissa + 1))
    return jnp.where(x > 0, jnp.where(x < np.inf, found, x), jnp.where(x == 0, -np.inf, np.nan))


log.defjvp(lambda x, change: (log(*x), change[0] / x[0]))


@jax.custom_jvp
def softplus_both_ways(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """log(1 + exp(x)) and log(1 + exp(-x)), each to full precision, from one exponential and one logarithm."""
    small = jnp.exp(-jnp.abs(x))
    high = (small > math.sqrt(2) - 1).astype(small.dtype)
    shared = high * math.log(2) + _twice_artanh((small - high) / (small + 2 + high))
    return shared + jnp.maximum(x, 0), shared + jnp.maximum(-x, 0)


@jax.custom_jvp
def _sigmoid_both_ways(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    small = jnp.exp(-jnp.abs(x))
    larger = 1 / (1 + small)
    return jnp.where(x < 0, small, 1) * larger, jnp.where(x < 0, 1, small) * larger


Pair = tuple[jax.Array, jax.Array]


@softplus_both_ways.defjvp
def _softplus_slopes(x: tuple[jax.Array], change: tuple[jax.Array]) -> tuple[Pair, Pair]:
    rising, falling = _sigmoid_both_ways(*x)
    return softplus_both_ways(*x), (rising * change[0], -falling * change[0])


@_sigmoid_both_ways.defjvp
def _sigmoid_slopes(x: tuple[jax.Array], change: tuple[jax.Array]) -> tuple[Pair, Pair]:
    rising, falling = _sigmoid_both_ways(*x)
    slope = rising * falling * change[0]
    return (rising, falling), (slope, -slope)
