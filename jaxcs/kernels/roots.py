"""The compiled part of ``solve``: one gene's root and its sandwich, mapped over genes."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.compiling import QUICK_TO_COMPILE, jit_to_keep
from jaxcs.core.linalg import first_fault
from jaxcs.core.status import Status
from jaxcs.inference.sandwich import sandwich
from jaxcs.inference.small_sample import mean_leverage
from jaxcs.solver.any_model import GeneEquation, Target, find_root, find_root_differentiably, gene_equation
from jaxcs.solver.minimisers import Solver
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.series import Correction, CycleSum, Differences
from jaxcs.support.arrays import Number, PyTree, is_traced

Answer = TypeVar("Answer")
Progress: TypeAlias = Callable[[int], AbstractContextManager[Any]]  # from a number of genes to a bar with ``update``

# Genes are vmapped in batches of about this many evaluations of the loss. A batch waits for its slowest gene, so
# a CPU gets small ones. A GPU needs large ones to be busy, and there this bounds the memory.
_CPU_BATCH, _GPU_BATCH = 2**16, 2**22


class Solved(NamedTuple):
    """Theta is flat here."""

    theta: jax.Array  # where the solver stopped
    covariance: jax.Array
    bread: jax.Array
    status: jax.Array
    steps: jax.Array


def _solved(gene: GeneEquation, solver: Solver, max_steps: Number, differentiable: bool) -> Solved:
    find, people = find_root_differentiably if differentiable else find_root, gene.inputs.people
    (theta, bread, scores, status), hessians, steps = find(gene, solver, max_steps)
    units = ((people.totals(1.0 * gene.present) if people else gene.present) > 0).sum()
    covariance = sandwich(bread, scores, mean_leverage(bread, hessians) if people else jnp.zeros_like(scores[0]))
    status = first_fault(
        (units == 0, Status.NO_DATA),
        (gene.unresolved(jax.lax.stop_gradient(theta), status), Status.UNRESOLVED),
        (status != Status.OK, status),
        ((units < 2) & (people is not None), Status.TOO_FEW_PEOPLE),
        (~jnp.isfinite(covariance).all(), Status.NOT_FINITE),
    )
    return Solved(theta, jnp.where(status == Status.OK, covariance, jnp.nan), bread, status, steps.astype(jnp.int32))


def _batches(correction: Correction | Differences, inputs: Inputs) -> np.ndarray:
    """The genes of each batch. The last gene fills up the last batch, so that all have one shape."""
    genes, samples = inputs.shape
    evaluations = samples * (correction.weights.shape[-1] if isinstance(correction, CycleSum | Quadrature) else 8)
    batches = -(-genes * evaluations // (_CPU_BATCH if jax.default_backend() == "cpu" else _GPU_BATCH))
    size = -(-genes // batches)
    return np.minimum(np.arange(-(-genes // size) * size), genes - 1).reshape(-1, size)


def over_genes(
    function: Callable[[Inputs, Any], Answer],
    correction: Correction | Differences,
    inputs: Inputs,
    theta: jax.Array | None = None,
    one_batch: bool = False,
) -> Answer:
    """``function`` of each gene's inputs and theta."""
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        if len(inputs.shape) == 1:
            return function(inputs, theta)
        genes = inputs.shape[0]
        padded = np.arange(genes)[None] if one_batch else _batches(correction, inputs)
        one = jax.vmap(lambda gene: function(inputs.genes(gene), None if theta is None else theta[gene]))
        return jax.tree.map(lambda leaf: leaf.reshape(padded.size, *leaf.shape[2:])[:genes], jax.lax.map(one, padded))


def _roots(
    target: Target, solver: Solver, transformed: bool, correction: Correction, inputs: Inputs, max_steps: Number
) -> Solved:
    """Outside a transformation, it is the host that runs over the batches."""

    def of_gene(own: Inputs, _: object) -> Solved:
        return _solved(gene_equation(target, correction, own), solver, max_steps, differentiable=transformed)

    return over_genes(of_gene, correction, inputs, one_batch=not transformed)


def _scores_at(
    target: Target, summed: bool, correction: Correction | Differences, inputs: Inputs, theta: jax.Array
) -> jax.Array:
    """Genes × samples × parameters, or their sum over samples, in which a NaN counts for nothing."""

    def of_gene(own: Inputs, theta: jax.Array | None) -> jax.Array:
        scores = gene_equation(target, correction, own).scores(theta)[1].T
        return jnp.nansum(scores, axis=0) if summed else scores

    return over_genes(of_gene, correction, inputs, theta)


# A call that is not inside the user's jit, grad or vmap can be compiled far sooner.
_ROOTS_INSIDE, _ROOTS_ALONE = jax.jit(_roots, static_argnums=(0, 1, 2)), jit_to_keep(3, QUICK_TO_COMPILE)(_roots)
_SCORES_INSIDE, _SCORES_ALONE = jax.jit(_scores_at, static_argnums=(0, 1)), jit_to_keep(2, QUICK_TO_COMPILE)(_scores_at)


def _is_transformed(target: Target, *given: PyTree) -> bool:
    """Under jit, even an array that is made from a constant is traced."""
    return is_traced((given, target.function.traced.consts, jax.device_put(0)))


def roots(
    target: Target, solver: Solver, correction: Correction, inputs: Inputs, max_steps: Number, progress: Progress
) -> Solved:
    """Python runs between batches, so progress can be shown there, and Ctrl-C is heard."""
    if _is_transformed(target, correction, inputs, max_steps):
        return _ROOTS_INSIDE(target, solver, True, correction, inputs, max_steps)
    if len(inputs.shape) == 1 or len(batches := _batches(correction, inputs)) == 1:
        return _ROOTS_ALONE(target, solver, False, correction, inputs, max_steps)
    genes, parts = inputs.shape[0], []
    correction, inputs = jax.device_put(correction), inputs.shared_on_device()
    with progress(genes) as bar:
        for rows in batches:
            parts.append(_ROOTS_ALONE(target, solver, False, correction, inputs.genes(rows), max_steps))
            if len(parts) > 1:  # the device works on one batch while the host waits for that before it
                parts[-2] = jax.device_get(parts[-2])
                bar.update(len(rows))
    return jax.tree.map(lambda *fields: jax.device_put(np.concatenate(fields)[:genes]), *parts)


def scores_at(
    target: Target, summed: bool, correction: Correction | Differences, inputs: Inputs, theta: jax.Array
) -> jax.Array:
    if _is_transformed(target, correction, inputs, theta):
        return _SCORES_INSIDE(target, summed, correction, inputs, theta)
    return _SCORES_ALONE(target, summed, correction, inputs, theta)
