"""The compiled kernel for one block of genes, and the shape of a block."""

import functools
import math
from typing import Any, NamedTuple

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


def block_shape(samples: int, platform: str, route: str) -> tuple[int, int]:
    """Genes a device in one block, and genes in one vmapped batch. Neither depends on the panel's size.

    On a CPU a batch fits the cache, and a block outweighs the cost of a call. A GPU wants both large.
    """

    def genes(values: int, least: int, most: int) -> int:
        return min(max(2 ** (max(values // samples, 1).bit_length() - 1), least), most)

    if platform != "cpu":
        return genes(2**24, 8, 65536), genes(2**22, 8, 16384)
    if route == "squared":  # it is quick, so calls and reading the design weigh more
        return genes(2**21, 8, 4096), genes(2**14, 8, 64)
    return genes(2**20, 2, 4096), genes(2**14, 2, 64)


def sharding(devices: tuple[Any, ...], *axes: str) -> Any:
    return NamedSharding(Mesh(np.array(devices), "genes"), PartitionSpec(*axes)) if devices[1:] else devices[0]


class Packed(NamedTuple):
    """The fits of many genes in one array, which costs one transfer and lets NumPy run along the genes."""

    numbers: Any  # numbers × genes
    shapes: GeneFit  # an empty array for each field, with its shape after the first axis

    def unpacked(self) -> GeneFit:
        """Views of the numbers, with genes first."""
        fields, start, genes = [], 0, self.numbers.shape[1]
        for shape in (empty.shape[1:] for empty in self.shapes):
            rows = self.numbers[start : (start := start + math.prod(shape))]
            fields.append(rows.reshape(*shape, genes).transpose(-1, *range(len(shape))))
        return GeneFit(*fields)


@functools.cache
def compiled_for(platform: str) -> Any:
    """``fit_block`` under jit. Where XLA still has its older CPU emitters, they halve compile and run time."""
    options = {"xla_cpu_use_fusion_emitters": False} if platform == "cpu" else {}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(fit_block, static_argnums=0, compiler_options=options)


def fit_block(recipe: Recipe, design: Design, attempt: Attempt, y: Any, parameter: Any, used: Any) -> Packed:
    """Fit the rows of y that are ``used``, which come first. The rest cost nothing."""
    on_device = functools.partial(_fit_rows, recipe)
    if len(recipe.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("genes")
        # With the check on, a replicated start value would have its gradient summed over devices.
        on_device = jax.shard_map(
            on_device,
            mesh=sharding(recipe.devices).mesh,
            in_specs=(whole, whole, split, split, split),
            out_specs=(split, whole),
            check_vma=False,
        )
    with jax.default_matmul_precision("highest"):
        numbers, shapes = on_device(design, attempt, y, parameter, used)
    return Packed(numbers.T, shapes)


def _fit_rows(recipe: Recipe, design: Design, attempt: Attempt, y: Any, parameter: Any, used: Any) -> Any:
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

    def fill(batch: Any, numbers: jax.Array) -> jax.Array:
        fields = [field.reshape(recipe.batch, -1) for field in fit_batch(ys[batch], parameters[batch]) if field.size]
        return numbers.at[batch].set(jnp.concatenate(fields, axis=1, dtype=y.dtype))

    shapes = [field.shape[1:] for field in fit_batch.eval_shape(ys[0], parameters[0])]
    empty = jnp.zeros((len(ys), recipe.batch, sum(map(math.prod, shapes))), y.dtype)
    numbers = jax.lax.fori_loop(0, -(-used.sum() // recipe.batch), fill, empty)
    return numbers.reshape(len(y), -1), GeneFit(*(np.zeros((0, *shape), y.dtype) for shape in shapes))
