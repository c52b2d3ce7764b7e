"""The corrected loss, its score and its terms, as functions of one sample."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcs.core.parameters import split
from jaxcs.offsets import BySample, Normal, Offset
from jaxcs.stencil.assumptions import check_assumptions
from jaxcs.stencil.sample_loss import SampleLoss, check_output, projected, with_direction
from jaxcs.stencil.series import CycleSum, Series
from jaxcs.support.arrays import Number, PyTree, is_traced, namespace
from jaxcs.support.messages import warn

_NAN = "The correction is NaN for some sample, though its inputs are not. "
_NAN_IN_A_DERIVATIVE = _NAN + (
    "The loss or one of its derivatives is NaN there. Check its domain, and that both branches of each "
    "jnp.where are finite."
)
_NAN_ON_THE_CYCLE = _NAN + (
    "The loss is too sharp for this order at this precision, holds a wave that is too quick for the period, is not "
    "finite all round the cycle, or lacks the period. Use float64 or a lower order, or leave period out."
)


def _has_nan(tree: PyTree) -> bool:
    """Whether a NaN can be seen. Under jit, vmap or grad none can."""
    numbers = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    return any(np.isnan(leaf).any() for leaf in numbers if not is_traced(leaf))


def _corrected(
    loss: SampleLoss, series: Series, summed: bool, derivative: Callable[..., SampleLoss] | None, equation: bool
) -> SampleLoss:
    """The terms or their sum, and their derivative in theta if one is given."""
    if isinstance(series.offset, BySample):
        raise ValueError(
            "A corrected loss takes one sample, so it takes one distribution. Give it a Normal, and map over that with "
            "jax.vmap; or give BySample to solve."
        )
    correction = series.correction()

    def corrected(theta: PyTree, x: Number, y: PyTree, *args: PyTree) -> PyTree:
        if np.ndim(x):
            raise ValueError("A corrected loss takes one sample, so x must be a scalar. Use jax.vmap over samples.")
        time, model = jnp.asarray(x, dtype=float), split(theta)
        theta, function = model.parameters, model.of_parameters(loss)
        scalar = projected(function) if equation else function
        output = jax.eval_shape(lambda *given: function(*given), theta, time, y, *args)
        check_output(output, theta, equation)
        sample = jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None], (x, y, args))
        tried = with_direction(theta) if equation else theta
        fine = series.resolving(check_assumptions(scalar, correction.depth, series.period, tried, sample))
        chosen = correction if fine.points == series.points else fine.correction()

        def terms(theta: PyTree, x: jax.Array, y: PyTree, *args: PyTree) -> jax.Array:
            values = chosen.terms(lambda time: scalar(theta, time, y, *args), x)
            return values.sum() if summed else values

        if derivative is None:
            result = terms(theta, time, y, *args)
        elif equation:
            flat = derivative(lambda direction: terms((direction, theta), time, y, *args))(with_direction(theta)[0])
            unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), output))[1]
            result = unravel(flat) if summed else jax.vmap(unravel)(flat)
        else:
            result = derivative(terms)(theta, time, y, *args)
        if _has_nan(result) and not _has_nan((theta, x, y, args)):
            warn(_NAN_ON_THE_CYCLE if isinstance(correction, CycleSum) else _NAN_IN_A_DERIVATIVE)
        return result

    return functools.wraps(loss, updated=())(corrected)


def corrected_loss(
    loss: SampleLoss,
    offset: Offset | None,
    order: int | None = 2,
    *,
    center: bool = False,
    period: float | None = None,
    max_gain: float | None = None,
) -> SampleLoss:
    """A loss on recorded time whose expectation is that of ``loss`` on internal time.

    The new loss gives NaN where it cannot give the right number. The usual cause is a high order with a ``period``,
    where a sharp loss needs more digits than the precision has: use float64, or leave the period out. Another is a wave
    over 60 times quicker than the period, if a traced argument hides it. ``solve`` gives the status ``UNRESOLVED`` for
    both. On plain numbers a warning names the cause. Under ``jit``, ``vmap`` or ``grad`` there is none, so that your
    compiled code holds no call to the host, and can be cached and exported.

    Args:
        loss: ``loss(theta, x, y, *args)``, a scalar for one sample. ``theta`` is any pytree, or a model of Equinox or
            Flax.
        offset: The distribution of ``x - internal time``. None leaves the loss as it is. In place of a ``BySample``,
            map a ``Normal`` over the samples with ``jax.vmap``.
        order: The last term of the series to sum. None is the whole series, and needs ``period``.
        center: Expand about the mean offset, which converges much faster when the mean is large.
        period: The loss's period in x. With it, any order costs the same.
        max_gain: The whole series stops before the first wave whose gain passes this. It is 20 by default, and less for
            an ``Empirical`` of few people.

    Returns:
        A function with the signature of ``loss``.

    >>> loss = lambda theta, x, y: (y - theta * x) ** 2
    >>> float(corrected_loss(loss, Normal(0.0, 1.0))(2.0, 3.0, 1.0))  # 25 - θ² var(ξ)
    21.0
    """
    return _corrected(loss, Series(offset, order, center, period, max_gain), True, None, False)


def corrected_score(
    loss: SampleLoss,
    offset: Offset | None,
    order: int | None = 2,
    *,
    center: bool = False,
    period: float | None = None,
    max_gain: float | None = None,
    equation: bool = False,
) -> SampleLoss:
    """The gradient in theta of ``corrected_loss``, with the same arguments.

    For a model of Equinox or Flax, the score has the form of that library's own gradient. With ``equation=True``,
    ``loss`` is an estimating equation: it returns the score itself, which need be the gradient of nothing.
    """
    return _corrected(loss, Series(offset, order, center, period, max_gain), True, jax.grad, equation)


def series_terms(
    loss: SampleLoss,
    offset: Offset | None,
    order: int,
    *,
    center: bool = False,
    period: float | None = None,
    equation: bool = False,
) -> SampleLoss:
    """The terms that ``corrected_score`` sums, with the same arguments and a finite order.

    Returns:
        A function with the signature of ``loss``. It gives a pytree like theta, in which each leaf has a first axis
        over the terms 0 to ``order``.
    """
    if order is None:
        raise ValueError("series_terms lists terms 0..order, so it needs a finite order.")
    offset = Normal(0.0, 0.0) if offset is None else offset
    return _corrected(loss, Series(offset, order, center, period), False, jax.jacfwd, equation)
