"""Offsets given by a formula."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.offsets import power_series
from jaxcs.offsets.base import Offset, as_scalar, parameter
from jaxcs.offsets.drawing import Generator, Size
from jaxcs.offsets.power_series import Series
from jaxcs.support.arrays import Array, Number, float64_on_cpu, is_traced, namespace, own_rules
from jaxcs.support.derivatives import nested_derivatives
from jaxcs.support.limits import MAX_NESTED_ORDER
from jaxcs.support.taylor import derivatives_by_slopes

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_HALF_NORMAL_THIRD_CUMULANT = (4 - math.pi) / 2 * _HALF_NORMAL_MEAN**3
MAX_SKEWNESS = _HALF_NORMAL_THIRD_CUMULANT / (1 - 2 / math.pi) ** 1.5


class Normal(Offset):
    """A normal offset: κ(t) = exp(-mean t - sd² t² / 2)."""

    _data = ("mean", "sd")

    def __init__(self, mean: Number, sd: Number) -> None:
        self.mean = parameter("mean", mean)
        self.sd = parameter("SD", sd, signed=False)

    def _draw(self, size: Size, rng: Generator) -> Array:
        return rng.normal(self.mean, self.sd, size)

    def _centred(self) -> "Normal":
        return Normal(0 * self.sd, self.sd)

    def log_mgf_series(self, order: int) -> Series:
        return power_series.cut([0.0, self.mean, self.sd**2 / 2], order)

    def characteristic(self, frequency: Array) -> Array:
        return namespace(self, frequency).exp(1j * frequency * self.mean - (frequency * self.sd) ** 2 / 2)


class Laplace(Offset):
    """A Laplace offset: κ(t) = (1 - scale² t²) exp(-mean t). Its SD is √2 × scale."""

    _data = ("mean", "scale")

    def __init__(self, mean: Number, scale: Number) -> None:
        self.mean = parameter("mean", mean)
        self.scale = parameter("scale", scale, signed=False)

    def _draw(self, size: Size, rng: Generator) -> Array:
        return rng.laplace(self.mean, self.scale, size)

    def _centred(self) -> "Laplace":
        return Laplace(0 * self.scale, self.scale)

    def kappa_series(self, order: int) -> Series:
        # Taken from the product, so that the terms that vanish are exactly zero.
        shift = power_series.exp(power_series.cut([0.0, -self.mean], order))
        return power_series.add(shift, [0.0, 0.0, *(-(self.scale**2) * term for term in shift)])

    def log_mgf_series(self, order: int) -> Series:
        spread = power_series.log(power_series.cut([1.0, 0.0, -(self.scale**2)], order))
        return power_series.add(power_series.negate(spread), [0.0, self.mean])

    def characteristic(self, frequency: Array) -> Array:
        turn = namespace(self, frequency).exp(1j * frequency * self.mean)
        return turn / (1 + (frequency * self.scale) ** 2)


class Uniform(Offset):
    """An offset spread evenly from low to high."""

    _data = ("low", "high")

    def __init__(self, low: Number, high: Number) -> None:
        self.low = parameter("low", low)
        self.high = parameter("high", high)
        if not is_traced(self) and np.any(self.low > self.high):
            raise ValueError(f"A uniform offset's low ({low}) is above its high ({high}); swap them.")

    def _draw(self, size: Size, rng: Generator) -> Array:
        return rng.uniform(self.low, self.high, size)

    def _centred(self) -> "Uniform":
        return Uniform((self.low - self.high) / 2, (self.high - self.low) / 2)

    def log_mgf_series(self, order: int) -> Series:
        half = (self.high - self.low) / 2
        centred = [0.0 if m % 2 else half**m / float(math.factorial(m + 1)) for m in range(order + 1)]
        return power_series.add(power_series.log(centred), [0.0, self.low + half])

    def characteristic(self, frequency: Array) -> Array:
        xp = namespace(self, frequency)
        turn = xp.exp(0.5j * frequency * (self.low + self.high))
        return turn * xp.sinc(frequency * (self.high - self.low) / (2 * math.pi))


class SkewNormal(Offset):
    """A skew-normal offset with this mean, SD and skewness, which lies within ±0.995."""

    _data = ("mean", "sd", "skewness")

    def __init__(self, mean: Number, sd: Number, skewness: Number) -> None:
        self.mean = parameter("mean", mean)
        self.sd = parameter("SD", sd, signed=False)
        self.skewness = parameter("skewness", skewness)
        if not is_traced(self.skewness) and np.any(np.abs(self.skewness) >= MAX_SKEWNESS):
            raise ValueError(
                f"A skew-normal's skewness lies within ±0.995, not {skewness}; use offsets.Empirical for more."
            )

    def _draw(self, size: Size, rng: Generator) -> Array:
        location, lean, variance = map(as_scalar, self.parts())
        first = rng.normal(0.0, 1.0, size)
        folded = jnp.abs(first) if isinstance(first, jax.Array) else np.abs(first)
        return location + lean * folded + rng.normal(0.0, variance**0.5, size)

    def _centred(self) -> "SkewNormal":
        return SkewNormal(0 * self.sd, self.sd, self.skewness)

    def parts(self) -> tuple[Number, Number, Number]:
        """(location, lean, variance) such that ξ = location + lean |U| + √variance V, for normal U and V."""
        lean = self.sd * namespace(self).cbrt(self.skewness / _HALF_NORMAL_THIRD_CUMULANT)
        return self.mean - lean * _HALF_NORMAL_MEAN, lean, self.sd**2 - lean**2 * (1 - 2 / math.pi)

    def log_mgf_series(self, order: int) -> Series:
        # The first three come straight from the parameters, which keeps their gradients finite at skewness 0.
        stated = [0.0, self.mean, self.sd**2 / 2, self.skewness * self.sd**3 / 6]
        half_normal = power_series.log(
            [2 ** (m / 2) * math.gamma((m + 1) / 2) / math.gamma(0.5) / math.factorial(m) for m in range(order + 1)]
        )
        _, lean, _ = self.parts()
        return power_series.cut(stated + [half_normal[m] * lean**m for m in range(4, order + 1)], order)

    def characteristic(self, frequency: Array) -> Array:
        xp = namespace(self, frequency)
        location, lean, variance = self.parts()
        point = lean * frequency / math.sqrt(2)
        half_normal = xp.exp(-(point**2)) + 2j / math.sqrt(math.pi) * _dawson(point)
        return xp.exp(1j * frequency * location - variance * frequency**2 / 2) * half_normal


def skew_normal_like(offset: Offset) -> SkewNormal:
    """The one with the offset's mean and SD, and as much of its skewness as it can hold."""
    mean, sd, skewness = offset.moments()
    return SkewNormal(mean, sd, namespace(skewness).clip(skewness, -0.99, 0.99))


