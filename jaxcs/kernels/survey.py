"""One look at a block on its device, before any fit: what is missing, constant or out of range."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.support.arrays import A


class Survey(NamedTuple):
    """What each gene's values hold, among those that are finite and have a weight."""

    n: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    infinite: np.ndarray  # a count
    bad_weights: np.ndarray  # whether any is negative or not finite


def survey(values: jax.Array, weights: jax.Array | None) -> jax.Array:
    """The survey of one batch, as genes × fields."""
    zeros = jnp.zeros(len(values), values.dtype)

    def in_full() -> jax.Array:
        present, infinite, bad = jnp.isfinite(values), jnp.isinf(values), zeros
        if weights is not None:
            bad = (present & ~((weights >= 0) & (weights < jnp.inf))).any(axis=1)
            present, infinite = present & (weights != 0), infinite & (weights != 0)
        lowest, highest = values.min(1, where=present, initial=jnp.inf), values.max(1, where=present, initial=-jnp.inf)
        n, infinite = (mask.astype(values.dtype).sum(axis=1) for mask in (present, infinite))
        return jnp.stack([n, lowest, highest, infinite, bad], axis=1, dtype=values.dtype)

    if weights is not None:
        return in_full()
    if_finite = jnp.stack([zeros + values.shape[1], values.min(axis=1), values.max(axis=1), zeros, zeros], axis=1)
    return jax.lax.cond(jnp.isfinite(values.sum()), lambda: if_finite, in_full)


def typical_value(values: A, robust: bool, present: A | None = None) -> A:
    """One value of each gene, to take off before rounding can hide the rhythm."""
    xp: ModuleType = values.__array_namespace__()
    observed = values if present is None else xp.where(present, values, np.nan)
    first = values[:, 0] if present is None else values[xp.arange(len(values)), present.argmax(axis=1)]
    if not robust:
        return first
    middle = xp.sort(observed[:, :: max(values.shape[1] // 5, 1)])[:, 2]  # a robust loss expects wild values
    return xp.where(xp.isnan(middle), first, middle)
