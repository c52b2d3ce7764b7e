"""Solve the corrected score equation, for one gene or many."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcs.analyses.solution import Solution, solution_of
from jaxcs.analyses.solve_advice import advise_on_solution
from jaxcs.analyses.solve_call import Call
from jaxcs.core.frozen import Frozen
from jaxcs.core.kinks import TRIALS
from jaxcs.core.parameters import split
from jaxcs.core.people import warn_if_few
from jaxcs.core.status import Status
from jaxcs.kernels.roots import Solved
from jaxcs.offsets import BySample, Normal, Offset
from jaxcs.offsets.base import checked_offset
from jaxcs.offsets.by_sample import Normals
from jaxcs.solver import minimisers
from jaxcs.solver.any_model import Target
from jaxcs.solver.minimisers import NEWTON, SolverLike
from jaxcs.solver.solve_inputs import Inputs, check_offset_order, without_marks
from jaxcs.stencil.assumptions import check_assumptions
from jaxcs.stencil.quadrature import Quadrature
from jaxcs.stencil.sample_loss import SampleLoss, check_output, projected, with_direction
from jaxcs.stencil.series import CycleSum, Series
from jaxcs.support.arrays import PyTree, is_traced, namespace, own_rules
from jaxcs.support.limits import whole_number

_QUADRATURE_SIZES = (129, 1025)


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
    error_model: str = "classical",
) -> Solution:
    """Find theta at which the corrected score sums to zero over samples.

    A gene has converged when the Hessian is positive definite and the Newton step is a negligible part of each
    parameter's standard error, so the test depends on no unit. A gene that fails gets NaN and a status, and adds
    nothing to a gradient. Outside ``jit``, many genes are solved in parts, with a progress bar after two seconds, and
    Ctrl-C stops the run between parts.

    Args:
        loss: ``loss(theta, x, y, *args)``, a scalar for one sample. It is read anew at each call, with its custom
            derivative rules.
        theta0: Start values: any pytree, or a model of Equinox or Flax. Genes share them, but for parts marked with
            ``ByGene``, as in ``{"size": 2.0, "peak": ByGene(peaks)}``.
        x: Recorded times, ``(samples,)`` or the shape of y.
        y: ``(samples,)`` or ``(genes, samples)``. A NaN or a mask in x or y leaves that sample out. Everything is
            matched to y by position. Labels of pandas that are in another order get a warning, or an error in
            ``subject`` and ``ByGene``.
        offset: The distribution of ``x - internal time``, or None. The means of a ``BySample`` come off the times
            exactly, as with ``center``, unless all its samples have the same numbers.
        order: The last term of the series to sum. None is the whole series, and needs ``period``.
        center: Expand about the mean offset, which converges much faster when the mean is large.
        period: The loss's period in x. With it, any order costs the same.
        args: Further arguments of the loss. An array with y's two-dimensional shape goes by gene and sample, and one
            whose first axis has the length of the samples goes by sample. One marked with ``ByGene`` goes by gene, and
            by sample too if its second axis has their length. Any other is passed whole.
        solver: "newton", or an optax optimiser that steps from a loss and its gradient, such as ``optax.adam(0.05)`` or
            ``optax.lbfgs()``. One that needs more, such as ``lookahead``, is refused.
        max_steps: 100 for Newton and 10,000 for optax by default.
        max_gain: The whole series stops before the first wave whose gain passes this, as in ``fit``.
        subject: Each sample's person, so that the covariance allows for repeated samples.
        equation: ``loss`` is an estimating equation, and returns one number for each parameter. Its derivative need
            only be invertible.
        error_model: "classical", or "integrated" if a schedule fixed the recorded times. The loss must then be minus a
            log likelihood, scale and all, and finite up to 8 SDs of the offset from each time. ``order``, ``center``
            and ``max_gain`` have no effect. Very little noise needs 1,025 shifts in place of 129, and under ``jit``
            gives the status ``UNRESOLVED`` instead.

    Returns:
        A ``Solution``.

    Checks:
        A wrong ``period`` is an error, and a kink gets a warning, unless an argument is a ``jax.random.key``. From
        order 2 up, a warning follows if the next two terms, or the waves that the cap drops, would move a parameter by
        over 2% and half a standard error in a tenth of the genes. Another follows if the times are scheduled, or so
        uneven that the error models disagree. Those two cannot be given under ``jit`` or ``vmap``.

    Equinox and Flax:
        The loss gets the model whole, and ``Solution.theta`` is one too. An Equinox module's parameters are its arrays
        of floats, and the plain numbers in your own modules whose fields are neither static nor declared ``int``. A
        Flax ``nnx`` module's are its ``nnx.Param`` variables. For Flax linen, pass ``{"params": ...}`` alone, and close
        over the rest. The loss must be deterministic, so put dropout and batch norm in inference mode.

    Neural networks:
        A network's Hessian is singular, so with optax it runs for ``max_steps`` and is judged by its score. That counts
        as zero where Rao's statistic is at most its degrees of freedom over the directions that are not flat, and
        within three SDs of them over all. A corrected loss can fall without end for a flexible model, so of such points
        on the way, the one with the least noisy scores is kept.

        - ``UNIDENTIFIED``: theta is that point, and gives a usable curve. The covariance is NaN.
        - ``TOO_MANY_STEPS``: there was no such point. Allow more steps, change their size, or scale y to about 1.
        - ``RUNAWAY``: the curve fits worse than a flat line, so lower the step size; or the network is so small that it
          needs ever larger weights.
        - ``SADDLE``: a symmetry holds it back, as when all weights start at 0. Start from random ones.
    """
    if error_model not in ("classical", "integrated"):
        raise ValueError(
            f"error_model must be 'classical' or 'integrated', not {error_model!r}. For Berkson error, write the loss "
            "as minus a log likelihood, and give 'integrated'."
        )
    if (integrated := error_model == "integrated") and equation:
        raise ValueError("error_model='integrated' integrates a likelihood, and an estimating equation is none.")
    if isinstance(offset, BySample):
        check_offset_order(offset, y)
    series = Series(offset, 0 if integrated else order, center, period, max_gain)
    call = checked_call(loss, theta0, x, y, args, subject, series, solver, max_steps, equation)
    call, root = _integrated(call) if integrated and offset is not None else (call, call.root())
    if not is_traced(root):
        advise_on_solution(call, root)
    return solution_of(call, root)


def _integrated(call: Call) -> tuple[Call, Solved]:
    """Little noise makes the integrand narrow. Outside jit, that earns more points."""
    offset, each, period = call.series.offset, call.series.each, call.series.period
    assert offset is not None
    for points in _QUADRATURE_SIZES:
        with own_rules():
            rule = Quadrature.of_normals(each, points) if each else Quadrature.of(offset, points, period)
        call = replace(call, correction=rule)
        if is_traced(root := call.root()) or Status.UNRESOLVED not in np.ravel(root.status):
            break
    return call, root


def _by_sample(inputs: Inputs, series: Series, offset: BySample) -> tuple[Inputs, Series]:
    """Means that differ come off the times, so that no order has to expand them."""
    checked_offset(offset, series.period)
    mean, sd = offset.numbers(series.period)
    if not mean.ndim:
        return inputs, series._replace(offset=Normal(mean, sd))
    moved, xp = inputs.less_offsets(mean, sd), namespace(mean, sd)
    if not is_traced((mean, sd)) and sd[0] and not np.ptp(mean) and not np.ptp(sd):
        return inputs, series._replace(offset=Normal(mean[0], sd[0]))
    typical = Normal(0.0, xp.sqrt(xp.mean(sd**2)))
    return moved, series._replace(offset=typical, each=Normals(0 * sd[:, None], sd[:, None]))


def checked_call(
    loss: SampleLoss,
    theta0: PyTree,
    x: ArrayLike,
    y: ArrayLike,
    args: tuple[PyTree, ...],
    subject: ArrayLike | None,
    series: Series,
    solver: SolverLike,
    max_steps: int | None,
    equation: bool,
) -> Call:
    inputs, model = Inputs.of(split(theta0).parameters, x, y, args, subject), split(without_marks(theta0))
    loss, genes = model.of_parameters(loss), y.index if isinstance(y, pd.DataFrame) else None
    if isinstance(series.offset, BySample):
        inputs, series = _by_sample(inputs, series, series.offset)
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
    fine = series.resolving(check_assumptions(scalar, correction.depth, series.period, theta, samples))
    if fine.points > series.points:
        series, correction = fine, fine.correction()
    if inputs.people:
        warn_if_few(len(inputs.people.labels))
    correction = correction.summed() if isinstance(correction, CycleSum) else correction
    target = Target(function, equation)
    return Call(target, inputs, series, correction, minimiser, max_steps, jax.enable_x64.value, model, genes)