def _dawson(x: Array) -> Array:
    """Dawson's integral by Rybicki's sum, which is exact to rounding at this spacing and can be traced."""
    xp, spacing = namespace(x), 0.2
    odd = 2 * xp.round(x / (2 * spacing))[..., None] + np.arange(-35, 36, 2).reshape((1,) * x.ndim + (-1,))
    return (xp.exp(-((x[..., None] - odd * spacing) ** 2)) / odd).sum(axis=-1) / math.sqrt(math.pi)


class Kappa(Offset):
    """An offset given by κ'(0), κ''(0), ...; later derivatives are zero."""

    _data = ("derivatives",)
    _rank = 1

    def __init__(self, derivatives: Array | Sequence[Number]) -> None:
        self.derivatives = parameter("derivatives", derivatives, largest=math.inf)
        if np.ndim(self.derivatives) == 0:
            raise ValueError("Kappa takes a list of derivatives: [κ'(0), κ''(0), ...].")

    def kappa_series(self, order: int) -> Series:
        given = [term / float(math.factorial(m)) for m, term in enumerate(self.derivatives, start=1)]
        return power_series.cut([1.0, *given], order)

    def log_mgf_series(self, order: int) -> Series:
        return power_series.negate(power_series.log(self.kappa_series(order)))

    def characteristic(self, frequency: Array) -> Array:
        return 1 / power_series.evaluate(self.kappa_series(len(self.derivatives)), 1j * frequency)


class _FromMgf(Offset):
    _static = ("function",)

    def __init__(self, function: Callable[[jax.Array], jax.Array]) -> None:
        self.function = function

    def kappa_series(self, order: int) -> Series:
        derivatives = nested_derivatives if order < MAX_NESTED_ORDER else self._high_derivatives
        values = _in_float64(lambda: derivatives(lambda t: 1 / self.function(t), jnp.zeros(()), order))
        if not is_traced(values) and not (np.isfinite(values).all() and abs(values[0] - 1) < 1e-6):
            raise ValueError(
                "A moment generating function equals 1 at 0 and is smooth there, but 1 / function has the "
                f"derivatives {values}. Write it so that it can be evaluated at 0."
            )
        return [value / float(math.factorial(m)) for m, value in enumerate(values)]

    def _high_derivatives(self, kappa: Callable[[jax.Array], jax.Array], at: jax.Array, order: int) -> jax.Array:
        try:
            return derivatives_by_slopes(kappa, at, order)
        except NotImplementedError as obstacle:
            if order == MAX_NESTED_ORDER:
                return nested_derivatives(kappa, at, order)
            raise ValueError(
                f"order {order} is too high for {self!r}, whose {obstacle} cannot be followed so far. Use a lower "
                "order, or give κ's derivatives to offsets.Kappa."
            ) from None

    def log_mgf_series(self, order: int) -> Series:
        return power_series.negate(power_series.log(self.kappa_series(order)))

    def characteristic(self, frequency: Array) -> Array:
        self.kappa_series(0)
        try:
            return _in_float64(lambda: jax.vmap(self.function)(1j * jnp.asarray(frequency)))
        except (TypeError, ValueError):
            raise ValueError(
                "The whole series evaluates the moment generating function at imaginary arguments, which this "
                "one does not take. Give a finite order."
            ) from None

    def __repr__(self) -> str:
        return f"from_mgf({getattr(self.function, '__name__', 'function')})"


@own_rules()
def _in_float64(compute: Callable[[], jax.Array]) -> Array:
    """As NumPy in float64 or, inside a JAX transformation, in the caller's precision."""
    if is_traced(values := compute()):
        return values
    if values.real.dtype == np.float64:
        return np.asarray(values)
    with float64_on_cpu():
        return np.asarray(compute())


def from_mgf(function: Callable[[jax.Array], jax.Array]) -> Offset:
    """The offset with this moment generating function.

    Args:
        function: ``t -> E exp(tξ)``, written with jax.numpy. JAX must be able to differentiate it at 0, and the whole
            series also evaluates it at imaginary t. One whose derivatives keep branching, as a Bessel function's do, is
            slow, and is refused at a high order.
    """
    if not callable(function):
        raise TypeError("from_mgf takes a function t -> E exp(tξ).")
    return _FromMgf(function)
