"""Checks that ``loss(theta, x, y, *args)`` is what Theorem 1 needs: smooth in time, and periodic if so claimed.

They run the loss on trial values, so they also work while the caller is being traced. A kink gets a warning
here, since those values of theta may be far from any fit. ``fit`` knows the range of eta, and refuses one.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.frozen import Frozen
from jaxcs.core.kinks import TRIALS, first_jump, may_branch, not_smooth, scanned
from jaxcs.stencil.sample_loss import SampleLoss
from jaxcs.support.arrays import Array, Number, PyTree, has_random_key, is_traced, precision
from jaxcs.support.messages import warn

_SPECTRUM_POINTS = 4099


def check_assumptions(loss: SampleLoss, depth: int, period: Number | None, theta: PyTree, samples: PyTree) -> int:
    """Raise for a wrong period, and warn if one of the first ``depth`` derivatives in x jumps.

    It returns the highest multiple of the base frequency that the loss is seen to hold, or 0.
    ``samples`` is (x, y, args), each leaf with a first axis over a few samples.
    """
    x, y, args = samples
    # The period may be one of the args, so made-up args say nothing about it.
    cycle = None if period is None or is_traced((period, args)) else float(period)
    if (not depth and cycle is None) or has_random_key((theta, samples)):  # NumPy cannot make trials of a key
        return 0
    rng = np.random.default_rng(0)
    start = rng.uniform(0.0, 1.0, TRIALS) * (cycle or 1.0) + (0.0 if is_traced(x) else np.resize(x, TRIALS))
    trials = (
        jax.tree.map(lambda leaf: _near(leaf, rng), theta),
        *jax.tree.map(lambda leaf: _drawn(leaf, rng), (y, args)),
    )

    def examine() -> tuple[int | None, int | None]:
        one_theta, one_y, one_args = jax.tree.map(lambda leaf: leaf[0], trials)
        with precision(np.float64):
            frozen = Frozen(loss, one_theta, start[0], one_y, *one_args)
        if is_traced(frozen.traced.consts):
            return 0, None  # the loss closes over a traced value, so it cannot be run on its own
        top = 0 if cycle is None else _top_multiple(frozen, trials, start, cycle)
        spans = cycle or np.resize([6.5, 25.0], TRIALS)  # a cycle in radians, or in hours
        suspect = depth > 0 and may_branch(frozen, len(jax.tree.leaves(theta)))
        return top, first_jump(frozen, trials, start, start + spans, depth) if suspect else None

    try:
        # A fresh thread is outside the caller's jit or vmap, so its results are plain numbers.
        with ThreadPoolExecutor(1) as fresh:
            top, jump = fresh.submit(examine).result()
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
        return 0
    if top is None:
        raise ValueError(
            f"The loss does not have period {cycle:g} in x. Give its true period, in the unit of x, or leave "
            "period out and give a finite order."
        )
    if jump is not None:
        warn(not_smooth(jump))
    return top


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def _near(leaf: Array, rng: np.random.Generator) -> np.ndarray:
    """Trial values of a parameter: about its own value, if it has one."""
    own = np.zeros(np.shape(leaf)) if is_traced(leaf) else np.asarray(leaf, float)
    if not _is_float(leaf):
        return np.broadcast_to(own.astype(jnp.result_type(leaf)), (TRIALS, *own.shape))
    return own + np.maximum(abs(own), 1.0) * rng.normal(size=(TRIALS, *own.shape))


def _drawn(leaf: Array, rng: np.random.Generator) -> np.ndarray:
    """Trial values of the data: the samples' own in turn, or else made up."""
    shape = (TRIALS, *leaf.shape[1:])
    if is_traced(leaf):
        return rng.exponential(size=shape) if _is_float(leaf) else np.ones(shape, leaf.dtype)
    return np.resize(np.asarray(leaf, float if _is_float(leaf) else None), shape)


def _top_multiple(loss: Frozen, trials: PyTree, start: np.ndarray, period: float) -> int | None:
    """The last in the typical trial's spectrum that has a thousandth of the largest. None if the period is wrong."""
    turns = np.append(np.arange(16) / 8, np.arange(_SPECTRUM_POINTS) / _SPECTRUM_POINTS)
    values, cycle = np.split(scanned(loss, 0, trials, start[:, None] + period * turns)[..., 0], [16], axis=1)
    # The margin allows for a frequency that the loss holds in float32.
    if (np.abs(values[:, 8:] - values[:, :8]).max(axis=1) > 1e-4 * np.abs(values).max(axis=1)).any():
        return None
    sizes = np.abs(np.fft.rfft(cycle))
    held = sizes > 1e-3 * sizes[:, 1:].max(axis=1, keepdims=True) + 1e-9 * sizes[:, :1]
    return int(np.median((held * np.arange(sizes.shape[1])).max(axis=1)))
