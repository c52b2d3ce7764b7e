"""Offsets measured on people, and how uncertain their distribution is."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import ClassVar

import numpy as np

from jaxcs.offsets import power_series
from jaxcs.offsets.base import Offset, parameter
from jaxcs.offsets.drawing import Generator, Size
from jaxcs.offsets.power_series import Series
from jaxcs.support import clock
from jaxcs.support.arrays import Array, Number, is_traced, namespace
from jaxcs.support.times import clock_times
from jaxcs.support.timing import Source

# In standard errors: small enough for a difference to stand for a derivative.
PERTURBATION = 0.02


class Empirical(Offset):
    """Measured offsets, one value a person, taken as given.

    ``fit`` and ``compare`` treat the people as a random sample, and widen their intervals to match.
    """

    _data: ClassVar[tuple[str, ...]] = ("values",)
    _static = ("mean_removed",)
    _rank = 1

    def __init__(self, values: Array | Sequence[Number]) -> None:
        if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
            values = values.compressed()
        self.values = parameter("values", values)
        self.mean_removed = False
        if np.ndim(self.values) == 0 or self.values.size == 0:
            raise ValueError("An Empirical offset needs a list of values, one a person.")

    @classmethod
    def from_clock_times(cls, times: Iterable[object]) -> "Empirical":
        """From clock times such as 23.5, "00:30" or "11:15 PM". Missing ones are left out.

        They are unwrapped about their circular mean, which is placed in [-12, 12) hours.

        >>> Empirical.from_clock_times([23.5, "00:30", "11:15 PM"]).values.round(2).tolist()
        [-0.5, 0.5, -0.75]
        """
        hours = clock_times(times, Source("clock time"))
        offset = cls(clock.unwrap_clock_times(np.asarray(parameter("values", hours[~np.isnan(hours)]))))
        offset._in_hours = True
        return offset

    @property
    def people(self) -> int:
        return int(self.values.shape[-1])

    def _centred(self) -> "Empirical":
        centred = Empirical(self.values - self.values.mean(axis=-1, keepdims=True))
        centred.mean_removed = True
        return centred

    def _draw(self, size: Size, rng: Generator) -> Array:
        return rng.choice(self.values, size)

    def _average(self, values: Array) -> Array:
        return values.mean(axis=-1)

    def log_mgf_series(self, order: int) -> Series:
        mean = self._average(self.values)
        centred = self.values - mean
        moments = [self._average(centred**m) / float(math.factorial(m)) for m in range(2, order + 1)]
        spread = power_series.log(power_series.cut([1.0, 0.0, *moments], order))
        return power_series.add(spread, [0.0, 0.0 if self.mean_removed else mean])

    def characteristic(self, frequency: Array) -> Array:
        return self._average(self._waves(frequency))

    def at_multiples(self, frequency: Array) -> Array:
        """Multiple 8a + b is a product of two waves, which spares most of the sines and cosines."""
        return (self._waves(frequency[::8]) @ self._waves(frequency[:8]).T).ravel()[: len(frequency)] / self.people

    def _waves(self, frequency: Array) -> Array:
        values = self.values - self._average(self.values) if self.mean_removed else self.values
        return namespace(self, frequency).exp(1j * frequency[:, None] * values[None])

    @property
    def error_df(self) -> float:
        return max(self.people - 1, 1)

    def perturbed_copies(self, period: float, harmonics: int) -> list[Offset]:
        """Each has the people reweighted, along a principal component of their exp(iωξ). So a few stand for all."""
        if self.people < 2:
            return []
        people, multiples = self.people, np.arange(1, 2 * harmonics + 3)
        angles = 2 * np.pi / period * np.outer(self.values - self.values.mean(), multiples)
        bearing = 0.2 ** np.maximum(multiples - harmonics, 0)  # multiples beyond the model's move a fit less
        waves = np.hstack([np.cos(angles) * bearing, np.sin(angles) * bearing])
        directions, sizes, _ = np.linalg.svd(waves - waves.mean(axis=0), full_matrices=False)
        directions = directions.T[sizes > 1e-9][: direction_count(harmonics)]
        # A direction's sign is arbitrary; fixing it makes the result independent of the people's order.
        directions *= np.where(directions**3 @ np.ones(people) + directions @ angles[:, 0] < 0, -1, 1)[:, None]
        step = PERTURBATION / math.sqrt(people * (people - 1))
        return [_Reweighted(self, 1 / people + step * direction) for direction in directions]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.values) != 1:
            return super().__repr__()
        mean, sd, _ = self.moments()
        return f"Empirical({self.people} people, mean={mean:.4g}, sd={sd:.4g})"


class _Reweighted(Empirical):
    _data = ("values", "weights")

    def __init__(self, offset: Empirical, weights: np.ndarray) -> None:
        self.values, self.mean_removed, self.weights = offset.values, offset.mean_removed, weights

    def _centred(self) -> "_Reweighted":
        centred = copy.copy(self)
        centred.mean_removed = True
        return centred

    def _average(self, values: Array) -> Array:
        return values @ self.weights

    def at_multiples(self, frequency: Array) -> Array:
        return self.characteristic(frequency)


def direction_count(harmonics: int) -> int:
    return 2 * harmonics + 2
