"""Arrays that may be NumPy's or JAX's, and their types.

``jax.enable_x64`` holds for one thread, and arrays that leave it lose float64. So each block enters ``precision`` anew,
and returns NumPy's arrays. Users may also set a mesh, strict promotion or ``jax_debug_nans``. So our own arrays are
computed inside ``own_rules`` or ``precision``, and kernels return no NaN for a gene that fits.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

Array: TypeAlias = np.ndarray | jax.Array
A = TypeVar("A", jax.Array, np.ndarray)  # for what serves a kernel and the host alike
Number: TypeAlias = float | Array  # one that may be traced
PyTree: TypeAlias = Any  # a user's own nest of arrays


def staged(value: ArrayLike) -> jax.Array:
    """A NumPy value on its way to a kernel, typed as the kernel will receive it."""
    return cast(jax.Array, np.asarray(value))


def as_numpy_typed(value: ArrayLike) -> np.ndarray:
    """A kernel's own array, typed for a function that serves the host too."""
    return cast(np.ndarray, value)


def by_person(values: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Sums along the first axis, in the order of the codes that ``person`` holds."""
    order = np.argsort(person, kind="stable")
    return np.add.reduceat(values[order], np.flatnonzero(np.diff(person[order], prepend=-1)))


def spread_over(rows: np.ndarray, most: int) -> np.ndarray:
    """At most so many of them, at even steps."""
    return rows[:: -(-len(rows) // most) or 1]


def rounding_of(size: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """How far a few operations can part equal numbers of this size, as they do 0.1 + 0.2 and 0.3."""
    narrow = np.dtype(dtype) == np.float32  # it has few digits to spare, and was most likely rounded just once
    return (4 * np.finfo(np.float32).eps if narrow else 256 * np.finfo(float).eps) * np.abs(size)


def orthonormal_rows(rows: np.ndarray) -> np.ndarray:
    """For each of a stack of matrices, as many rows with the same span. Those that it does not need are 0."""
    sizes, directions = np.linalg.eigh(rows @ rows.mT)
    needed = sizes > 1e-13 * sizes[:, -1:]
    return (directions * (needed / np.sqrt(np.where(needed, sizes, 1.0)))[:, None]).mT @ rows


@contextmanager
def own_rules() -> Iterator[None]:
    """Set aside the user's mesh and their strict promotion, which our kernels were not written for."""
    meshed = not jax.sharding.get_abstract_mesh().empty and not is_traced(jax.device_put(0))
    with (
        jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ())) if meshed else nullcontext(),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


@contextmanager
def precision(dtype: DTypeLike) -> Iterator[None]:
    """Where our own arrays are computed. A new thread or process must enter it anew."""
    with jax.enable_x64(np.dtype(dtype) == np.float64), own_rules():
        yield


@contextmanager
def float64_on_cpu() -> Iterator[None]:
    """For small work whose arrays come from NumPy and go back to it. Some devices have no float64."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        device = jax.default_device.value
    with precision(np.float64), jax.default_device(device):
        yield


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def refuse_tracing(*arguments: object) -> None:
    """An analysis that returns tables runs on the host, so it cannot be part of a user's compiled code."""
    given = [list(one.values()) if isinstance(one, Mapping) else one for one in arguments]  # JAX would sort its keys
    if is_traced((given, jax.device_put(0))):  # under jit, even a constant is traced
        raise TypeError(
            "This function returns tables, so it cannot run under jax.jit, vmap or grad. Use jaxcs.solve, which can, "
            "or call it outside them."
        )


def has_random_key(tree: object) -> bool:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return any(jnp.issubdtype(array.dtype, jax.dtypes.prng_key) for array in arrays)


def namespace(*trees: object) -> ModuleType:
    """NumPy for plain numbers, which keeps float64 and compiles nothing; jax.numpy for what NumPy cannot hold."""
    return jnp if is_traced(trees) or has_random_key(trees) else np
