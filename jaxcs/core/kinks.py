"""The search for a kink in a loss, for ``fit`` and ``solve`` alike.

Autodiff cannot see a kink, so a finite order is biased by one. The whole series takes no derivative in time, and needs
only a Hessian: the loss and its slope may not jump. The loss here is ``loss(theta, x, y, *args)``; ``fit`` passes
eta as x.
"""

import functools

import jax
import numpy as np

from jaxcs.core.frozen import Frozen
from jaxcs.support.arrays import PyTree, float64_on_cpu
from jaxcs.support.derivatives import nested_derivatives, operations_on

_NO_HESSIAN = (
    "The loss is not smooth: it jumps or its slope does, as that of an absolute or a quantile loss does. So it has no "
    "Hessian, and its correction is biased. Use losses.quantile(tau), which is smoothed, or loss='huber' or "
    "'pseudo_huber'. If it clips a probability, use a function such as logcdf instead."
)
_NO_FINITE_ORDER = (
    "The loss is not smooth: its curvature jumps, as that of Huber's does. A finite order takes derivatives in time, "
    "which cannot see that, and so is biased. Sum the whole series (order=None), or use a smooth loss such as "
    "'pseudo_huber'."
)
TRIALS = 24

_BRANCHES = {
    *("abs", "sign", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "floor", "ceil", "round", "rem"),
    *("select_n", "cond", "lt", "le", "gt", "ge"),
    *("sqrt", "pow", "cbrt"),  # the root of a square is a kink too
}
_SCAN = np.linspace(0.0, 1.0, 513)


def not_smooth(derivative: int) -> str:
    """What to say of a jump in this derivative."""
    return _NO_HESSIAN if derivative < 2 else _NO_FINITE_ORDER


def may_branch(loss: Frozen, position: int) -> bool:
    """Whether the input at this position passes through an operation that can make a kink."""
    return not _BRANCHES.isdisjoint(operations_on(loss.traced.jaxpr, position))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _scan(loss: Frozen, depth: int, trials: PyTree, times: jax.Array) -> jax.Array:
    def at(trial: PyTree, x: jax.Array) -> jax.Array:
        theta, y, args = trial
        return nested_derivatives(lambda time: loss(theta, time, y, *args), x, depth)

    return jax.vmap(jax.vmap(at, (None, 0)))(trials, times)


def scanned(loss: Frozen, depth: int, trials: PyTree, times: np.ndarray) -> np.ndarray:
    """Derivatives 0..depth in x, as trials × times × derivatives. Each trial is (theta, y, args)."""
    with float64_on_cpu(), jax.debug_nans(False), jax.debug_infs(False):
        values = np.asarray(_scan(loss, depth, trials, times))
    return np.where(np.abs(values) < 1e150, values, np.nan)


@np.errstate(all="ignore")
def first_jump(loss: Frozen, trials: PyTree, low: np.ndarray, high: np.ndarray, depth: int) -> int | None:
    """The lowest derivative, up to ``depth``, that jumps for some trial between x = low and high. 0 is the loss.

    Zooming in on the roughest spot flattens a smooth function, but leaves a jump as it was.
    """
    rows, size = np.arange(len(low)), np.zeros(len(low))
    for derivative in range(depth + 1):
        start, width, jumps = low, high - low, []
        rounding = 1e-9 * size / width  # a derivative that is this small beside the last one is noise
        for zoom in range(4):
            times = start[:, None] + width[:, None] * _SCAN
            values = scanned(loss, depth, trials, times)
            if zoom == 0:
                size = np.nan_to_num(np.abs(values[..., derivative])).max(axis=1)
            roughness = np.nan_to_num(np.abs(np.diff(values[..., derivative], n=3, axis=1)))
            jumps.append(roughness.max(axis=1))
            # The odd fraction keeps the scan off exact ties, where autodiff of abs and max is arbitrary.
            start, width = times[rows, roughness.argmax(axis=1)], 2.9871 * width / (len(_SCAN) - 1)
        lasting = (jumps[-1] > 1e-4 * size + rounding) & (jumps[-1] > 0.3 * jumps[-2])
        if (lasting & ~_is_rounding(times, values, roughness)).any():
            return derivative
    return None


def _is_rounding(times: np.ndarray, values: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Far in a tail, rounding makes jumps too. It is rough everywhere, or most steps belie their derivative."""
    everywhere = np.sort(roughness, axis=1)[:, -16] > roughness.max(axis=1) / 30
    expected = values[:, 1:, 1:] * np.diff(times, axis=1)[..., None]
    mismatch = np.abs(np.diff(values[..., :-1], axis=1) - expected)
    # A derivative has lost more digits than the loss itself.
    precision = np.where(np.arange(expected.shape[-1]) == 0, 16 * np.finfo(float).eps, 1e-9)
    follows = mismatch <= 0.05 * np.abs(expected) + precision * np.abs(values[:, 1:, :-1])
    return everywhere | (follows.mean(axis=1) < 0.25).any(axis=1)
