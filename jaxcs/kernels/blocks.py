"""The compiled kernels. A block of genes stays on its devices while they survey it, and then fit rows of it.

The solver's work is three kernels: the uncorrected fits, their test, and the correction. One core compiles each while
another traces the next, and the first two serve every correction.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import SIDE_BY_SIDE, jit_to_keep, while_compiling
from jaxcs.kernels.arrays import Attempt, Block, Chosen, Gene, GeneFit, KernelSpec, Verdict
from jaxcs.kernels.batches import Packed, in_batches, sharding
from jaxcs.kernels.columns import with_columns
from jaxcs.kernels.curve_gene import CurveKernel
from jaxcs.kernels.gene import Kernel, started, tested
from jaxcs.kernels.shared import Shared
from jaxcs.kernels.survey import survey, typical_value
from jaxcs.model.design import Design
from jaxcs.model.regression import Regression
from jaxcs.solver.search import Limits
from jaxcs.solver.stages import Reached
from jaxcs.support.arrays import PyTree, precision

Step = Callable[..., PyTree]


@jit_to_keep(static=0)
def survey_block(values: jax.Array, weights: jax.Array | None) -> jax.Array:
    return survey(values, weights)


def fit_block(
    spec: KernelSpec, design: Design, attempt: Attempt, shared: Shared | None, block: Block, chosen: Chosen
) -> Packed:
    steps: list[tuple[Step, KernelSpec, PyTree]] = [(_finish, spec, (attempt, shared))]
    if spec.searches:
        assert shared and shared.complete
        plain = spec.before_correction
        steps[:0] = (_start, plain, attempt.limits), (_test, plain, shared.complete.regression)
    kernels = [functools.partial(run_block, step, own, design, given, block) for step, own, given in steps]
    return _in_turn(kernels, spec.devices, chosen, ())


def _in_turn(
    kernels: Sequence[Callable[..., Packed]],
    devices: tuple[jax.Device, ...],
    chosen: Chosen,
    earlier: tuple[Packed, ...],
) -> Packed:
    """Each kernel takes what all before it gave."""
    first, *later = kernels

    def rehearse(shapes: Packed) -> None:
        with precision(chosen.starts.dtype):
            nobody = jax.device_put(np.zeros(len(devices), np.int32), sharding(devices, "genes"))
            failed = jax.tree.map(lambda numbers: np.full(numbers.shape, np.inf, numbers.dtype), shapes)
            failed = jax.device_put(failed, sharding(devices, None, "genes"))
            _in_turn(later, devices, chosen._replace(genes=nobody), (*earlier, failed))

    # jit tells kernels apart by the default device, and a user's holds for their own thread alone.
    with jax.default_device(devices[0]), while_compiling(rehearse) if later else nullcontext():
        found = first(chosen, earlier)
    return _in_turn(later, devices, chosen, (*earlier, found)) if later else found


@jit_to_keep(static=2, options=SIDE_BY_SIDE)
def run_block(
    step: Step,
    spec: KernelSpec,
    design: Design,
    given: PyTree,
    block: Block,
    chosen: Chosen,
    earlier: tuple[Packed, ...],
) -> Packed:
    def on_batch(common: tuple[Design, PyTree], batch: Block, starts: jax.Array, *known: PyTree) -> PyTree:
        genes, weights, shift = _made_ready(spec, common[0], batch, starts)
        return step(spec, *common, Gene(*genes[:4], *known), weights, shift)

    return in_batches(spec, on_batch, (design, given), block, chosen, earlier)


def _over_genes(function: Callable[..., PyTree], genes: Gene, weights: jax.Array | None) -> PyTree:
    return jax.vmap(jax.jit(function))(genes, weights)  # a finished trace is quicker to vmap


def _start(
    spec: KernelSpec, design: Design, limits: Limits, genes: Gene, weights: jax.Array | None, _: jax.Array
) -> Reached:
    return _over_genes(functools.partial(started, spec, design, limits), genes, weights)


def _test(
    spec: KernelSpec, design: Design, complete: Regression, genes: Gene, weights: jax.Array | None, _: jax.Array
) -> Verdict:
    return _over_genes(functools.partial(tested, spec, design, complete), genes, weights)


def _finish(
    spec: KernelSpec,
    design: Design,
    given: tuple[Attempt, Shared | None],
    genes: Gene,
    weights: jax.Array | None,
    shift: jax.Array,
) -> GeneFit:
    attempt, shared = given
    kernel = CurveKernel(spec, design, attempt) if shared is None else Kernel(spec, design, attempt, shared)
    fits = _with_own_offsets(design, attempt, _over_genes(kernel.fitted, genes, weights))._replace(shift=shift)
    return with_columns(spec, design.waves.first, attempt.reporting, fits) if spec.makes_columns else fits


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
