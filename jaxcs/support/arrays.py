"""Arrays that may be NumPy's or JAX's, and their types."""

from types import ModuleType
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

Array: TypeAlias = np.ndarray | jax.Array
Number: TypeAlias = float | Array  # one that may be traced
PyTree: TypeAlias = Any  # a user's own nest of arrays


def staged(value: ArrayLike) -> jax.Array:
    """A NumPy value on its way to a kernel, typed as the kernel will receive it."""
    return cast(jax.Array, np.asarray(value))


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: object) -> ModuleType:
    """NumPy for plain numbers, which keeps float64 and compiles nothing; jax.numpy for traced ones."""
    return jnp if is_traced(trees) else np
