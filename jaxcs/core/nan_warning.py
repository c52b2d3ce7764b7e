"""A warning for a result that is NaN though its inputs are not, which also works under jit, vmap and grad."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxcs.support.arrays import PyTree, is_traced
from jaxcs.support.messages import warn


def warning_of_nan(result: PyTree, inputs: PyTree, message: str, *, when_compiled: bool) -> PyTree:
    """The result as it is. Compiled code calls the host only if there is something to say."""

    def has_nan(tree: PyTree) -> jax.Array:
        return jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(tree)]).any()

    def on_host() -> np.ndarray:
        warn(message)
        return np.ones((), bool)

    one = _once_for_a_batch(on_host, when_compiled)(has_nan(result) & ~has_nan(inputs))
    return jax.tree.map(lambda leaf: leaf * one, result)  # or the compiler would drop the call


def _once_for_a_batch(on_host: Callable[[], np.ndarray], when_compiled: bool) -> Callable[[jax.Array], jax.Array]:
    """Under vmap a plain cond would take both branches, and so always call the host."""

    def call_if(needed: jax.Array) -> jax.Array:
        return jax.lax.cond(needed, lambda: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), bool)), lambda: True)

    batched = custom_vmap(call_if if when_compiled else lambda _: jnp.ones((), bool))

    def report(needed: jax.Array) -> jax.Array:
        if is_traced(needed):
            return batched(needed)
        if needed:
            on_host()
        return jnp.ones((), bool)

    batched.def_vmap(lambda size, axes, needed: (report(needed.any()), False))
    return report
