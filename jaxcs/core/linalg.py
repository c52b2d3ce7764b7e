"""Linear algebra on the small matrices of one gene, written to vectorise well over genes."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.status import Status
from jaxcs.support.arrays import A, is_traced, namespace

# Up to this size, sums written out fuse into one loop over genes, which beats a matrix product for each gene.
_UNROLLED = 5
FEW_COLUMNS = 12


def _rank_tolerance(matrix: A) -> float:
    return 1e-10 if matrix.dtype == np.float64 else 1e-5


def _curvature_status(smallest: A) -> A:
    """The status of a matrix of size 1 that has this smallest pivot or eigenvalue."""
    tolerance = _rank_tolerance(smallest)
    return first_fault(
        (~namespace(smallest).isfinite(smallest), Status.NOT_FINITE),
        (smallest < -tolerance, Status.SADDLE),
        (smallest <= tolerance, Status.SINGULAR),
    )


def first_fault(*faults: tuple[A, Status | A]) -> A:
    """The status of the first condition that holds, or OK."""
    xp = namespace(faults)
    status = xp.int32(Status.OK)
    for condition, code in reversed(faults):
        status = xp.where(condition, xp.int32(code), status)
    return status


def earliest(*statuses: A) -> A:
    """The first of these statuses that is not OK, or OK."""
    return first_fault(*((status != Status.OK, status) for status in statuses))


def invert(matrix: A) -> tuple[A, A]:
    """The inverse of a symmetric matrix whose columns share a scale, and a status. NumPy's may be a stack of them.

    This is the sweep operator (Goodnight 1979). It replaces a pivot that is not positive, so the result is always
    positive definite and gives a descent direction. The status is OK if it is the true inverse.
    """
    return (_traced_once if is_traced(matrix) else _swept)(matrix)


def _swept(matrix: A) -> tuple[A, A]:
    xp, size = namespace(matrix), matrix.shape[-1]
    index = np.arange(size)
    scale = xp.abs(matrix.reshape(*matrix.shape[:-2], size**2)[..., :: size + 1]).max(axis=-1)[..., None, None]
    scale = xp.where(scale == 0, 1, scale)

    def sweep(k: int, state: tuple[A, A]) -> tuple[A, A]:
        swept, smallest = state
        pivot, here = swept[..., k, k], index == k
        column = xp.where(here, -1, swept[..., k, :])
        others = xp.where(here[:, None] | here, 0, swept)
        safe = xp.maximum(xp.abs(pivot), _rank_tolerance(matrix))[..., None, None]
        return others - column[..., :, None] * column[..., None, :] / safe, xp.minimum(smallest, pivot)

    state = matrix / scale, xp.ones(matrix.shape[:-2], matrix.dtype)
    if xp is np:
        swept, smallest = functools.reduce(lambda state, k: sweep(k, state), range(size), state)
    else:
        swept, smallest = jax.lax.fori_loop(0, size, sweep, state)
    return -swept / scale, _curvature_status(smallest)


_traced_once = jax.jit(_swept)


def invert_any_scale(matrix: jax.Array, symmetric: bool) -> tuple[jax.Array, jax.Array]:
    """As ``invert``, for a user's parameters, which may have any units and a loss that is far from convex.

    It goes by singular values. So a symmetric matrix has its negative eigenvalues reflected.
    """
    inverse, smallest = _by_singular_values(symmetric, matrix)
    return inverse, _curvature_status(smallest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_singular_values(symmetric: bool, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    columns = jnp.sqrt(jnp.abs(jnp.diagonal(matrix))) if symmetric else jnp.linalg.norm(matrix, axis=0)
    columns = jnp.where(columns == 0, 1.0, columns)
    rows = columns if symmetric else jnp.ones_like(columns)
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix / rows[:, None] / columns), hermitian=symmetric)
    signs = jnp.sign((left * right.T).sum(axis=0)) if symmetric else 1.0
    inverse = (right.T / jnp.maximum(values, _rank_tolerance(matrix))) @ (right if symmetric else left.T)
    return inverse / columns[:, None] / rows, (signs * values).min() + 0 * matrix.sum()


@_by_singular_values.defjvp
def _derivative_of_inverse(
    symmetric: bool, matrices: tuple[jax.Array], changes: tuple[jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """d(A⁻¹) = -A⁻¹ dA A⁻¹. The decomposition's own derivative is infinite where two values are equal."""
    inverse, smallest = _by_singular_values(symmetric, *matrices)
    return (inverse, smallest), (-inverse @ changes[0] @ inverse, jnp.zeros_like(smallest))


def apply(matrix: A, array: A) -> A:
    """Contract the last axis of ``matrix`` with the first axis of ``array``."""
    if len(array) > (_UNROLLED if matrix.ndim > 1 else FEW_COLUMNS):
        return namespace(matrix, array).tensordot(matrix, array, 1)
    xp = namespace(matrix, array)
    columns = xp.unstack(matrix.reshape(matrix.shape + (1,) * (array.ndim - 1)), axis=matrix.ndim - 1)
    return functools.reduce(operator.add, map(operator.mul, columns, xp.unstack(array)))
