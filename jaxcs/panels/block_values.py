"""A block's values, checked and made ready for the devices."""

import math
from typing import NamedTuple

import numpy as np

from jaxcs.inputs.panel import Slab
from jaxcs.losses import Loss


class BadValue(ValueError):
    """Holds the row, the column, what was found there and what is wrong. The caller knows their names."""


class Block(NamedTuple):
    values: np.ndarray  # NaN where missing
    weights: np.ndarray | None  # by value; 0 where that is missing
    complete: np.ndarray  # whether each gene has every value, with the weights that all genes share
    infinite: np.ndarray  # each gene's count of infinite values


def checked_block(slab: Slab, columns: np.ndarray, loss: Loss) -> Block:
    """``columns`` are the samples to fit."""
    values, weights, first_row = slab

    def refuse(bad: np.ndarray, numbers: np.ndarray, noun: str, problem: str) -> BadValue:
        row, column = np.argwhere(bad)[0]
        return BadValue(first_row + row, columns[column], f"the {noun} {numbers[row, column]:g}", problem)

    if len(columns) < values.shape[1]:
        values, weights = values[:, columns], None if weights is None else weights[:, columns]
    complete, infinite = np.full(len(values), weights is None), np.zeros(len(values), np.int32)
    if weights is not None:
        if (bad := ~((weights >= 0) & (weights < np.inf)) & np.isfinite(values)).any():
            raise refuse(bad, weights, "weight", "a weight must be a number of 0 or more. Give 0 to leave a value out.")
        values = np.where(weights == 0, np.nan, values)
        weights = np.where(np.isfinite(values), weights, 0.0)
        weights /= np.maximum(weights.max(axis=1, keepdims=True), np.finfo(weights.dtype).tiny)  # to suit float32
    elif values.dtype.kind == "f":
        with np.errstate(invalid="ignore", over="ignore"):
            complete = np.isfinite(np.einsum("gn->g", values))
    if not complete.all() and (where := np.isinf(values)).any():
        infinite, values = where.sum(axis=1, dtype=np.int32), np.where(where, np.nan, values)

    low, high = map(np.float64, loss.y_range)
    too_low = low > -np.inf and np.fmin.reduce(values, axis=None) < low
    if too_low or (high < np.inf and np.fmax.reduce(values, axis=None) > high):
        raise refuse((values < low) | (values > high), values, "value", _range_of(loss))
    return Block(values, weights, complete, infinite)


def _range_of(loss: Loss) -> str:
    low, high = loss.y_range
    allowed = f"of {low:g} or more" if high == math.inf else f"of {low:g} to {high:g}"
    trials = " Give successes as proportions, with the trials as weights." if (low, high) == (0, 1) else ""
    return (
        f"the loss '{loss}' takes values {'above 0' if low == math.ulp(0.0) else allowed}. Correct the value, or use "
        f"a loss that suits the data, such as 'squared' for log values.{trials}"
    )


def baseline_of(block: Block, robust: bool) -> np.ndarray:
    """One value of each gene, to take off before rounding can hide the rhythm."""
    values = block.values
    at = 0 if block.complete.all() else np.isnan(values).argmin(axis=1)
    first = values[np.arange(len(values)), at].astype(float)
    if not robust:
        return first
    middle = np.sort(values[:, :: max(values.shape[1] // 5, 1)])[:, 2]  # a robust loss expects wild values
    return np.where(np.isnan(middle), first, middle)
