"""The compiled kernel for one block of genes, and the shape of a block."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcs.engine import iterative, squared
from jaxcs.engine.arrays import Attempt, Design, GeneFit, Recipe


def local_devices() -> tuple[Any, ...]:
    chosen = jax.default_device.value
    if chosen is None:
        return tuple(jax.local_devices())
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str) else (chosen,)


def block_shape(samples: int, platform: str) -> tuple[int, int]:
    """Genes a device in one block, and genes in one vmapped batch. Neither depends on the panel's size.

    On a CPU a batch fits the cache, and a block outweighs the cost of a call. A GPU wants both large.
    """
    block, batch, most = (2**19, 2**14, 4096) if platform == "cpu" else (2**24, 2**22, 65536)

    def genes(values: int, most: int) -> int:
        return min(max(2 ** (max(values // samples, 1).bit_length() - 1), 2), most)

    return genes(block, most), genes(batch, most * batch // block)


def sharding(devices: tuple[Any, ...], *axes: str) -> Any:
    return NamedSharding(Mesh(np.array(devices), "genes"), PartitionSpec(*axes)) if devices[1:] else devices[0]


@functools.partial(jax.jit, static_argnums=0)
def fit_block(recipe: Recipe, design: Design, attempt: Attempt, y: Any, parameter: Any, used: Any) -> GeneFit:
    """Fit the rows of y that are ``used``, which come first. The rest cost nothing."""
    on_device = functools.partial(_fit_rows, recipe)
    if len(recipe.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("genes")
        # With the check on, a replicated start value would have its gradient summed over devices.
        on_device = jax.shard_map(
            on_device,
            mesh=sharding(recipe.devices).mesh,
            in_specs=(whole, whole, split, split, split),
            out_specs=split,
            check_vma=False,
        )
    with jax.default_matmul_precision("highest"):
        return on_device(design, attempt, y, parameter, used)


def _fit_rows(recipe: Recipe, design: Design, attempt: Attempt, y: Any, parameter: Any, used: Any) -> GeneFit:
    kernel: Any = squared if recipe.route == "squared" else iterative
    shared = kernel.prepare(recipe, design, attempt, jnp.ones_like(y[0])) if recipe.complete else None

    @jax.jit
    @jax.vmap
    def fit_batch(y: jax.Array, parameter: jax.Array) -> GeneFit:
        if recipe.complete:
            return kernel.fit_gene(recipe, design, attempt, shared, y, parameter)
        missing = jnp.isnan(y)
        own = kernel.prepare(recipe, design, attempt, (~missing).astype(y.dtype))
        return kernel.fit_gene(recipe, design, attempt, own, jnp.where(missing, 0.0, y), parameter)

    ys, parameters = y.reshape(-1, recipe.batch, y.shape[1]), parameter.reshape(-1, recipe.batch)

    def fill(batch: Any, fits: GeneFit) -> GeneFit:
        return jax.tree.map(lambda all_, one: all_.at[batch].set(one), fits, fit_batch(ys[batch], parameters[batch]))

    shapes = fit_batch.eval_shape(ys[0], parameters[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(ys), *leaf.shape), leaf.dtype), shapes)
    fits = jax.lax.fori_loop(0, -(-used.sum() // recipe.batch), fill, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(len(y), *leaf.shape[2:]), fits)
