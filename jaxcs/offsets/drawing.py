"""Random numbers from NumPy or from a JAX key, behind the few methods that offsets draw with."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.support.arrays import Array, Number, has_random_key

Size: TypeAlias = int | tuple[int, ...]
Seed: TypeAlias = int | np.random.Generator | jax.Array | None


class FromKey:
    """As a NumPy Generator. A draw is a smooth function of its parameters, so ``grad`` works through it."""

    def __init__(self, key: jax.Array) -> None:
        self._key = key

    def _next(self, size: Size) -> tuple[jax.Array, tuple[int, ...]]:
        self._key, key = jax.random.split(self._key)
        return key, tuple(map(int, np.ravel(size)))

    def normal(self, loc: Number, scale: Number, size: Size) -> jax.Array:
        return _moved(jax.random.normal(*self._next(size)), loc, scale)

    def laplace(self, loc: Number, scale: Number, size: Size) -> jax.Array:
        return _moved(jax.random.laplace(*self._next(size)), loc, scale)

    def uniform(self, low: Number, high: Number, size: Size) -> jax.Array:
        return _moved(jax.random.uniform(*self._next(size)), low, high - low)

    def choice(self, values: Array, size: Size) -> jax.Array:
        key, shape = self._next(size)
        return jax.random.choice(key, jnp.asarray(values, float), shape)


Generator: TypeAlias = np.random.Generator | FromKey


def _moved(standard: jax.Array, location: Number, scale: Number) -> jax.Array:
    location, scale = (jnp.broadcast_to(jnp.asarray(one, standard.dtype), standard.shape) for one in (location, scale))
    return location + scale * standard


def generator(seed: Seed) -> Generator:
    if not isinstance(seed, jax.Array):
        return np.random.default_rng(seed)
    if seed.shape != (() if has_random_key(seed) else (2,)) or not (has_random_key(seed) or seed.dtype == np.uint32):
        raise ValueError(
            f"seed must be one key, as from jax.random.key(0), not {seed.dtype} of the shape {seed.shape}. For several "
            "keys, use jax.vmap."
        )
    return FromKey(seed)
