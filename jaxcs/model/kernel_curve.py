"""A user's curve as the kernels see it, and what trial values show of it."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.frozen import Frozen
from jaxcs.core.kinks import first_jump, may_branch
from jaxcs.core.sines import with_sines_once
from jaxcs.curves import Curve, Theta
from jaxcs.support.arrays import PyTree, float64_on_cpu, precision
from jaxcs.support.limits import MAX_HARMONICS
from jaxcs.support.messages import first_line, listing

_TRIALS, _POINTS = 16, 128
_COSINOR = (1.3, 0.7, 0.29)  # for trials: a mesor, an amplitude, and a peak as a share of the period


class KernelCurve(NamedTuple):
    """A curve that can key compiled code. Its *parameters* are theta's values, in the order of ``names``."""

    function: Frozen
    start: Frozen
    names: tuple[str, ...]
    label: str
    period: float
    periodic: bool = False  # no trial denied it. Each gene's own curve is checked too.
    harmonics: int | None = None  # how many, if it is seen to be a sum of a few waves, as a cosinor is
    has_shape: bool = False  # a parameter is seen to bend it, so that it is no linear model in another guise
    kinked: bool = False  # it or its slope is seen to jump

    @property
    def size(self) -> int:
        return len(self.names)

    def value(self, parameters: jax.Array, time: jax.Array) -> jax.Array:
        return _compiled_value(self.function)(parameters, time)

    def values(self, parameters: jax.Array, times: jax.Array) -> jax.Array:
        return jax.vmap(self.value, (None, 0))(parameters, times)

    def linearised(self, parameters: jax.Array, times: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The curve at these times, and its gradient as parameters × times."""
        return self.values(parameters, times), _by_parameter(lambda at: self.values(at, times), parameters)

    def second_derivatives(self, parameters: jax.Array, times: jax.Array) -> jax.Array:
        """Parameters × parameters × times."""
        return _by_parameter(lambda at: self.linearised(at, times)[1], parameters)

    def from_cosinor(self, mesor: jax.Array, amplitude: jax.Array, peak_time: jax.Array) -> jax.Array:
        return jnp.array(self.start(mesor, amplitude, peak_time), mesor.dtype)


@functools.lru_cache(maxsize=64)
def _compiled_value(function: Frozen) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Under jit, so that it and its derivatives are traced once for the many places that call them."""
    flat = with_sines_once(function.traced)
    return jax.jit(
        lambda parameters, time: flat(*parameters, time.astype(parameters.dtype))[0].astype(parameters.dtype)
    )


def _by_parameter(function: Callable[[jax.Array], jax.Array], parameters: jax.Array) -> jax.Array:
    """The Jacobian, with the parameters first, so that times stay along the last axis."""
    directions = jnp.eye(len(parameters), dtype=parameters.dtype)
    return jax.vmap(lambda direction: jax.jvp(function, (parameters,), (direction,))[1])(directions)


def kernel_curve(curve: Curve, period: float, dtype: str) -> KernelCurve:
    """Read a curve for the kernels. Its functions are frozen as they are now."""
    function, start = _at_period(curve.function, period), _at_period(curve.start, period)
    with jax.enable_x64(True):
        names = _names(start)

    def read(dtype: str) -> KernelCurve:
        with precision(dtype):
            number = np.ones((), dtype)
            value = _frozen(_ByPosition(function, names), "function", "(theta, time)", (number,) * len(names), number)
            if (shape := getattr(value.output, "shape", type(value.output).__name__)) != ():
                raise ValueError(f"The curve must return one number for one time, but it returned {shape}.")
            first = _frozen(_InOrder(start, names), "start", "(mesor, amplitude, peak_time)", *[number] * 3)
        return KernelCurve(value, first, names, str(curve), float(period))

    precise = _tried(read("float64"))
    if np.dtype(dtype) == np.float64:
        return precise
    narrow = read(dtype)
    return precise._replace(function=narrow.function, start=narrow.start)


@dataclass
class _ByPosition:
    function: Callable[..., jax.Array]
    names: tuple[str, ...]

    def __call__(self, parameters: tuple[jax.Array, ...], time: jax.Array) -> jax.Array:
        return self.function(dict(zip(self.names, parameters, strict=True)), time)


@dataclass
class _InOrder:
    start: Callable[..., Theta]
    names: tuple[str, ...]

    def __call__(self, *cosinor: jax.Array) -> list[jax.Array]:
        theta = self.start(*cosinor)
        return [jnp.asarray(theta[name], float) for name in self.names]


def _same_for_all(theta: Theta, *_: jax.Array) -> Theta:
    return theta


def _at_period(function: Callable[..., PyTree] | Theta, period: float) -> Callable[..., PyTree]:
    if not callable(function):
        return functools.partial(_same_for_all, dict(function))
    try:
        takes_it = "period" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        takes_it = False
    chosen = isinstance(function, functools.partial) and "period" in function.keywords
    return functools.partial(function, period=float(period)) if takes_it and not chosen else function


def _names(start: Callable[..., Theta]) -> tuple[str, ...]:
    """In the user's order, which JAX would sort."""
    try:
        theta = start(*map(np.float64, _COSINOR))
    except TypeError as failure:
        raise TypeError(
            f"The curve's start must take (mesor, amplitude, peak_time). Calling it gave {first_line(failure)}"
        ) from failure
    if not isinstance(theta, Mapping) or not all(isinstance(name, str) for name in theta):
        raise TypeError(f"The curve's start must give a dict of numbers by name, not {theta!r}.")
    if wrong := [name for name, one in theta.items() if np.ndim(one) or np.asarray(one).dtype.kind not in "iuf"]:
        raise TypeError(f"Each of the curve's parameters must be one number, and {listing(wrong)} is not.")
    if len(theta) < 2:
        raise ValueError("A curve takes at least two parameters, such as a level and a size.")
    return tuple(theta)


def _frozen(function: Callable[..., PyTree], role: str, arguments: str, *examples: PyTree) -> Frozen:
    try:
        return Frozen(function, *examples)
    except KeyError as failure:
        raise ValueError(f"The curve's {role} asks for {failure}, which its start does not give.") from failure
    except (TypeError, IndexError) as failure:
        raise TypeError(
            f"The curve's {role} must take {arguments} and be written with jax.numpy, without Python branches on its "
            f"arguments. Calling it gave {first_line(failure)}"
        ) from failure


def _is_kinked(curve: KernelCurve, trials: np.ndarray) -> bool:
    if not may_branch(curve.function, curve.size):
        return False
    with precision(np.float64):
        as_loss = Frozen(lambda parameters, time, _: curve.function(tuple(parameters), time), trials[0], 0.0, 0.0)
    start = np.linspace(0.013, 0.11, _TRIALS) * curve.period
    return first_jump(as_loss, (trials, start, ()), start, start + 2 * curve.period, depth=1) is not None


@functools.lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _tried(curve: KernelCurve) -> KernelCurve:
    """Look at two cycles of the curve, for parameters near a start."""
    rng, (mesor, amplitude, peak) = np.random.default_rng(0), _COSINOR
    times = (np.arange(2 * _POINTS) + 0.37) / _POINTS * curve.period

    def near_start(noise: jax.Array) -> tuple[jax.Array, ...]:
        start = curve.from_cosinor(*jnp.array([mesor, amplitude, peak * curve.period]))
        near = start + noise * jnp.where(start == 0, 1 / curve.period, start)
        return near, *curve.linearised(near, jnp.asarray(times))

    with float64_on_cpu(), jax.debug_nans(False), jax.debug_infs(False):
        trials, values, gradients = jax.device_get(
            jax.jit(jax.vmap(near_start))(rng.normal(0, 0.1, (_TRIALS, curve.size)))
        )
    if not (finite := np.isfinite(values).all(axis=1)).any():
        raise ValueError(
            f"The curve is not finite near its start values, between the times 0 and {2 * curve.period:g}. Check its "
            "start, and that both branches of each jnp.where are finite."
        )
    if idle := [name for at, name in enumerate(curve.names) if not gradients[:, at].any()]:
        raise ValueError(
            f"The curve has no slope in {listing(idle)}, so that cannot be fitted. Take it out of the start."
        )
    if not np.ptp(values[finite], axis=1).any():
        raise ValueError("Near its start values, the curve does not change with time.")
    directions = np.nan_to_num(gradients / np.linalg.norm(gradients, axis=2, keepdims=True)).reshape(-1, len(times))
    curve = curve._replace(
        has_shape=bool(np.linalg.matrix_rank(directions, tol=1e-8) > curve.size), kinked=_is_kinked(curve, trials)
    )
    first, second = np.split(values[finite], 2, axis=1)
    rounding = 1e-9 * np.ptp(first, axis=1, keepdims=True) + 1e-13 * np.abs(first).max(axis=1, keepdims=True)
    if (np.abs(second - first) > rounding).any():
        return curve
    sizes = np.abs(np.fft.rfft(first)) / _POINTS
    top = int(np.flatnonzero((sizes > rounding).any(axis=0)).max())
    # Waves that fade slowly into rounding are no finite sum.
    ends = top <= MAX_HARMONICS and (sizes[:, top, None] > 1e4 * rounding).any()
    return curve._replace(periodic=True, harmonics=top if ends else None)
