"""What every offset distribution can do."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.offsets import power_series
from jaxcs.offsets.drawing import Generator, Seed, Size, generator
from jaxcs.offsets.power_series import Series
from jaxcs.support.arrays import Array, Number, is_traced, namespace
from jaxcs.support.limits import checked_order
from jaxcs.support.moments import as_floats, is_duration, refuse_quantity
from jaxcs.support.plausibility import check_offset_unit

# A larger number has no digit left for a unit of time, and its powers overflow.
_LARGEST = 1e15


def parameter(name: str, value: object, *, signed: bool = True, largest: float = _LARGEST) -> Array:
    """A distribution's parameter, checked unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    refuse_quantity(value, f"The offset's {name}")
    try:
        number = as_floats(value)
    except (TypeError, ValueError):
        raise ValueError(f"The offset's {name} must be numeric, not {value!r}.") from None
    if not np.isfinite(number).all():
        raise ValueError(f"The offset's {name} must be finite; remove NaN and infinite values.")
    if (size := np.abs(number).max(initial=0.0)) > largest:
        raise ValueError(f"The offset's {name} is too large ({size:g}). Give it in the unit of the times.")
    if not signed and (number < 0).any():
        raise ValueError(f"The offset's {name} cannot be negative ({number.min():g}); give 0 or more.")
    return number[()]


class Moments(NamedTuple):
    mean: Number
    sd: Number
    skewness: Number


class Offset:
    """The distribution of ξ. Its public methods are ``kappa``, ``zero_mean``, ``moments`` and ``sample``."""

    _data: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    _rank: ClassVar[int] = 0  # of each leaf; a higher rank is a batch of offsets, for vmap
    _in_hours = False  # known to be, and not just in whatever unit the times have

    def __new__(cls, *values: object, **named: object) -> Self:
        offset = super().__new__(cls)
        if any(map(is_duration, (*values, *named.values()))):
            offset._in_hours = True
        return offset

    def __init_subclass__(cls) -> None:
        def flatten(offset: Offset) -> tuple[list[object], tuple[object, ...]]:
            return [getattr(offset, n) for n in cls._data], tuple(getattr(offset, n) for n in cls._static)

        def unflatten(static: tuple[object, ...], data: Iterable[object]) -> Offset:
            offset = object.__new__(cls)  # JAX passes placeholders, which __init__ would refuse
            vars(offset).update(zip(cls._data + cls._static, [*data, *static], strict=True))
            return offset

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def kappa(self, order: int) -> Array:
        """κ^(m)(0) for m = 0..order, where κ(t) = 1 / E exp(tξ)."""
        terms = self.kappa_series(checked_order(order))
        terms = namespace(terms).broadcast_arrays(*terms)
        return namespace(terms).array([term * float(math.factorial(m)) + 0.0 for m, term in enumerate(terms)])

    def zero_mean(self) -> "Offset":
        """The same spread with the mean removed, so that peaks stay on the wall clock of the average person."""
        centred = self._centred()
        centred._in_hours = self._in_hours
        return centred

    def _centred(self) -> "Offset":
        return Centred(self)

    def moments(self) -> Moments:
        """Mean, SD and skewness. The last two are NaN where κ implies a negative variance."""
        _, mean, second, third = self.log_mgf_series(3)
        xp = namespace(mean, second, third)
        with np.errstate(all="ignore"):
            sd = xp.sqrt(2 * second)
            return Moments(mean, sd, xp.where(sd == 0, 0.0, 6 * third / sd**3)[()])

    def sample(self, size: Size, seed: Seed = 0) -> Any:
        """Independent draws of ξ.

        A published cohort is drawn as the skew-normal nearest to its moments. ``Kappa`` and ``from_mgf`` cannot be
        drawn from.

        Args:
            size: A count or a shape.
            seed: A number or a NumPy Generator gives a NumPy array. A JAX key gives a JAX array, and works under
                ``jit``, ``vmap`` and ``grad``.
        """
        checked_offset(self)
        return self._draw(size, self._generator(seed))

    def _generator(self, seed: Seed) -> Generator:
        if is_traced(self) and not isinstance(seed, jax.Array):
            raise TypeError("NumPy cannot draw from an offset that is traced. Give a key, as from jax.random.key(0).")
        return generator(seed)

    def _draw(self, size: Size, rng: Generator) -> Array:
        raise ValueError(
            f"Cannot draw from {self!r}, which is given by κ alone. Use offsets.SkewNormal(*offset.moments())."
        )

    def kappa_series(self, order: int) -> Series:
        """The weights of Theorem 1, κ^(m)(0) / m!."""
        return power_series.exp(power_series.negate(self.log_mgf_series(order)))

    def log_mgf_series(self, order: int) -> Series:
        """The Taylor coefficients of log E exp(tξ): cumulants over factorials."""
        raise NotImplementedError

    def characteristic(self, frequency: Array) -> Array:
        """E exp(iωξ) for a vector of ω."""
        raise NotImplementedError

    def at_multiples(self, frequency: Array) -> Array:
        """``characteristic``, for frequencies that are 0, 1, 2, ... times one base frequency."""
        return self.characteristic(frequency)

    @property
    def each(self) -> "Offset | None":
        """If samples have distributions of their own: all of them, with a first axis over samples."""
        return None

    @property
    def error_df(self) -> float:
        """The degrees of freedom of the offset's own error. Infinite if it counts as exact."""
        return math.inf

    def perturbed_copies(self, period: float, harmonics: int) -> list["Offset"]:
        """Each is moved in an independent direction of that error. They give its influence on an estimate."""
        return []

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{n}={shown(getattr(self, n))}' for n in self._data)})"


