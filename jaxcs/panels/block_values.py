"""Send a slab's values to the devices as a block of fixed shape, and check them there."""

import math
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.inputs.panel import Slab
from jaxcs.kernels.arrays import Block
from jaxcs.kernels.batches import sharding
from jaxcs.kernels.blocks import survey_block
from jaxcs.kernels.shapes import Shapes
from jaxcs.kernels.survey import Survey, survey_on_host, typical_value
from jaxcs.losses import Loss
from jaxcs.support.arrays import Array, rounding_of, staged

_THREAD = threading.local()


class BadValue(ValueError):
    """Holds the row, the column, what was found there and what is wrong. The caller knows their names."""


class Sent(NamedTuple):
    """A block on the devices, with what the host knows of its genes."""

    block: Block
    survey: Survey
    shift: np.ndarray  # taken off the values before they were sent
    overflows: np.ndarray  # whether a value was too large for float32
    varies: np.ndarray  # by more than the rounding of the values as they were given
    complete: np.ndarray  # whether a gene has every value, with the weights that all genes share

    def suspects(self, loss: Loss) -> np.ndarray:
        """The rows that ``check_values`` should see."""
        (low, high), survey = loss.y_range, self.survey
        outside = (survey.lowest + self.shift < low) | (survey.highest + self.shift > high)
        return np.flatnonzero(outside | (survey.bad_weights > 0))


def send(
    slab: Slab, parameter: np.ndarray, dtype: str, shiftable: bool, shapes: Shapes, devices: tuple[jax.Device, ...]
) -> Sent:
    """The block is good until this thread sends another. ``shiftable``: a constant may be taken off each gene."""
    (genes, samples), size = slab.values.shape, shapes.block * len(devices)
    narrows = np.dtype(dtype) == np.float32 and any(part is not None and part.dtype.itemsize > 4 for part in slab[:2])
    slab, shift = _for_float32(slab, shiftable) if narrows else (slab, np.zeros(genes))

    def padded(matrix: np.ndarray, less: np.ndarray, role: str, filling: float) -> jax.Array:
        if isinstance(matrix, jax.Array):
            with jax.enable_x64(narrows or jax.enable_x64.value):
                rows = matrix - less[:, None] if less.any() else matrix
                return jnp.pad(
                    rows.astype(dtype), ((0, size - genes), (0, shapes.samples - samples)), constant_values=filling
                )
        if not shapes.on_cpu and genes == size and matrix.dtype == dtype and not less.any():
            return staged(matrix)
        whole = _scratch(role, (size, shapes.samples), dtype)
        whole[:genes, samples:], own = filling, whole[:genes, :samples]
        with np.errstate(over="ignore"):
            np.subtract(matrix, less[:, None], out=own) if less.any() else np.copyto(own, matrix)
        return staged(whole)

    by_gene = (staged(np.pad(column, (0, size - genes)).astype(dtype)) for column in (parameter, shift))
    weights = None if slab.weights is None else padded(slab.weights, 0 * shift, "weights", 0.0)
    block = Block(padded(slab.values, shift, "values", np.nan), weights, *by_gene)
    staging, block = block, jax.device_put(block, sharding(devices, "genes"))
    if shapes.on_cpu:  # the host shares its memory, and NumPy compiles nothing
        found = survey_on_host(*jax.tree.map(lambda part: np.asarray(part)[:genes, :samples], staging[:2]))
    else:
        found = jax.device_get(survey_block(*block[:2]))[:genes]
    survey = Survey(*np.array(found.T))
    overflows = np.zeros(genes, bool)
    if narrows and (rows := np.flatnonzero(survey.infinite)).size:
        infinite = np.isinf(slab.taken(rows).on_host().values).sum(axis=1)
        overflows[rows], survey.infinite[rows] = survey.infinite[rows] > infinite, infinite
    varies = survey.highest > survey.lowest + rounding_of(np.nan_to_num(survey.lowest) + shift, slab.values.dtype)
    return Sent(block, survey, shift, overflows, varies, (survey.n == samples) & (weights is None))


@np.errstate(all="ignore")
def _for_float32(slab: Slab, shiftable: bool) -> tuple[Slab, np.ndarray]:
    """What must come before rounding: weights of at most 1, and a baseline to take off each gene's values."""
    values, weights, first_row = slab
    xp, shift = values.__array_namespace__(), np.zeros(len(values))
    with jax.enable_x64(True):
        if weights is not None:
            used = xp.isfinite(values) & (weights > 0) & (weights < np.inf)
            weights = weights / xp.where(used, weights, np.finfo(float).tiny).max(axis=1, keepdims=True)
            values = xp.where(weights == 0, np.nan, values)
        if shiftable and not np.isfinite(shift := jax.device_get(typical_value(values, True))).all():
            shift = np.nan_to_num(
                jax.device_get(typical_value(values, True, xp.isfinite(values))), posinf=0.0, neginf=0.0
            )
    return Slab(values, weights, first_row), shift.astype(float)


def _scratch(role: str, shape: tuple[int, int], dtype: str) -> np.ndarray:
    """A buffer that this thread keeps. It is aligned, so that a CPU device uses it without a second copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if len(buffer := getattr(_THREAD, role, np.zeros(0))) < size + 64:
        setattr(_THREAD, role, buffer := np.zeros(size + 64, np.uint8))
    return buffer[-buffer.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def check_values(slab: Slab, rows: np.ndarray, columns: np.ndarray, loss: Loss) -> None:
    """Raise for the first bad value or weight in these rows. ``columns`` are the samples to fit."""
    if not len(rows):
        return
    values, weights, _ = slab.taken(rows).on_host().of_samples(columns)

    def refuse(bad: np.ndarray, numbers: Array, noun: str, problem: str) -> None:
        for row, column in np.argwhere(bad)[:1]:
            found = f"the {noun} {numbers[row, column]:g}"
            raise BadValue(slab.first_row + rows[row], columns[column], found, problem)

    present, (low, high) = np.isfinite(values), map(np.float64, loss.y_range)
    if weights is not None:
        bad = present & ~((weights >= 0) & (weights < np.inf))
        refuse(bad, weights, "weight", "a weight must be a number of 0 or more. Give 0 to leave a value out.")
        present &= weights > 0
    refuse(present & ((values < low) | (values > high)), values, "value", _range_of(loss))


def _range_of(loss: Loss) -> str:
    low, high = loss.y_range
    allowed = f"of {low:g} or more" if high == math.inf else f"of {low:g} to {high:g}"
    trials = " Give successes as proportions, with the trials as weights." if (low, high) == (0, 1) else ""
    return (
        f"the loss '{loss}' takes values {'above 0' if low == math.ulp(0.0) else allowed}. Correct the value, or use "
        f"a loss that suits the data, such as 'squared' for log values.{trials}"
    )
