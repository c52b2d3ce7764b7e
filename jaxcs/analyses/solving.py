"""Solve the corrected score equation, for one gene or many."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxcs.analyses.solution import Call, Solution, solution_of
from jaxcs.core.frozen import Frozen
from jaxcs.core.kinks import TRIALS
from jaxcs.core.people import warn_if_few
from jaxcs.core.status import Status
from jaxcs.kernels.roots import Solved, scores_at
from jaxcs.offsets import Offset
from jaxcs.solver import minimisers
from jaxcs.solver.any_model import Target
from jaxcs.solver.minimisers import NEWTON, SolverLike
from jaxcs.solver.solve_inputs import Inputs
from jaxcs.stencil.assumptions import check_assumptions
from jaxcs.stencil.sample_loss import SampleLoss, check_output, projected, with_direction
from jaxcs.stencil.series import CycleSum, Series
from jaxcs.support.arrays import PyTree, is_traced
from jaxcs.support.limits import whole_number
from jaxcs.support.messages import warn


def solve(
    loss: SampleLoss,
    theta0: PyTree,
    x: ArrayLike,
    y: ArrayLike,
    *,
    offset: Offset | None,
    order: int | None = 2,
    center: bool = False,
    period: float | None = None,
    args: tuple[PyTree, ...] = (),
    solver: SolverLike = "newton",
    max_steps: int | None = None,
    max_gain: float | None = None,
    subject: ArrayLike | None = None,
    equation: bool = False,
) -> Solution:
    """Find theta at which the corrected score sums to zero over samples.

    A gene has converged when the Hessian is positive definite and the Newton step is a negligible
    part of each parameter's standard error, so the test depends on no unit. A gene that fails gets
    NaN and a status. ``offset``, ``order``, ``center``, ``period`` and ``max_gain`` are those of
    ``corrected_loss``.

    Args:
        loss: ``loss(theta, x, y, *args)``, a scalar for one sample.
        theta0: Start values, any pytree. Genes share them, but for parts marked with ``ByGene``.
        x: Recorded times, ``(samples,)`` or the shape of y.
        y: ``(samples,)`` or ``(genes, samples)``. A NaN in x or y leaves that sample out.
        args: Further arguments of the loss. An array with y's two-dimensional shape goes by gene and
            sample, one whose first axis has the length of the samples by sample, one marked with
            ``ByGene`` by gene, and any other whole.
        solver: "newton", or an optax optimiser such as ``optax.adam(0.05)`` or ``optax.lbfgs()``.
        max_steps: 100 for Newton and 10,000 for optax by default.
        subject: Each sample's person, by position, so that the covariance allows for repeated samples.
        equation: ``loss`` is an estimating equation, and returns one number for each parameter. Its
            derivative need only be invertible.
    """
    series = Series(offset, order, center, period, max_gain)
    call = checked_call(loss, Inputs.of(theta0, x, y, args, subject), series, solver, max_steps, equation)
    root = call.root()
    if not is_traced(root):
        _warn_if_terms_remain(call, root)
    return solution_of(call, root)


def checked_call(
    loss: SampleLoss, inputs: Inputs, series: Series, solver: SolverLike, max_steps: int | None, equation: bool
) -> Call:
    correction = series.correction()
    theta0, samples = inputs.examples(TRIALS)
    minimiser = minimisers.as_solver(solver, theta0)
    if max_steps is None:
        max_steps = minimisers.NEWTON_STEPS if minimiser is NEWTON else minimisers.OPTAX_STEPS
    elif not is_traced(max_steps):
        max_steps = whole_number("max_steps", max_steps, 0, 2**31 - 1)
    x, y, args = jax.tree.map(lambda leaf: leaf[0], samples)
    function = Frozen(loss, theta0, x, y, *args)
    advice = " Mark a start value or an argument that differs by gene with jaxcs.ByGene." * (len(inputs.shape) == 2)
    check_output(function.output, theta0, equation, advice)
    scalar, theta = (projected(loss), with_direction(theta0)) if equation else (loss, theta0)
    check_assumptions(scalar, correction.depth, series.period, theta, samples)
    if inputs.people:
        warn_if_few(len(inputs.people.labels))
    correction = correction.summed() if isinstance(correction, CycleSum) else correction
    return Call(Target(function, equation), inputs, series, correction, minimiser, max_steps, jax.enable_x64.value)


def _warn_if_terms_remain(call: Call, root: Solved) -> None:
    """One Newton step with the next two terms shows whether the series has settled."""
    order, fitted = call.series.order, np.ravel(root.status) == Status.OK
    if call.series.offset is None or order is None or order < 2 or not fitted.any():
        return
    try:
        following = call.series.next_terms()
    except ValueError:
        return  # this offset has no further terms that can be computed
    if following is None:
        return
    size = len(call.names)
    score = np.reshape(scores_at(call.target, True, following, call.inputs, root.theta), (-1, size))[fitted]
    theta, bread, covariance = (
        np.reshape(part, (len(fitted), size, -1))[fitted] for part in (root.theta, root.bread, root.covariance)
    )
    change = -np.einsum("gab,gb->ga", bread, score)
    with np.errstate(all="ignore"):
        in_errors = np.nan_to_num(np.abs(change) / np.sqrt(np.einsum("gaa->ga", covariance)))
    # In a very large study any change is many standard errors, so it must also be 2% of the parameter.
    in_errors = np.where(np.abs(change) > 0.02 * np.abs(theta[..., 0]), in_errors, 0.0)
    if (moved := in_errors.max(axis=1) > 0.5).mean() < 0.1:
        return
    gene, at = np.unravel_index(in_errors.argmax(), in_errors.shape)
    where = f" in {moved.sum():,} of {len(moved):,} genes" if len(fitted) > 1 else ""
    warn(
        f"The series has not settled at order {order}{where}: its next two terms would move {call.names[at]} from "
        f"{theta[gene, at, 0]:.4g} by about {change[gene, at]:+.2g}, which is over half a standard error. See whether "
        "the terms fall or grow with solution.convergence(). Then raise the order, use center=True, or sum the "
        "whole series with order=None and period=."
    )
