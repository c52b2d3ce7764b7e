"""The compiled kernel for one block of genes, and the shape of a block."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcs.engine import iterative, squared, squared_people
from jaxcs.engine.arrays import Attempt, Design, Gene, GeneFit, KernelSpec, Route
from jaxcs.engine.regression import Sampling
from jaxcs.support.arrays import Array


def local_devices() -> tuple[jax.Device, ...]:
    chosen = jax.default_device.value
    if chosen is None:
        return tuple(jax.local_devices())
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str) else (chosen,)


def block_shape(samples: int, platform: str, route: Route) -> tuple[int, int]:
    """Genes a device in one block, and genes in one vmapped batch. Neither depends on the panel's size.

    On a CPU a batch fits the cache, and a block outweighs the cost of a call. A GPU wants both large.
    """

    def genes(values: int, least: int, most: int) -> int:
        return min(max(2 ** (max(values // samples, 1).bit_length() - 1), least), most)

    if platform != "cpu":
        return genes(2**24, 8, 65536), genes(2**22, 8, 16384)
    if route is Route.CLOSED_FORM:  # it is quick, so calls and reading the design weigh more
        return genes(2**21, 8, 4096), genes(2**14, 8, 64)
    return genes(2**20, 2, 4096), genes(2**14, 2, 64)


def sharding(devices: tuple[jax.Device, ...], *axes: str) -> NamedSharding | jax.Device:
    return NamedSharding(Mesh(np.array(devices), "genes"), PartitionSpec(*axes)) if devices[1:] else devices[0]


class Packed(NamedTuple):
    """The fits of many genes in one array, which costs one transfer and lets NumPy run along the genes."""

    numbers: Array  # numbers × genes
    shapes: GeneFit  # an empty array for each field, with its shape after the first axis

    def unpacked(self) -> GeneFit[np.ndarray]:
        """Views of the numbers, with genes first."""
        fields, start, genes = [], 0, self.numbers.shape[1]
        for shape in (empty.shape[1:] for empty in self.shapes):
            rows = np.asarray(self.numbers)[start : (start := start + math.prod(shape))]
            fields.append(rows.reshape(*shape, genes).transpose(-1, *range(len(shape))))
        return GeneFit(*fields)


@functools.cache
def compiled_for(platform: str) -> Callable[..., Packed]:
    """``fit_block`` under jit. Where XLA still has its older CPU emitters, they halve compile and run time."""
    options = {"xla_cpu_use_fusion_emitters": False} if platform == "cpu" else {}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(fit_block, static_argnums=0, compiler_options=options)


def fit_block(spec: KernelSpec, design: Design, attempt: Attempt, genes: Gene, used: jax.Array) -> Packed:
    """Fit the genes that are ``used``, which come first. The rest cost nothing."""
    on_device = functools.partial(_fit_rows, spec)
    if len(spec.devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec("genes")
        # With the check on, a replicated start value would have its gradient summed over devices.
        on_device = jax.shard_map(
            on_device,
            mesh=sharding(spec.devices).mesh,
            in_specs=(whole, whole, split, split),
            out_specs=(split, whole),
            check_vma=False,
        )
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        numbers, shapes = on_device(design, attempt, genes, used)
    # The host takes any number that is not finite for a failure, and jax_debug_nans would stop at a NaN.
    return Packed(
        jnp.where(used[:, None], jnp.nan_to_num(numbers, nan=jnp.inf, posinf=jnp.inf, neginf=jnp.inf), 0.0).T, shapes
    )


def _gene_fitter(spec: KernelSpec, design: Design, attempt: Attempt, weights: jax.Array) -> Callable[[Gene], GeneFit]:
    """For genes that have these weights. What they have in common is computed here, once."""
    sampling = Sampling.of(spec, design, weights)
    if spec.route is Route.CLOSED_FORM and design.people:
        people = squared_people.prepare(spec, design, attempt, sampling.regression)
        return functools.partial(squared_people.fit_gene, spec, design, attempt, people)
    if spec.route is Route.CLOSED_FORM:
        equations = squared.prepare(spec, design, attempt, sampling)
        return functools.partial(squared.fit_gene, spec, design, attempt, equations)
    return functools.partial(iterative.fit_gene, spec, design, attempt, sampling)


def _fit_rows(
    spec: KernelSpec, design: Design, attempt: Attempt, genes: Gene, used: jax.Array
) -> tuple[jax.Array, GeneFit]:
    def fit_incomplete(gene: Gene) -> GeneFit:
        missing = jnp.isnan(gene.y)
        weights = gene.weights if gene.weights is not None else design.weights if spec.weighted else 1.0
        fit_gene = _gene_fitter(spec, design, attempt, (~missing).astype(gene.y.dtype) * weights)
        return fit_gene(gene._replace(y=jnp.where(missing, 0.0, gene.y)))

    y = genes.y
    fit_batch = jax.jit(
        jax.vmap(_gene_fitter(spec, design, attempt, design.weights) if spec.complete else fit_incomplete)
    )

    # Reshaped here, since inside the loop it costs a fifth of squared loss's time.
    batches = jax.tree.map(lambda field: field.reshape(-1, spec.batch, *field.shape[1:]), genes)

    def batch_at(batch: jax.Array | int) -> Gene:
        return jax.tree.map(lambda field: field[batch], batches)

    def fill(batch: jax.Array, numbers: jax.Array) -> jax.Array:
        fields = [field.reshape(spec.batch, -1) for field in fit_batch(batch_at(batch)) if field.size]
        return numbers.at[batch].set(jnp.concatenate(fields, axis=1, dtype=y.dtype))

    shapes = [field.shape[1:] for field in fit_batch.eval_shape(batch_at(0))]
    empty = jnp.zeros((len(y) // spec.batch, spec.batch, sum(map(math.prod, shapes))), y.dtype)
    numbers = jax.lax.fori_loop(0, -(-used.sum() // spec.batch), fill, empty)
    return numbers.reshape(len(y), -1), GeneFit(*(np.zeros((0, *shape), y.dtype) for shape in shapes))
