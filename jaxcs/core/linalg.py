"""Linear algebra on the small matrices of one gene, written to vectorise well over genes."""

import jax
import jax.numpy as jnp

from jaxcs.core.status import Status

# Up to this size, sums written out fuse into one loop over genes, which beats a matrix product for each gene.
_UNROLLED = 5
_SHARED = 12


def rank_tolerance(matrix: jax.Array) -> float:
    return 1e-10 if matrix.dtype == jnp.float64 else 1e-5


def curvature_status(smallest: jax.Array) -> jax.Array:
    """From the smallest pivot or eigenvalue of a matrix that is scaled to size 1."""
    tolerance = rank_tolerance(smallest)
    return first_fault(
        (~jnp.isfinite(smallest), Status.NOT_FINITE),
        (smallest < -tolerance, Status.SADDLE),
        (smallest <= tolerance, Status.SINGULAR),
    )


def first_fault(*faults: tuple[jax.Array, Status | jax.Array]) -> jax.Array:
    """The status of the first condition that holds, or OK."""
    status = jnp.int32(Status.OK)
    for condition, code in reversed(faults):
        status = jnp.where(condition, jnp.int32(code), status)
    return status


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of a symmetric matrix whose columns share a scale, and whether it is positive definite.

    This is the sweep operator. It replaces a pivot that is not positive, so the result is always
    positive definite and gives a descent direction; the status says when it is not the true inverse.
    """
    scale = jnp.abs(jnp.diagonal(matrix)).max()
    scale = jnp.where(scale == 0, 1.0, scale)
    index = jnp.arange(len(matrix))

    def sweep(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        swept, smallest = state
        pivot, here = swept[k, k], index == k
        column = jnp.where(here, -1.0, swept[k])
        others = jnp.where(here[:, None] | here, 0.0, swept)
        safe = jnp.maximum(jnp.abs(pivot), rank_tolerance(matrix))
        return others - column[:, None] * column / safe, jnp.minimum(smallest, pivot)

    swept, smallest = jax.lax.fori_loop(0, len(matrix), sweep, (matrix / scale, jnp.ones((), matrix.dtype)))
    return -swept / scale, curvature_status(smallest)


def invert_any_scale(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As ``invert``, for parameters in any units. Negative eigenvalues are reflected."""
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    scale = jnp.where(scale == 0, 1.0, scale)
    values, vectors = jnp.linalg.eigh(matrix / scale / scale[:, None])
    vectors = vectors / scale[:, None]
    inverse = (vectors / jnp.maximum(jnp.abs(values), rank_tolerance(matrix))) @ vectors.T
    return inverse, curvature_status(values.min())


def invert_unsymmetric(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For columns in any units. Its status can only be OK, singular or not finite."""
    scale = jnp.linalg.norm(matrix, axis=0)
    scale = jnp.where(scale == 0, 1.0, scale)
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix / scale))
    inverse = (right.T / jnp.maximum(values, rank_tolerance(matrix))) @ left.T
    return inverse / scale[:, None], curvature_status(values.min() + 0 * matrix.sum())


def apply(matrix: jax.Array, array: jax.Array) -> jax.Array:
    """Contract the last axis of ``matrix`` with the first axis of ``array``."""
    if len(array) > (_UNROLLED if matrix.ndim > 1 else _SHARED):
        return jnp.tensordot(matrix, array, 1)
    columns = matrix.reshape(matrix.shape + (1,) * (array.ndim - 1))
    before = (slice(None),) * (matrix.ndim - 1)
    return sum((columns[*before, k] * array[k] for k in range(1, len(array))), columns[*before, 0] * array[0])


def total(row: jax.Array) -> jax.Array:
    """Its sum. On a CPU, ``sum`` draws all that computes the row into one slow loop, and a product does not."""
    return row @ jnp.ones_like(row)


def cross_products(rows: jax.Array) -> jax.Array:
    """rows @ rows.T, for a few long rows."""
    size = len(rows)
    if size > 3:
        return rows @ rows.T
    lower = {(a, b): rows[a] @ rows[b] for a in range(size) for b in range(a + 1)}
    return jnp.array([[lower[max(a, b), min(a, b)] for b in range(size)] for a in range(size)])


def gram(basis: jax.Array, weights: jax.Array, shared: bool = True) -> jax.Array:
    """Σ weight x x' over the columns x of the basis. For a small one that all genes share, it is one matrix product."""
    if len(basis) > (_SHARED if shared else 0):
        return (basis * weights) @ basis.T
    return (basis[:, None] * basis) @ weights


def quadratic_forms(matrix: jax.Array, basis: jax.Array) -> jax.Array:
    """x' matrix x for each column x of the basis."""
    if len(basis) > _SHARED:
        return ((matrix @ basis) * basis).sum(axis=0)
    return jnp.tensordot(matrix, basis[:, None] * basis, 2)
