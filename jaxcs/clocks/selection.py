"""Choose the clearest rhythms for each fold, from the other folds' samples alone, in one pass over the panel."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.clocks.layout import Layout, kernel_settings, prepared
from jaxcs.core.compiling import jit_to_keep
from jaxcs.core.linalg import invert
from jaxcs.inputs.panel import Panel, Slab
from jaxcs.support.arrays import staged

GENES_READ = 50
_BLOCK_VALUES = 2**19

Ranking = tuple[np.ndarray, np.ndarray]  # evidence and rows, each folds × genes


class Selection(NamedTuple):
    rows: np.ndarray  # folds × genes, the clearest first
    trust: np.ndarray  # about the chance that each is rhythmic
    usable: int  # genes that vary, with at least half of their values
    shortlist: np.ndarray  # rows that a later round might choose
    totals: np.ndarray  # by fold: the evidence in all genes


class Training(NamedTuple):
    """For each fold, least squares on the other folds."""

    inverse: np.ndarray
    precision: np.ndarray  # of the waves
    df: np.ndarray

    @classmethod
    def of(cls, layout: Layout) -> "Training":
        grams = np.array([layout.basis * kept @ layout.basis.T for kept in layout.training_weights])
        # A fold may hold all samples of a category. The least-norm fit still gives them a prediction.
        inverse = np.linalg.pinv(grams, 1e-10, hermitian=True)
        df = np.count_nonzero(layout.training_weights, axis=1) - len(layout.basis)
        return cls(inverse, invert(inverse[:, :2, :2])[0], df)


def values_of(slab: Slab, columns: np.ndarray) -> np.ndarray:
    """NaN where the weight is 0."""
    values = slab.values if slab.weights is None else np.where(slab.weights == 0, np.nan, slab.values)
    return values if np.array_equal(columns, np.arange(values.shape[1])) else values[:, columns]


def values_in_rows(panel: Panel, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    some = panel.subset(rows)
    return values_of(Slab(some.dense(), some.dense_weights(), 0), columns).astype(float)


def select(
    panel: Panel, columns: np.ndarray, layout: Layout, training: Training, link: str, drawn_from: int
) -> Selection:
    """If the panel is a shortlist, it was ``drawn_from`` so many usable genes."""
    block_rows = int(np.clip(_BLOCK_VALUES // panel.width, 8, 2048))
    length, usable, totals = max(block_rows, 4 * GENES_READ), 0, np.zeros(len(layout.folds))
    best, shortlist = ((np.zeros((rows, 0)), np.zeros((rows, 0), int)) for rows in (len(layout.folds), 1))
    on_slab = functools.partial(_best_of_slab, columns, layout, training, link, block_rows, length)
    for own_best, own_shortlist, count, own_totals in panel.slabs(on_slab, block_rows, threads=3):
        best, shortlist = _merged(best, own_best, GENES_READ), _merged(shortlist, own_shortlist, length)
        usable, totals = usable + count, totals + own_totals
    evidence, rows = (part[:, :usable] for part in best)
    # Among flat genes, the one of this rank would have a p-value of rank / genes.
    false = np.exp(-evidence) * (drawn_from or usable) / np.arange(1, rows.shape[1] + 1)
    return Selection(rows, np.clip(1 - false, 0.05, 1.0), drawn_from or usable, np.sort(shortlist[1][0]), totals)


def most_chosen(by_fold: np.ndarray) -> np.ndarray:
    rows, place, folds = np.unique(by_fold, return_inverse=True, return_counts=True)
    rank = np.bincount(place.ravel(), np.indices(by_fold.shape)[1].ravel()) / folds
    return rows[np.lexsort([rank, -folds])][: by_fold.shape[1]]


def _merged(first: Ranking, second: Ranking, count: int) -> Ranking:
    return _best(np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]]), count)


def _best(evidence: np.ndarray, rows: np.ndarray, count: int) -> Ranking:
    if evidence.shape[1] > count:
        kept = np.argpartition(-evidence, count, axis=1)[:, :count]
        evidence, rows = np.take_along_axis(evidence, kept, 1), np.take_along_axis(rows, kept, 1)
    order = np.lexsort([rows, -evidence])
    return np.take_along_axis(evidence, order, 1), np.take_along_axis(rows, order, 1)


def _best_of_slab(
    columns: np.ndarray, layout: Layout, training: Training, link: str, block_rows: int, length: int, slab: Slab
) -> tuple[Ranking, Ranking, int, np.ndarray]:
    values, parts = values_of(slab, columns), []
    with kernel_settings():
        for start in range(0, len(values), block_rows):
            block = np.asarray(values[start : start + block_rows], float)
            padded = block if len(block) == block_rows else np.pad(block, ((0, block_rows - len(block)), (0, 0)))
            parts.append(np.asarray(_evidence(link, staged(padded), layout, training))[:, : len(block)])
    evidence = np.hstack(parts)
    rows = np.broadcast_to(slab.first_row + np.arange(len(values)), evidence.shape)
    shortlist = _best(evidence.max(axis=0, keepdims=True), rows[:1], length)
    return (
        _best(evidence, rows, GENES_READ),
        shortlist,
        int((evidence[0] >= 0).sum()),
        (np.maximum(evidence, 0) ** 2).sum(axis=1),
    )


@jit_to_keep(static=1)
def _evidence(link: str, values: jax.Array, layout: Layout, training: Training) -> jax.Array:
    """Folds × genes: -log p of the F test, or -1 for a gene that is of no use."""
    values, present = prepared(values, layout, link)
    folds, kept = len(layout.folds), layout.training_weights
    sums = ((kept[:, None] * layout.basis).reshape(-1, values.shape[1]) @ values.T).reshape(
        folds, len(layout.basis), -1
    )
    coefficients = training.inverse @ sums
    explained = (coefficients[:, :2] * (training.precision @ coefficients[:, :2])).sum(axis=1)
    squares = kept @ (values**2).T
    residual = jnp.maximum(squares - (coefficients * sums).sum(axis=1), 1e-9 * values.shape[1])
    evidence = training.df[:, None] / 2 * jnp.log1p(jnp.maximum(explained, 0.0) / residual)
    return jnp.where((squares.max(axis=0) > 0) & (present.mean(axis=1) >= 0.5), evidence, -1.0)
