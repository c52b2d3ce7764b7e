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
from jaxcs.solver.minimisers import NEWTON, Solver
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.series import Correction, CycleSum, Differences
from jaxcs.support.arrays import Number, PyTree, is_traced, own_rules

Answer = TypeVar("Answer")
Progress: TypeAlias = Callable[[int], AbstractContextManager[Any]]  # from a number of genes to a bar with ``update``

# Genes are vmapped in batches of about this many evaluations of the loss. A batch waits for its slowest gene, so
# a CPU gets small ones. A GPU needs large ones to be busy, and there this bounds the memory.
_CPU_BATCH, _GPU_BATCH = 2**16, 2**22
# Each call sets up its memory anew, which would show beside one batch of Newton's steps, but not beside optax's.
_BATCHES_A_PART = 16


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


def _batch_size(correction: Correction | Differences, inputs: Inputs) -> int:
    genes, samples = inputs.shape
    evaluations = samples * (correction.weights.shape[-1] if isinstance(correction, CycleSum | Quadrature) else 8)
    batches = -(-genes * evaluations // (_CPU_BATCH if jax.default_backend() == "cpu" else _GPU_BATCH))
    return -(-genes // batches)


def _in_rows(genes: int, size: int) -> np.ndarray:
    """The genes, so many to a row. The last gene fills up the last row, so that all have one shape."""
    return np.minimum(np.arange(-(-genes // size) * size), genes - 1).reshape(-1, size)


def over_genes(
    function: Callable[[Inputs, Any], Answer],
    correction: Correction | Differences,
    inputs: Inputs,
    theta: jax.Array | None = None,
    batch: int | None = None,
) -> Answer:
    """``function`` of each gene's inputs and theta."""
    with (
        jax.default_matmul_precision("highest"),
        own_rules(),
    ):
        if len(inputs.shape) == 1:
            return function(inputs, theta)
        genes = inputs.shape[0]
        padded = _in_rows(genes, batch or _batch_size(correction, inputs))
        one = jax.vmap(lambda gene: function(inputs.genes(gene), None if theta is None else theta[gene]))
        return jax.tree.map(lambda leaf: leaf.reshape(padded.size, *leaf.shape[2:])[:genes], jax.lax.map(one, padded))


def _roots(
    target: Target,
    solver: Solver,
    differentiable: bool,
    batch: int | None,
    correction: Correction,
    inputs: Inputs,
    max_steps: Number,
) -> Solved:
    def of_gene(own: Inputs, _: object) -> Solved:
        return _solved(gene_equation(target, correction, own), solver, max_steps, differentiable)

    return over_genes(of_gene, correction, inputs, batch=batch)


def _scores_at(
    target: Target, summed: bool, correction: Correction | Differences, inputs: Inputs, theta: jax.Array
) -> jax.Array:
    """Genes × samples × parameters, or their sum over samples, in which a NaN counts for nothing."""

    def of_gene(own: Inputs, theta: jax.Array | None) -> jax.Array:
        scores = gene_equation(target, correction, own).scores(theta)[1].T
        return jnp.nansum(scores, axis=0) if summed else scores

    return over_genes(of_gene, correction, inputs, theta)


# A call that is not inside the user's jit, grad or vmap can be compiled far sooner.
_ROOTS_INSIDE, _ROOTS_ALONE = jax.jit(_roots, static_argnums=(0, 1, 2, 3)), jit_to_keep(4, QUICK_TO_COMPILE)(_roots)
_SCORES_INSIDE, _SCORES_ALONE = jax.jit(_scores_at, static_argnums=(0, 1)), jit_to_keep(2, QUICK_TO_COMPILE)(_scores_at)


def _is_transformed(target: Target, *given: PyTree) -> bool:
    """Under jit, even an array that is made from a constant is traced."""
    return is_traced((given, target.function.traced.consts, jax.device_put(0)))


def roots(
    target: Target, solver: Solver, correction: Correction, inputs: Inputs, max_steps: Number, progress: Progress
) -> Solved:
    """Many genes go in parts of one shape. Python runs between them, so it can show progress, and hears Ctrl-C."""
    if _is_transformed(target, correction, inputs, max_steps):
        return _ROOTS_INSIDE(target, solver, True, None, correction, inputs, max_steps)
    if len(inputs.shape) == 1:
        return _ROOTS_ALONE(target, solver, False, None, correction, inputs, max_steps)
    genes, batch = inputs.shape[0], _batch_size(correction, inputs)
    batches = -(-genes // batch)
    if (count := -(-batches // (_BATCHES_A_PART if solver is NEWTON else 1))) == 1:
        return _ROOTS_ALONE(target, solver, False, None, correction, inputs, max_steps)
    correction, inputs, parts = jax.device_put(correction), inputs.shared_on_device(), []
    with progress(genes) as bar:
        for rows in _in_rows(genes, batch * -(-batches // count)):
            part = _ROOTS_ALONE(target, solver, False, batch, correction, inputs.genes(rows), max_steps)
            parts.append(jax.device_get(part))
            bar.update(int(rows[-1] - rows[0]) + 1)
    return jax.tree.map(lambda *fields: jax.device_put(np.concatenate(fields)[:genes]), *parts)


def scores_at(
    target: Target, summed: bool, correction: Correction | Differences, inputs: Inputs, theta: jax.Array
) -> jax.Array:
    if _is_transformed(target, correction, inputs, theta):
        return _SCORES_INSIDE(target, summed, correction, inputs, theta)
    return _SCORES_ALONE(target, summed, correction, inputs, theta)
