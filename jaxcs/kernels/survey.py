"""One look at a block where it lies, before any fit: what is missing, constant or out of range."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxcs.support.arrays import A, namespace


class Survey(NamedTuple):
    """What each gene's values hold, among those that are finite and have a weight."""

    n: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    infinite: np.ndarray  # a count
    bad_weights: np.ndarray  # whether any is negative or not finite


def survey(values: A, weights: A | None) -> A:
    """Genes × the fields of a Survey."""
    xp = namespace(values)
    present, infinite, bad = xp.isfinite(values), xp.isinf(values), xp.zeros(len(values), bool)
    if weights is not None:
        bad = (present & ~((weights >= 0) & (weights < np.inf))).any(axis=1)
        present, infinite = present & (weights != 0), infinite & (weights != 0)
    lowest, highest = xp.where(present, values, np.inf).min(axis=1), xp.where(present, values, -np.inf).max(axis=1)
    return xp.stack([present.sum(axis=1), lowest, highest, infinite.sum(axis=1), bad], axis=1, dtype=values.dtype)


def survey_on_host(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The same, in two passes for a block with no weights that lacks nothing."""
    if weights is not None:
        return survey(values, weights)
    found = np.zeros((len(values), len(Survey._fields)))
    found[:, 0], found[:, 1], found[:, 2] = values.shape[1], values.min(axis=1), np.fmax.reduce(values, axis=1)
    if np.isnan(found[:, 1]).any():
        found[:, 0] -= np.isnan(values).view(np.uint8).sum(axis=1, dtype=np.uint32)
        found[:, 1] = np.fmin.reduce(values, axis=1)
    odd = ~np.isfinite(found).all(axis=1)
    found[odd] = survey(values[odd], None)
    return found


def typical_value(values: A, robust: bool, present: A | None = None) -> A:
    """One value of each gene, to take off before rounding can hide the rhythm."""
    xp: ModuleType = values.__array_namespace__()
    observed = values if present is None else xp.where(present, values, np.nan)
    places = xp.arange(values.shape[1], dtype=np.int32)  # a CPU takes far longer over argmax than over their least
    at = 0 if present is None else xp.where(present, places, places[-1]).min(axis=1)
    first = values[:, 0] if present is None else values[xp.arange(len(values)), at]
    if not robust:
        return first
    middle = xp.sort(observed[:, :: max(values.shape[1] // 5, 1)])[:, 2]  # a robust loss expects wild values
    return xp.where(xp.isnan(middle), first, middle)
