"""A logarithm that vectorises. On a CPU, XLA's own takes float64 one number at a time, and three times as long."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import stored

_ROOT_OF_HALF, _ONE, _TWO_TO_52 = np.array([math.sqrt(0.5), 1.0, 2.0**52]).view(np.uint64)
_TERMS = 10


def log1p(z: jax.Array) -> jax.Array:
    return _log(1 + z, z) if z.dtype == jnp.float64 else jnp.log1p(z)


def log(x: jax.Array) -> jax.Array:
    return _log(x, x - 1) if x.dtype == jnp.float64 else jnp.log(x)


def _log(x: jax.Array, less_one: jax.Array) -> jax.Array:
    """With x = m 2^e and m near 1, log m = 2 artanh s, where s = (m - 1) / (m + 1) is under 0.18. No derivative."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + (_ONE - _ROOT_OF_HALF)) >> 52
    m = jax.lax.bitcast_convert_type(bits - (biased << 52) + _ONE, x.dtype)
    exponent = jax.lax.bitcast_convert_type(biased | _TWO_TO_52, x.dtype) - (2.0**52 + 1023)
    s = jnp.where(exponent == 0, less_one, m - 1) / (m + 1)
    series = jnp.full_like(s, 2 / (2 * _TERMS - 1))
    for term in reversed(range(_TERMS - 1)):
        series = series * (s * s) + 2 / (2 * term + 1)
    result = exponent * math.log(2) + s * series
    return stored(jnp.where((x > 0) & (x < jnp.inf), result, jnp.nan))