class Centred(Offset):
    """Another offset, less its mean."""

    _data = ("offset",)
    _rank = 1

    def __init__(self, offset: Offset) -> None:
        self.offset = offset

    def _centred(self) -> Offset:
        return self

    def _draw(self, size: Size, rng: Generator) -> Array:
        return self.offset._draw(size, rng) - as_scalar(mean_of(self.offset))

    def log_mgf_series(self, order: int) -> Series:
        return power_series.cut([0.0, 0.0, *self.offset.log_mgf_series(order)[2:]], order)

    def characteristic(self, frequency: Array) -> Array:
        turn = namespace(self, frequency).exp(-1j * frequency * mean_of(self.offset))
        return turn * self.offset.characteristic(frequency)

    def __repr__(self) -> str:
        return f"{self.offset!r}.zero_mean()"


class Narrowed(Offset):
    """Another offset, with the same mean and a share of its spread."""

    _data = ("offset", "share")
    _rank = 2

    def __init__(self, offset: Offset, share: float) -> None:
        self.offset, self.share = offset, share

    def log_mgf_series(self, order: int) -> Series:
        return [term * self.share**m if m > 1 else term for m, term in enumerate(self.offset.log_mgf_series(order))]

    def characteristic(self, frequency: Array) -> Array:
        turn = namespace(self, frequency).exp(1j * frequency * (1 - self.share) * mean_of(self.offset))
        return turn * self.offset.characteristic(frequency * self.share)

    @property
    def each(self) -> Offset | None:
        return self.offset.each and Narrowed(self.offset.each, self.share)

    @property
    def error_df(self) -> float:
        return self.offset.error_df

    def perturbed_copies(self, period: float, harmonics: int) -> list[Offset]:
        return [Narrowed(copy, self.share) for copy in self.offset.perturbed_copies(period, harmonics)]

    def __repr__(self) -> str:
        return repr(self.offset)  # messages should name what the user gave


def as_scalar(number: Number) -> Number:
    """A Python float takes the precision of the array that it meets."""
    return number if is_traced(number) else float(number)


def mean_of(offset: Offset) -> Number:
    return offset.log_mgf_series(1)[1]


def offset_df(offset: Offset | None) -> float:
    return math.inf if offset is None else offset.error_df


def shown(value: object) -> str:
    if not isinstance(value, np.ndarray | np.number):
        return str(value)
    return np.array2string(np.asarray(value), separator=", ", formatter={"float_kind": "{:.6g}".format})


def checked_offset(offset: object, period: Number | None = None) -> Offset | None:
    if offset is None:
        return None
    if not isinstance(offset, Offset):
        raise TypeError(
            "offset must come from jaxcs.offsets, such as offsets.Normal(mean, sd) or "
            f"offsets.Empirical(values), or be None; got {type(offset).__name__}."
        )
    if any(np.ndim(leaf) > offset._rank for leaf in jax.tree.leaves(offset)):
        raise ValueError("This offset holds a batch of distributions. Give one, or map over them with jax.vmap.")
    if offset._in_hours and period is not None and not is_traced(period):
        check_offset_unit(f"The offset {offset!r}", float(period))
    return offset
