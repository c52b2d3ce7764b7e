"""The sandwich's meat, Σ s s' / (1 - h), for one gene of ``fit``.

A lone sample's score for a covariate is that for the intercept times the covariate. Its score for a modifier's wave is
that for the wave times the modifier. So a model with modifiers needs only its *leading* scores, those of the intercept
and of the waves at the means, and its meat is three matrix products that all genes share.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.sums import cross_products
from jaxcs.inference.sandwich import variance_inflation
from jaxcs.model.design import Design


def meat_of(design: Design, scores: jax.Array, leverage: jax.Array) -> jax.Array:
    """``scores`` are parameters × units, or only the leading ones."""
    inflation, waves, matrix = variance_inflation(leverage), design.waves, design.matrix
    if len(scores) >= design.size:
        return cross_products(scores, inflation)
    by_modifier = matrix[waves.rows].reshape(1 + waves.modifiers, waves.turn_size, -1)
    modifiers = (by_modifier[:, :2] * by_modifier[0, :2]).sum(axis=1)  # since sin² + cos² = 1
    level = np.delete(np.arange(design.size), waves.rows)
    of_level, of_waves = (scores[:1], matrix[level]), (scores[1:], modifiers)

    def block(left: tuple[jax.Array, jax.Array], right: tuple[jax.Array, jax.Array]) -> jax.Array:
        sums = jnp.tensordot(left[0][:, None] * right[0], left[1][:, None] * right[1] * inflation, (2, 2))
        return sums.transpose(2, 0, 3, 1).reshape(len(left[0]) * len(left[1]), -1)

    between = block(of_level, of_waves)
    meat = jnp.block([[block(of_level, of_level), between], [between.T, block(of_waves, of_waves)]])
    order = np.argsort(np.append(level, np.arange(design.size)[waves.rows]))
    return meat[order][:, order]
