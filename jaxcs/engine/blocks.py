"""The two compiled kernels. A block of genes stays on its devices while they survey it, and then fit rows of it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcs.core.compiling import SIDE_BY_SIDE, jit_to_keep
from jaxcs.engine import iterative, squared, squared_people
from jaxcs.engine.arrays import Attempt, Block, Chosen, Design, Gene, GeneFit, Keep, KernelSpec, Route
from jaxcs.engine.columns import curve_columns, naive_columns
from jaxcs.engine.pooling import Pool
from jaxcs.engine.regression import Sampling
from jaxcs.engine.rhythm import Uncertainty
from jaxcs.engine.survey import baseline_of, survey

Output = TypeVar("Output")
GeneFitter: TypeAlias = Callable[[Gene], GeneFit]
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


@jit_to_keep(static=2, options=SIDE_BY_SIDE)
def survey_block(batch: int, devices: tuple[jax.Device, ...], block: Block, genes: jax.Array) -> jax.Array:
    """Genes × the fields of a Survey. ``genes`` is how many each device holds."""

    def on_device(block: Block, genes: jax.Array) -> jax.Array:
        batches = jax.tree.map(lambda rows: rows.reshape(-1, batch, rows.shape[1]), (block.values, block.weights))
        return _over_batches(
            lambda at: survey(*jax.tree.map(lambda rows: rows[at], batches)), len(batches[0]), -(-genes[0] // batch)
        )

    return _on_each(devices, on_device, (_SPLIT, _SPLIT), _SPLIT)(block, genes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """The fits of many genes in one array, which costs one transfer and lets NumPy run along the genes."""

    numbers: np.ndarray  # numbers × genes
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # of one gene's fields

    def unpacked(self) -> GeneFit[np.ndarray]:
        """Views of the numbers, with genes first."""
        fields, start, genes = [], 0, self.numbers.shape[1]
        for shape in self.shapes:
            rows = self.numbers[start : (start := start + math.prod(shape))]
            fields.append(rows.reshape(*shape, genes).transpose(-1, *range(len(shape))))
        return GeneFit(*fields)


@jit_to_keep(static=1, options=SIDE_BY_SIDE)
def fit_block(spec: KernelSpec, design: Design, attempt: Attempt, block: Block, chosen: Chosen) -> Packed:
    inputs = (_WHOLE, _WHOLE, _SPLIT, _SPLIT)
    on_devices = _on_each(spec.devices, functools.partial(_fit_rows, spec), inputs, PartitionSpec(None, "genes"))
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        return on_devices(design, attempt, block, chosen)


def _fitter_by_weights(spec: KernelSpec, design: Design, attempt: Attempt) -> Callable[[jax.Array], GeneFitter]:
    """Each step computes once what its genes have in common: first all genes, then those with the same weights."""
    closed_form = spec.route is Route.CLOSED_FORM
    terms = squared.TimeTerms.of(spec, design, attempt) if closed_form and not design.people else None
    pools = attempt.cells and (Pool.of(attempt.cells, attempt.grid), Pool.of(attempt.cells, attempt.shifted))

    def with_weights(weights: jax.Array) -> GeneFitter:
        sampling = Sampling.of(spec, design, weights)
        if terms:
            equations = squared.prepare(spec, design, terms, sampling)
            return functools.partial(squared.fit_gene, spec, design, attempt, equations)
        if closed_form:
            people = squared_people.prepare(spec, design, attempt, sampling.regression)
            return functools.partial(squared_people.fit_gene, spec, design, attempt, people)
        return functools.partial(iterative.fit_gene, spec, design, attempt, pools, sampling)

    return with_weights


def _fit_rows(spec: KernelSpec, design: Design, attempt: Attempt, block: Block, chosen: Chosen) -> Packed:
    with_weights = _fitter_by_weights(spec, design, attempt)
    shapes: list[tuple[int, ...]] = []
    batches = len(chosen.rows) // spec.batch
    shared = with_weights(design.weights) if spec.complete else None

    def fit_batch(at: jax.Array) -> jax.Array:
        own, starts = (part.reshape(batches, spec.batch, *part.shape[1:])[at] for part in chosen[:2])
        batch = jax.tree.map(lambda part: part.at[own].get(mode="promise_in_bounds"), block)
        genes, weights, baseline = _made_ready(spec, design, batch, starts)
        fits = jax.vmap(lambda gene, weights: (shared or with_weights(weights))(gene))(genes, weights)
        fits = _with_columns(spec, design, fits)._replace(baseline=baseline)
        shapes[:] = [part.shape[1:] for part in fits]
        return jnp.hstack([part.reshape(spec.batch, -1) for part in fits if part.size], dtype=baseline.dtype)

    numbers = _over_batches(fit_batch, batches, -(-chosen.genes[0] // spec.batch)).T
    # The host takes any number that is not finite for a failure, and jax_debug_nans would stop at a NaN.
    return Packed(cast(np.ndarray, jnp.where(jnp.isfinite(numbers), numbers, jnp.inf)), tuple(shapes))


def _made_ready(
    spec: KernelSpec, design: Design, batch: Block, starts: jax.Array
) -> tuple[Gene, jax.Array | None, jax.Array]:
    """The genes, their own weights if they are not complete, and the baselines that are taken off here."""
    y, weights, baseline = batch.values, None, jnp.zeros_like(batch.shift)
    present = jnp.isfinite(y) if batch.weights is None else jnp.isfinite(y) & (batch.weights > 0)
    if spec.loss.shortcuts.location:
        baseline = baseline_of(y, spec.route is not Route.CLOSED_FORM, None if spec.complete else present)
        y = y - baseline[:, None]
    if not spec.complete:
        given = batch.weights if batch.weights is not None else design.weights if spec.weighted else jnp.ones_like(y)
        y, weights = jnp.where(present, y, 0.0), jnp.where(present, given, 0.0)
        weights = weights if batch.weights is None else weights / weights.max(axis=1, keepdims=True)
    return Gene(y, batch.parameter, batch.shift + baseline, starts), weights, baseline


def _with_columns(spec: KernelSpec, design: Design, fits: GeneFit) -> GeneFit:
    curve, waves = fits.theta[:, : spec.waves.stop], fits.theta[:, spec.waves]
    influence = fits.offset_influence + (design.offset_moves * curve[:, None, None]).sum(axis=-1)
    if spec.keep is not Keep.NOTHING:  # a comparison has columns of its own
        none = jnp.zeros_like(waves[:, :0])
        return fits._replace(offset_influence=influence, columns=none, naive_columns=none)
    error = Uncertainty(fits.covariance, fits.df, influence, design.reporting.offset_df)
    return fits._replace(
        offset_influence=influence,
        columns=jnp.stack(curve_columns(waves, error, design.reporting), axis=1),
        naive_columns=jnp.stack(naive_columns(fits.naive[:, spec.waves], design.reporting.period), axis=1),
    )
