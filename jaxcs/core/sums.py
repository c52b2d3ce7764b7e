"""Sums over one gene's samples, which lie along the last axis. They take NumPy's arrays too.

Most of a kernel's time goes into these. A few sums share one loop with all that computes their terms, so that nothing
is stored and there is little to compile. Many are left to a matrix product.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import joins_sums, stored
from jaxcs.core.linalg import FEW_COLUMNS, apply
from jaxcs.support.arrays import A, is_traced, namespace

# Columns whose products are summed in one loop. With more, the sums outnumber a processor's registers. That still beats
# a matrix product for each gene, but not one for them all.
_MOST_JOINED, _MOST_JOINED_IF_SHARED = 6, 4
_WRITTEN_OUT = 3


def total(row: A) -> A:
    return row.sum(axis=-1)


def totals(*rows: A) -> tuple[A, ...]:
    """Each row's sum."""
    return _joined(*jnp.broadcast_arrays(*rows)) if _are_joined(rows) else tuple(total(row) for row in rows)


def weighted_mean(row: jax.Array, weights: jax.Array) -> jax.Array:
    return jnp.divide(*totals(row * weights, weights))


def highest(*rows: jax.Array) -> tuple[jax.Array, ...]:
    """Each row's highest value."""
    return _reduced(rows, jax.lax.max, -np.inf)


def _are_joined(rows: object, columns: int = 0, shared: bool = False) -> bool:
    return columns <= (_MOST_JOINED_IF_SHARED if shared else _MOST_JOINED) and is_traced(rows) and joins_sums()


def _reduced(rows: tuple[jax.Array, ...], join: Callable[..., jax.Array], start: float) -> tuple[jax.Array, ...]:
    starts = tuple(np.array(start, row.dtype) for row in rows)
    return jax.lax.reduce(rows, starts, lambda *both: tuple(map(join, *both)), [rows[0].ndim - 1])


@jax.custom_jvp
def _joined(*rows: jax.Array) -> Any:
    return _reduced(rows, jax.lax.add, 0.0)


_joined.defjvp(lambda rows, changes: (_joined(*rows), tuple(map(total, changes))))


def _with_products(others: Sequence[A], rows: A, weights: A) -> tuple[tuple[A, ...], A]:
    """The sums of the ``others``, and Σ weight x x' over the columns x of the rows."""
    xp, size = namespace(rows, weights), len(rows)
    own, pairs = xp.unstack(rows), [(a, b) for a in range(size) for b in range(a + 1)]
    weighted = [row * weights for row in own]
    sums = totals(*others, *(weighted[a] * own[b] for a, b in pairs))
    entries = dict(zip(pairs, sums[len(others) :], strict=True))
    matrix = xp.stack([entries[max(a, b), min(a, b)] for a in range(size) for b in range(size)])
    return sums[: len(others)], matrix.reshape(size, size)


def weighted_sums(basis: A, weights: A) -> A:
    """Σ weight x for a basis that all genes share. In this order a CPU repacks only the basis, and not the genes."""
    if not _are_joined(weights, len(basis), shared=True):
        return weights @ basis.T
    return namespace(weights).stack(totals(*(row * weights for row in jnp.unstack(basis))), axis=-1)


def cross_products(rows: A, weights: A) -> A:
    """Σ weight x x' over the columns x of some long rows, which may differ from gene to gene."""
    if _are_joined((rows, weights), len(rows)):
        return _with_products([], rows, weights)[1]
    if len(rows) > _WRITTEN_OUT or not is_traced((rows, weights)):
        return (rows * weights) @ rows.T
    return _with_products([], stored(rows), stored(weights))[1]


def gram(basis: A, weights: A) -> A:
    """The same for a basis that all genes share. For a middling one, it is one matrix product for them all."""
    if len(basis) > FEW_COLUMNS or (len(basis) <= _WRITTEN_OUT and _are_joined(weights)):
        return cross_products(basis, weights)
    a, b = np.tril_indices(len(basis))
    place = np.zeros((len(basis), len(basis)), np.int32)
    place[a, b] = place[b, a] = np.arange(len(a))
    return weighted_sums(basis[a] * basis[b], weights)[place]


def sums_and_gram(basis: jax.Array, first: jax.Array, second: jax.Array, shared: bool) -> tuple[jax.Array, jax.Array]:
    """Σ first x and Σ second x x'. ``shared`` says that all genes have this basis."""
    if not _are_joined((first, second), len(basis), shared):
        first, second = stored(first), stored(second)
        return weighted_sums(basis, first), (gram if shared else cross_products)(basis, second)
    sums, products = _with_products([row * first for row in jnp.unstack(basis)], basis, second)
    return jnp.stack(sums), products


def quadratic_forms(matrix: A, basis: A) -> A:
    """x' matrix x for each column x of the basis."""
    if len(basis) > FEW_COLUMNS:
        return ((matrix @ basis) * basis).sum(axis=0)
    if len(basis) > _WRITTEN_OUT:
        return namespace(matrix, basis).tensordot(matrix, basis[:, None] * basis, 2)
    return functools.reduce(operator.add, (apply(row, basis) * x for row, x in zip(matrix, basis, strict=True)))
