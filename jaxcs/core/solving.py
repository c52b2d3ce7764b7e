"""Solve the corrected score equation, for one gene or many."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcs.core import minimisers
from jaxcs.core.assumptions import check_assumptions, hashable
from jaxcs.core.correction import Correction, CycleSum, SampleLoss, expansion_depth, loss_terms, plan_correction
from jaxcs.core.linalg import first_fault, invert_any_scale
from jaxcs.core.minimisers import Point, Tolerance, Totals
from jaxcs.core.sandwich import meat_of, sandwich
from jaxcs.core.status import Status
from jaxcs.offsets import Offset
from jaxcs.support.arrays import is_traced
from jaxcs.support.limits import whole_number

# Genes are vmapped in batches of about this many evaluations of the loss, which bounds the memory.
_BATCH_EVALUATIONS = 2**22


class Solution(NamedTuple):
    """The result of ``solve``. With many genes, every field has a leading gene axis.

    Attributes:
        theta: The estimate, a pytree like ``theta0``; NaN unless it converged.
        covariance: Its sandwich covariance, in the order of ``jax.flatten_util.ravel_pytree``.
        converged: Whether the corrected score is zero at a minimum.
        status: A ``jaxcs.Status`` code.
        steps: The number of steps taken.
        last_theta: Where the solver stopped, converged or not.
    """

    theta: Any
    covariance: jax.Array
    converged: jax.Array
    status: jax.Array
    steps: jax.Array
    last_theta: Any

    @property
    def message(self) -> str | list[str]:
        """What the status means and what to do; a list for many genes."""
        messages = [Status(code).message for code in np.ravel(self.status).tolist()]
        return messages if np.ndim(self.status) else messages[0]


def solve(
    loss: SampleLoss,
    theta0: Any,
    x: Any,
    y: Any,
    *,
    offset: Offset | None,
    order: int | None = 2,
    center: bool = False,
    period: float | None = None,
    args: tuple[Any, ...] = (),
    solver: Any = "newton",
    max_steps: int | None = None,
    max_gain: float | None = None,
) -> Solution:
    """Find theta at which the corrected score sums to zero over samples.

    A gene has converged when the Hessian is positive definite and the Newton step is a negligible
    part of each parameter's standard error, so the test depends on no unit. A gene that fails gets
    NaN and a status. ``offset``, ``order``, ``center``, ``period`` and ``max_gain`` are those of
    ``corrected_loss``.

    Args:
        loss: ``loss(theta, x, y, *args)``, a scalar for one sample.
        theta0: Start values, any pytree, shared by all genes.
        x: Recorded times, ``(samples,)`` or the shape of y.
        y: ``(samples,)`` or ``(genes, samples)``. A NaN in x or y leaves that sample out.
        args: Further arguments of the loss. An array with y's two-dimensional shape goes by gene and
            sample, one whose first axis has the length of the samples by sample, and any other whole.
        solver: "newton", or an optax optimiser such as ``optax.adam(0.05)`` or ``optax.lbfgs()``.
        max_steps: 100 for Newton and 10,000 for optax by default.
    """
    loss, solver = hashable(loss), minimisers.checked_solver(solver)
    correction = plan_correction(offset, order, center, period, max_gain)
    if max_steps is None:
        max_steps = minimisers.NEWTON_STEPS if solver == "newton" else minimisers.OPTAX_STEPS
    elif not is_traced(max_steps):
        max_steps = whole_number("max_steps", max_steps, 0, 2**31 - 1)
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple, as in args=(covariate,).")
    theta0, x, y = jax.tree.map(_floats, theta0), _floats(x), _floats(y)
    args = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tuple(args))
    if y.ndim not in (1, 2) or y.size == 0 or x.shape not in (y.shape, y.shape[-1:]):
        raise ValueError(f"y must be (samples,) or (genes, samples), with x to match; got x {x.shape} and y {y.shape}.")
    _check_first_sample(loss, correction, period, theta0, x, y, args)
    return _solve(loss, solver, correction, theta0, x, y, args, max_steps)


def _floats(array: Any) -> Any:
    return jnp.asarray(array, dtype=float) if is_traced(array) else np.asarray(array, dtype=float)


def _data_axes(leaf: Any, y_shape: tuple[int, ...]) -> int:
    """How many leading axes of an argument run over genes and samples."""
    if len(y_shape) == 2 and leaf.shape == y_shape:
        return 2
    return int(leaf.shape[:1] == y_shape[-1:])


def _check_first_sample(
    loss: SampleLoss, correction: Correction, period: Any, theta0: Any, x: Any, y: Any, args: Any
) -> None:
    first = 0 if is_traced((x, y)) else np.isfinite(x + y).argmax()
    position = np.unravel_index(first, y.shape)
    x, y, args = jax.tree.map(lambda leaf: leaf[position[y.ndim - _data_axes(leaf, y.shape) :]], (x, y, args))
    check_assumptions(loss, expansion_depth(correction), period, theta0, x, y, args)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    loss: SampleLoss, solver: Any, correction: Correction, theta0: Any, x: Any, y: Any, args: Any, max_steps: Any
) -> Solution:
    leaves, structure = jax.tree.flatten((x, y, args))
    axes = [_data_axes(leaf, y.shape) for leaf in leaves]

    def solve_gene(gene: Any) -> Solution:
        own = [leaf[gene] if count == 2 else leaf for leaf, count in zip(leaves, axes, strict=True)]
        x, y, _ = jax.tree.unflatten(structure, own)
        present = ~jnp.isnan(x) & ~jnp.isnan(y)
        # A missing sample stands in for a present one, with weight 0, so that no NaN reaches a gradient.
        stand_in = jnp.where(present, jnp.arange(len(y)), present.argmax())

        @jax.jit  # so that the nested derivatives are traced once
        def sample_loss(theta: Any, sample: jax.Array) -> jax.Array:
            picked = [leaf[stand_in[sample]] if count else leaf for leaf, count in zip(own, axes, strict=True)]
            x, y, args = jax.tree.unflatten(structure, picked)
            return present[sample] * loss_terms(loss, correction, theta, x, y, *args).sum()

        return _solve_gene(sample_loss, present, theta0, solver, max_steps)

    with jax.default_matmul_precision("highest"):
        if y.ndim == 1:
            return solve_gene(None)
        genes, samples = y.shape
        evaluations = samples * (correction.weights.shape[-1] if isinstance(correction, CycleSum) else 8)
        batches = -(-genes * evaluations // _BATCH_EVALUATIONS)
        size = -(-genes // batches)
        padded = jnp.minimum(jnp.arange(-(-genes // size) * size), genes - 1).reshape(-1, size)
        solutions = jax.lax.map(jax.vmap(solve_gene), padded)
        return jax.tree.map(lambda leaf: leaf.reshape(padded.size, *leaf.shape[2:])[:genes], solutions)


def _solve_gene(sample_loss: Any, present: jax.Array, theta0: Any, solver: Any, max_steps: Any) -> Solution:
    start, unravel = ravel_pytree(theta0)
    samples, count = jnp.arange(len(present)), present.sum()
    # In standard errors. One more Newton step follows, which about squares the error.
    tolerance = (1e-6 if solver == "newton" else 1e-3) if start.dtype == jnp.float64 else 1e-2

    @jax.jit
    def sample_derivatives(theta: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        def total_score(theta: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            one = jax.value_and_grad(lambda theta, sample: sample_loss(unravel(theta), sample))
            values, scores = jax.vmap(one, (None, 0))(theta, samples)
            return scores.sum(axis=0), (values, scores)

        hessian, (values, scores) = jax.jacfwd(total_score, has_aux=True)(theta)
        return values, scores, hessian

    def assess(theta: jax.Array) -> Point:
        values, scores, hessian = sample_derivatives(theta)
        inverse, curvature = invert_any_scale(hessian)
        errors = jnp.linalg.norm(scores @ inverse, axis=0)
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
        magnitude = jnp.linalg.norm(theta * scale) / jnp.where(scale > 0, scale, jnp.inf)
        totals = Totals(values.sum(), jnp.abs(values).sum(), scores.sum(axis=0), hessian)
        return Point.of(totals, inverse, curvature, Tolerance(tolerance * errors, magnitude))

    def objective(theta: Any) -> jax.Array:
        return jax.vmap(sample_loss, (None, 0))(theta, samples).sum() / count

    def minimise(_: Any, start: jax.Array) -> tuple[jax.Array, jax.Array]:
        if solver == "newton":
            outcome = minimisers.newton(assess, start, max_steps)
        else:
            outcome = minimisers.descend(assess, start, max_steps, solver=solver, objective=objective, unravel=unravel)
        return outcome.theta, jnp.stack([outcome.status, outcome.steps]).astype(start.dtype)

    # Gradients of the solution come from the implicit function theorem, not from the solver's steps.
    theta, (status, steps) = jax.lax.custom_root(
        jax.grad(lambda theta: objective(unravel(theta))),
        start,
        minimise,
        lambda linear, target: jnp.linalg.solve(jax.jacfwd(linear)(target), target),
        has_aux=True,
    )
    _, scores, hessian = sample_derivatives(theta)
    scale = jax.lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diagonal(hessian))))
    bread = jnp.linalg.inv(hessian / scale / scale[:, None]) / scale / scale[:, None]
    covariance = sandwich(bread, meat_of(scores.T))
    status = first_fault(
        (count == 0, Status.NO_DATA),
        (status != Status.OK, status),
        (~jnp.isfinite(covariance).all(), Status.NOT_FINITE),
    )
    converged = status == Status.OK
    return Solution(
        theta=unravel(jnp.where(converged, theta, jnp.nan)),
        covariance=jnp.where(converged, covariance, jnp.nan),
        converged=converged,
        status=status,
        steps=steps.astype(jnp.int32),
        last_theta=unravel(theta),
    )
