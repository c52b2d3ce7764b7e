"""The two compiled kernels. A block of genes stays on its devices while they survey it, and then fit rows of it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcs.core.compiling import SIDE_BY_SIDE, jit_to_keep
from jaxcs.kernels.arrays import Attempt, Block, Chosen, Gene, GeneFit, KernelSpec
from jaxcs.kernels.columns import with_columns
from jaxcs.kernels.curve_gene import CurveKernel
from jaxcs.kernels.gene import Kernel
from jaxcs.kernels.shared import Shared
from jaxcs.kernels.survey import survey, typical_value
from jaxcs.model.design import Design

Output = TypeVar("Output")
_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("genes")


def local_devices() -> tuple[jax.Device, ...]:
    chosen = jax.default_device.value
    if chosen is None:
        return tuple(jax.local_devices())
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str) else (chosen,)


def sharding(devices: tuple[jax.Device, ...], *axes: str) -> NamedSharding | jax.Device:
    return NamedSharding(Mesh(np.array(devices), "genes"), PartitionSpec(*axes)) if devices[1:] else devices[0]


def _on_each(
    devices: tuple[jax.Device, ...], function: Callable[..., Output], inputs: tuple[object, ...], outputs: object
) -> Callable[..., Output]:
    if len(devices) == 1:
        return function
    # With the check on, a replicated start value would have its gradient summed over devices.
    return jax.shard_map(function, mesh=sharding(devices).mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def _over_batches(function: Callable[[jax.Array], jax.Array], batches: int, needed: jax.Array) -> jax.Array:
    """Join ``function(at)`` over the batches. Those past the ``needed`` cost nothing, and give zeros."""
    if batches == 1:
        return function(jnp.int32(0))
    function = jax.jit(function)
    one = function.eval_shape(jnp.int32(0))
    empty = jnp.zeros((batches, *one.shape), one.dtype)
    filled = jax.lax.fori_loop(jnp.int32(0), needed, lambda at, parts: parts.at[at].set(function(at)), empty)
    return filled.reshape(-1, *one.shape[1:])


@jit_to_keep(static=0)
def survey_block(values: jax.Array, weights: jax.Array | None) -> jax.Array:
    return survey(values, weights)


@dataclass(frozen=True)
class _Field:
    shape: tuple[int, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """The fits of many genes in one array, which costs one transfer and lets NumPy run along the genes."""

    numbers: np.ndarray  # numbers × genes
    layout: GeneFit = field(metadata={"static": True})  # the shape of each of one gene's fields

    def unpacked(self) -> GeneFit[np.ndarray]:
        """Views of the numbers, with genes first."""
        (leaves, structure), fields, start = jax.tree.flatten(self.layout), [], 0
        for leaf in leaves:
            rows = self.numbers[start : (start := start + math.prod(leaf.shape))]
            fields.append(rows.reshape(*leaf.shape, self.numbers.shape[1]).transpose(-1, *range(len(leaf.shape))))
        return jax.tree.unflatten(structure, fields)


@jit_to_keep(static=1, options=SIDE_BY_SIDE)
def fit_block(
    spec: KernelSpec, design: Design, attempt: Attempt, shared: Shared | None, block: Block, chosen: Chosen
) -> Packed:
    inputs = (_WHOLE, _WHOLE, _WHOLE, _SPLIT, _SPLIT)
    on_devices = _on_each(spec.devices, functools.partial(_fit_rows, spec), inputs, PartitionSpec(None, "genes"))
    with jax.default_matmul_precision("highest"):  # or a GPU multiplies float32 matrices in TF32
        return on_devices(design, attempt, shared, block, chosen)


def _fit_rows(
    spec: KernelSpec, design: Design, attempt: Attempt, shared: Shared | None, block: Block, chosen: Chosen
) -> Packed:
    kernel = CurveKernel(spec, design, attempt) if shared is None else Kernel(spec, design, attempt, shared)
    batches = len(chosen.rows) // spec.batch
    layouts: list[GeneFit] = []

    def fit_batch(at: jax.Array) -> jax.Array:
        own, starts = (part.reshape(batches, spec.batch, *part.shape[1:])[at] for part in chosen[:2])
        batch = jax.tree.map(lambda part: part.at[own].get(mode="promise_in_bounds"), block)
        genes, weights, shift = _made_ready(spec, design, batch, starts)
        fits = jax.vmap(jax.jit(kernel.fitted))(genes, weights)  # a finished trace is quicker to vmap
        fits = _with_own_offsets(design, attempt, fits)._replace(shift=shift)
        fits = with_columns(spec, design.waves.first, attempt.reporting, fits) if spec.makes_columns else fits
        layouts.append(jax.tree.map(lambda part: _Field(part.shape[1:]), fits))
        parts = [part.reshape(spec.batch, -1) for part in jax.tree.leaves(fits) if part.size]
        return jnp.hstack(parts, dtype=shift.dtype)

    numbers = _over_batches(fit_batch, batches, -(-chosen.genes[0] // spec.batch)).T
    # The host takes any number that is not finite for a failure, and jax_debug_nans would stop at a NaN.
    return Packed(cast(np.ndarray, jnp.where(jnp.isfinite(numbers), numbers, jnp.inf)), layouts[0])


def _made_ready(
    spec: KernelSpec, design: Design, batch: Block, starts: jax.Array
) -> tuple[Gene, jax.Array | None, jax.Array]:
    """The genes, their own weights if they are not complete, and the shifts that are taken off here."""
    y, weights, shift = batch.values, None, jnp.zeros_like(batch.shift)
    present = jnp.isfinite(y) if batch.weights is None else jnp.isfinite(y) & (batch.weights > 0)
    if spec.loss.shortcuts.location:
        shift = typical_value(y, not spec.in_closed_form, None if spec.complete else present)
        y = y - shift[:, None]
    y = jnp.where(design.weights > 0 if spec.complete else present, y, 0.0)
    if not spec.complete:
        given = design.weights if batch.weights is None else design.weights * batch.weights
        weights = jnp.where(present, given, 0.0)
        weights = weights if batch.weights is None else weights / weights.max(axis=1, keepdims=True)
    return Gene(y, batch.parameter, batch.shift + shift, starts), weights, shift


def _with_own_offsets(design: Design, attempt: Attempt, fits: GeneFit) -> GeneFit:
    """Add the influence of a few people's own offsets to that of the offset's error."""
    curve, influence = fits.theta[:, design.waves.curve], fits.errors.offset_influence
    of_people = (attempt.offset_error.of_curve * curve[:, None, None]).sum(axis=-1)
    of_people = jnp.pad(of_people, [(0, 0), (0, 0), (0, influence.shape[2] - curve.shape[1])])
    return fits._replace(errors=fits.errors._replace(offset_influence=jnp.hstack([influence, of_people])))
