"""A warning for a result that is NaN though its inputs are not, which also works under jit, vmap and grad.

It is a primitive of its own. Under vmap a plain cond would take both branches, and so always call the host.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcs.support.arrays import PyTree
from jaxcs.support.messages import warn

# Takes whether to warn, and returns True.
_warn_if = Primitive("jaxcs_warn_if")


def warning_of_nan(result: PyTree, inputs: PyTree, message: str, *, when_compiled: bool) -> PyTree:
    """The result as it is. Compiled code calls the host only if there is something to say."""
    one = _warn_if.bind(_has_nan(result) & ~_has_nan(inputs), message=message, when_compiled=when_compiled)
    return jax.tree.map(lambda leaf: leaf * one, result)  # or the compiler would drop the call


def _has_nan(tree: PyTree) -> jax.Array:
    numbers = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    return jnp.array([jnp.isnan(leaf).any() for leaf in numbers], bool).any()


def _on_host(needed: jax.Array | bool, message: str) -> np.ndarray:
    if needed:
        warn(message)
    return np.ones((), bool)


def _once_for_a_batch(needed: Sequence[jax.Array], _: object, **options: object) -> tuple[jax.Array, None]:
    return _warn_if.bind(needed[0].any(), **options), None


def _lowered(context: mlir.LoweringRuleContext, needed: object, message: str, when_compiled: bool) -> Sequence[Any]:
    exported = context.module_context.lowering_parameters.for_export  # jax.export cannot store a callback

    def call_if(needed: jax.Array) -> jax.Array:
        if exported or not when_compiled:
            return jnp.ones_like(needed)
        shape = jax.ShapeDtypeStruct((), bool)
        return jax.lax.cond(needed, lambda: jax.pure_callback(lambda: _on_host(True, message), shape), lambda: True)

    return mlir.lower_fun(call_if, multiple_results=False)(context, needed)


_warn_if.def_impl(lambda needed, message, **_: jnp.asarray(_on_host(needed, message)))
_warn_if.def_abstract_eval(lambda needed, **_: needed)
batching.primitive_batchers[_warn_if] = _once_for_a_batch
mlir.register_lowering(_warn_if, _lowered, cacheable=False)
