"""Checks that a loss is what Theorem 1 needs: a scalar, smooth in time, and periodic where that is claimed.

The checks run the loss on trial values, so they also work while the caller is being traced.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.support.arrays import is_traced
from jaxcs.support.derivatives import nested_derivatives, operations_on
from jaxcs.support.messages import warn

NOT_SMOOTH = (
    "The loss is not smooth: it has a kink or a jump, as absolute, Huber and quantile losses do. Autodiff "
    "cannot see one, so the corrected score is biased. Use a smooth alternative, such as pseudo-Huber "
    "(loss='pseudo_huber') or log-cosh."
)

_BRANCHES = {
    *("abs", "sign", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "floor", "ceil", "round", "rem"),
    *("select_n", "cond", "lt", "le", "gt", "ge"),
    *("sqrt", "pow", "cbrt"),  # the root of a square is a kink too
}
_TRIALS = 24
_SCAN = np.linspace(0.0, 1.0, 513)


def check_assumptions(
    loss: Callable[..., Any], depth: int, period: Any, theta: Any, x: Any, y: Any, args: tuple[Any, ...]
) -> None:
    """Raise for a wrong shape or period, and warn if one of the first ``depth`` derivatives in x jumps."""
    if np.ndim(x):
        raise ValueError("A corrected loss takes one sample, so x must be a scalar. Use jax.vmap over samples.")
    loss = hashable(loss)
    if not may_branch(loss, theta, y, args):
        depth = 0
    # The period may be one of the args, so made-up args say nothing about it.
    period = None if is_traced((period, args)) else period
    if not depth and period is None:
        return
    rng = np.random.default_rng(0)
    trials = _trials(theta, rng, jitter=1.0), _trials(y, rng), _trials(args, rng)
    start = rng.uniform(0.0, 1.0, _TRIALS) * (period or 1.0) + (0.0 if is_traced(x) else float(x))

    def examine() -> tuple[bool, bool]:
        periodic = period is None or _has_period(loss, trials, start, float(period))
        spans = period or np.resize([6.5, 25.0], _TRIALS)  # a cycle in radians, or in hours
        return periodic, depth > 0 and has_kink(loss, trials, start, start + spans, depth)

    try:
        # A fresh thread is outside the caller's jit or vmap, so its results are plain numbers.
        with ThreadPoolExecutor(1) as fresh:
            periodic, kinked = fresh.submit(examine).result()
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
        return  # the loss closes over a traced value, so it cannot be run on its own
    if not periodic:
        raise ValueError(
            f"The loss does not have period {period:g} in x. Give its true period, in the unit of x, or leave "
            "period out and give a finite order."
        )
    if kinked:
        warn(NOT_SMOOTH)


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function in a form that can key a cache of compiled code."""
    try:
        hash(function)
    except TypeError:
        return functools.partial(function)
    return function


def may_branch(loss: Callable[..., Any], theta: Any, y: Any, args: tuple[Any, ...]) -> bool:
    """Whether x passes through an operation that can make a kink."""
    leaves, structure = jax.tree.flatten((theta, y, args))
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _may_branch(loss, structure, shapes)


@functools.lru_cache(maxsize=256)
def _may_branch(loss: Callable[..., Any], structure: Any, leaves: tuple[Any, ...]) -> bool:
    theta, y, args = jax.tree.unflatten(structure, leaves)
    traced = jax.make_jaxpr(lambda x, theta, y, args: loss(theta, x, y, *args))(0.0, theta, y, args)
    if [output.shape for output in traced.out_avals] != [()]:
        shapes = [output.shape for output in traced.out_avals]
        raise ValueError(f"The loss must return one scalar for one sample, but it returned the shapes {shapes}.")
    return not _BRANCHES.isdisjoint(operations_on(traced.jaxpr))


def _trials(tree: Any, rng: np.random.Generator, jitter: float = 0.0) -> Any:
    """Values for each leaf, along a new first axis: near its own if it has one, and otherwise made up."""

    def draw(leaf: Any) -> np.ndarray:
        shape = (_TRIALS, *np.shape(leaf))
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        if is_traced(leaf):
            spread = rng.normal(size=shape) if jitter else rng.exponential(size=shape)
            return spread if floating else np.ones(shape, leaf.dtype)
        own = np.broadcast_to(np.asarray(leaf, dtype=float if floating else None), shape)
        return own + jitter * np.maximum(abs(own), 1.0) * rng.normal(size=shape) if floating and jitter else own

    return jax.tree.map(draw, tree)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _scan(loss: Callable[..., Any], depth: int, trials: Any, times: jax.Array) -> jax.Array:
    """Derivatives 0..depth in x, as trials × times × derivatives."""

    def at(trial: Any, x: jax.Array) -> jax.Array:
        theta, y, args = trial
        return nested_derivatives(lambda time: loss(theta, time, y, *args), x, depth)

    return jax.vmap(jax.vmap(at, (None, 0)))(trials, times)


def _scanned(loss: Callable[..., Any], depth: int, trials: Any, times: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        values = np.asarray(_scan(loss, depth, trials, times))
    return np.where(np.abs(values) < 1e150, values, np.nan)


def _has_period(loss: Callable[..., Any], trials: Any, start: np.ndarray, period: float) -> bool:
    values = _scanned(loss, 0, trials, start[:, None] + period * np.arange(16) / 8)[..., 0]
    # The margin allows for a frequency that the loss holds in float32.
    return not (np.abs(values[:, 8:] - values[:, :8]).max(axis=1) > 1e-4 * np.abs(values).max(axis=1)).any()


def has_kink(loss: Callable[..., Any], trials: Any, low: np.ndarray, high: np.ndarray, depth: int) -> bool:
    """Whether the loss, or one of its first derivatives, jumps for some trial between x = low and high.

    Zooming in on the roughest spot flattens a smooth function, but leaves a jump as it was.
    """
    rows, size = np.arange(len(low)), np.zeros(len(low))
    for derivative in range(depth + 1):
        start, width, jumps = low, high - low, []
        rounding = 1e-9 * size / width  # a derivative that is this small beside the last one is noise
        for zoom in range(4):
            times = start[:, None] + width[:, None] * _SCAN
            values = _scanned(loss, depth, trials, times)[..., derivative]
            if zoom == 0:
                size = np.nan_to_num(np.abs(values)).max(axis=1)
            roughness = np.nan_to_num(np.abs(np.diff(values, n=3, axis=1)))
            jumps.append(roughness.max(axis=1))
            # The odd fraction keeps the scan off exact ties, where autodiff of abs and max is arbitrary.
            start, width = times[rows, roughness.argmax(axis=1)], 2.9871 * width / (len(_SCAN) - 1)
        if ((jumps[-1] > 1e-4 * size + rounding) & (jumps[-1] > 0.3 * jumps[-2])).any():
            return True
    return False
