"""Read each sample as a point of the plane, near the cos and sin of its internal time.

The genes, their curves and their correlation all come from other people, so a reading knows nothing of the sample's own
recorded time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.clocks.layout import Layout, kernel_settings, prepared
from jaxcs.clocks.selection import GENES_READ, Selection, Training, values_in_rows
from jaxcs.core.compiling import jit_to_keep
from jaxcs.inference.sandwich import variance_inflation
from jaxcs.inputs.panel import Panel
from jaxcs.support.arrays import staged

_WILDEST_VALUE = 4.0  # in SDs of the noise, beyond the curve's range
_FILLING_ROUNDS = 6


class Readings(NamedTuple):
    points: np.ndarray  # samples × 2
    parts: np.ndarray  # samples × 2 × genes: each gene's part in a point's error, if their noise is independent
    noisiness: np.ndarray  # of each sample's residuals, beside the median sample's


def read(
    panel: Panel,
    columns: np.ndarray,
    layout: Layout,
    training: Training,
    chosen: Selection,
    share: float,
    link: str,
    timed: slice = slice(None),
) -> Readings:
    """Read each sample as r = (C' W C)⁻¹ C' W y, from its values y and the genes' cos and sin coefficients C.

    W⁻¹ is ``share`` × the residuals' correlation + (1 - ``share``) × I. On the left, C is weighed by the genes' trust.
    The median of the ``timed`` samples has a noisiness of 1.
    """
    rows, place = np.unique(chosen.rows, return_inverse=True)
    values = values_in_rows(panel, rows, columns)
    points, parts = np.zeros((len(columns), 2)), np.zeros((len(columns), 2, GENES_READ))
    squares = np.zeros(len(columns))
    padding, width = GENES_READ - chosen.rows.shape[1], int(np.asarray(layout.folds).sum(axis=1).max())
    with kernel_settings():
        for fold, own in enumerate(place.reshape(chosen.rows.shape)):
            left_out = np.flatnonzero(layout.folds[fold])
            block, trust = (
                np.pad(values[own], ((0, padding), (0, 0))),
                np.pad(chosen.trust[fold], (0, padding)),
            )
            found = _read_fold(link, staged(block), trust, layout, training, fold, np.resize(left_out, width), share)
            points[left_out], parts[left_out], squares[left_out] = (np.asarray(part)[: len(left_out)] for part in found)
    return Readings(points, parts[..., : chosen.rows.shape[1]], squares / max(np.median(squares[timed]), 1e-300))


@jit_to_keep(static=1)
def _read_fold(
    link: str,
    values: jax.Array,
    trust: jax.Array,
    layout: Layout,
    training: Training,
    fold: int,
    left_out: jax.Array,
    share: float,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Generalised least squares of each left-out sample on the genes' cos and sin coefficients."""
    values, present = prepared(values, layout, link)
    kept, basis = layout.training_weights[fold], layout.basis
    used = present * kept
    coefficients = jnp.zeros((len(values), len(basis)))
    for _ in range(_FILLING_ROUNDS):  # a missing value is filled in from the fit
        coefficients += (values - coefficients @ basis) * used @ basis.T @ training.inverse[fold]
    residuals = (values - coefficients @ basis) * jnp.sqrt(used)
    sd = jnp.sqrt(
        (residuals**2).sum(axis=1, keepdims=True) / jnp.maximum((used > 0).sum(axis=1, keepdims=True) - len(basis), 1)
    )
    sd = jnp.maximum(sd, 1e-3)
    curves, residuals = coefficients[:, :2] / sd, residuals / sd
    correlation = share * residuals @ residuals.T / training.df[fold]
    sizes, directions = jnp.linalg.eigh(correlation + (1 - share) * jnp.eye(len(values)))
    whiten = directions / jnp.sqrt(sizes) @ directions.T
    white, guide = whiten @ curves, whiten @ (trust[:, None] * curves)
    information = guide.T @ white
    reader = jnp.linalg.solve(information + 1e-9 * jnp.trace(information) * jnp.eye(2), guide.T)

    limit = 2 * jnp.linalg.norm(curves, axis=1, keepdims=True) + _WILDEST_VALUE
    seen = jnp.clip((values[:, left_out] - coefficients[:, 2:] @ basis[2:, left_out]) / sd, -limit, limit)
    present, points = present[:, left_out], jnp.zeros((2, len(left_out)))
    for _ in range(_FILLING_ROUNDS):
        points += reader @ whiten @ ((seen - curves @ points) * present)
    seen_share = jnp.maximum((reader**2).sum(axis=0) @ present / (reader**2).sum(), 0.02)
    # A gene that weighs much in the reading leaves a small residual.
    leverage = (white * reader.T).sum(axis=1, keepdims=True)
    errors = whiten @ ((seen - curves @ points) * present) * jnp.sqrt(variance_inflation(leverage)) / seen_share
    return points.T, errors.T[:, None] * reader, (errors**2).mean(axis=0)
