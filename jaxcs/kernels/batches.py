"""Run a function over chosen rows of a block, a batch at a time on each device, and pack what it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcs.kernels.arrays import Block, Chosen, KernelSpec
from jaxcs.support.arrays import PyTree

_WHOLE, _SPLIT, _COLUMNS = PartitionSpec(), PartitionSpec("genes"), PartitionSpec(None, "genes")


def local_devices() -> tuple[jax.Device, ...]:
    chosen = jax.default_device.value
    if chosen is None:
        return tuple(jax.local_devices())
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str) else (chosen,)


def sharding(devices: tuple[jax.Device, ...], *axes: str | None) -> NamedSharding | jax.Device:
    return NamedSharding(Mesh(np.array(devices), "genes"), PartitionSpec(*axes)) if devices[1:] else devices[0]


@dataclass(frozen=True)
class _Field:
    shape: tuple[int, ...]
    dtype: np.dtype


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """The numbers of many genes in one array, which costs one transfer and lets NumPy run along the genes."""

    numbers: np.ndarray  # numbers × genes
    layout: PyTree = field(metadata={"static": True})  # the shape of each of one gene's fields

    def unpacked(self) -> PyTree:
        """Views of the numbers, with genes first."""
        (leaves, structure), fields, start = jax.tree.flatten(self.layout), [], 0
        for leaf in leaves:
            rows = self.numbers[start : (start := start + math.prod(leaf.shape))]
            fields.append(rows.reshape(*leaf.shape, self.numbers.shape[1]).transpose(-1, *range(len(leaf.shape))))
        return jax.tree.unflatten(structure, fields)

    def restored(self) -> PyTree:
        """The same, each in its own type."""
        return jax.tree.map(lambda part, leaf: part.astype(leaf.dtype), self.unpacked(), self.layout)


def in_batches(
    spec: KernelSpec,
    function: Callable[..., PyTree],
    common: PyTree,
    block: Block,
    chosen: Chosen,
    earlier: tuple[Packed, ...],
) -> Packed:
    """Join ``function(common, a batch of genes, their starts, *what earlier kernels gave for the same rows)``."""

    def on_device(common: PyTree, block: Block, chosen: Chosen, earlier: tuple[Packed, ...]) -> Packed:
        batches, layouts = len(chosen.rows) // spec.batch, []

        def one(at: jax.Array) -> jax.Array:
            def own(array: jax.Array, axis: int = 0) -> jax.Array:
                return jax.lax.dynamic_slice_in_dim(
                    array, at * spec.batch, spec.batch, axis, allow_negative_indices=False
                )

            rows, known = own(chosen.rows), jax.tree.map(lambda numbers: own(numbers, 1), earlier)
            batch = jax.tree.map(lambda part: part.at[rows].get(mode="promise_in_bounds"), block)
            found = function(common, batch, own(chosen.starts), *(part.restored() for part in known))
            layouts.append(jax.tree.map(lambda part: _Field(part.shape[1:], part.dtype), found))
            parts = [part.reshape(spec.batch, -1) for part in jax.tree.leaves(found) if part.size]
            return jnp.hstack(parts, dtype=block.values.dtype)

        numbers = _joined(one, batches, jax.lax.div(chosen.genes[0] + (spec.batch - 1), np.int32(spec.batch))).T
        # The host takes any number that is not finite for a failure, and jax_debug_nans would stop at a NaN.
        return Packed(cast(np.ndarray, jnp.where(jnp.isfinite(numbers), numbers, jnp.inf)), layouts[0])

    on_all: Callable[..., Packed] = on_device
    if spec.devices[1:]:  # with the check on, a replicated start value would have its gradient summed over devices
        mesh, inputs = sharding(spec.devices).mesh, (_WHOLE, _SPLIT, _SPLIT, _COLUMNS)
        on_all = jax.shard_map(on_device, mesh=mesh, in_specs=inputs, out_specs=_COLUMNS, check_vma=False)
    with jax.default_matmul_precision("highest"):  # or a GPU multiplies float32 matrices in TF32
        return on_all(common, block, chosen, earlier)


def _joined(function: Callable[[jax.Array], jax.Array], batches: int, needed: jax.Array) -> jax.Array:
    """Join ``function(at)`` over the batches. Those past the ``needed`` cost nothing, and give zeros."""
    if batches == 1:
        return function(jnp.int32(0))
    function = jax.jit(function)
    one = function.eval_shape(jnp.int32(0))
    empty = jnp.zeros((batches, *one.shape), one.dtype)

    def fill(at: jax.Array, parts: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(parts, function(at), at, 0, allow_negative_indices=False)

    return jax.lax.fori_loop(jnp.int32(0), needed, fill, empty).reshape(-1, *one.shape[1:])
