"""The correction as a linear filter, for ``fit`` and ``solve`` alike.

Theorem 1 multiplies exp(iωx) by a *gain*: κ(iω) = 1 / E exp(iωξ) for the whole series, or
Σ c_m (iω)^m when it is cut short. Gains are listed for the *multiples* 0, 1, 2, ... of the base frequency. An offset
that has a row for each sample gives gains that have one.

A loss other than squared holds every multiple, and a normal offset's gain can grow faster than they fade. So the whole
series stops before the first multiple whose gain passes a *cap*.
"""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcs.offsets import Empirical, Offset
from jaxcs.support.arrays import Array, Number, namespace
from jaxcs.support.limits import number_between

DEFAULT_MAX_GAIN = 20.0
_STEPS_A_MULTIPLE = 8  # in the search for the first frequency that passes the cap


@dataclass(frozen=True)
class Filter:
    offset: Offset
    order: int | None
    period: Number
    max_gain: float | None = None
    harmonics: int = 1  # their gains are clipped at the cap rather than dropped, which would leave nothing to fit
    past_cap: int = 0  # multiples to keep beyond the cap, to see whether they matter
    knee: float = math.inf  # a gain past which waves are faded, for a curve whose loss makes up for that

    @property
    def cap(self) -> float:
        """The user's cap on the whole series, or the default one: 20, and less for an Empirical of few people.

        The mean of exp(iωξ) over n people has a standard error near 1 / √n, so a value under half of
        that, which is a gain over 2√n, is noise.
        """
        if self.max_gain is not None:
            return number_between("max_gain", self.max_gain, 1)
        if isinstance(self.offset, Empirical):
            return min(DEFAULT_MAX_GAIN, 2 * math.sqrt(self.offset.people))
        return DEFAULT_MAX_GAIN

    def reach(self, top: int) -> Array:
        """The last multiple, up to ``top``, that the whole series corrects in full."""
        left = abs(self.offset.at_multiples(frequencies(self.period, top)))
        return last_within(1 / namespace(left).maximum(left, 0.5 / self.cap), self.cap)

    def term_gains(self, top: int, perturbed: Offset | None = None) -> Array:
        """Terms × multiples: c_m (iω)^m, or one row for the whole series.

        A ``perturbed`` copy of the offset stops where the offset itself does, so that its gains change smoothly.
        """
        offset, frequency = perturbed or self.offset, frequencies(self.period, top)
        if self.order is not None:
            return _series(offset, self.order, frequency)
        characteristic = offset.at_multiples(frequency)
        last = namespace(characteristic).maximum(self.reach(top), self.harmonics) + self.past_cap
        return self._inverse(characteristic, np.arange(top + 1) <= last[..., None])[None]

    def gains_at(self, frequency: np.ndarray, perturbed: Offset | None = None) -> np.ndarray:
        """The gains at any frequencies of 0 or more, for a model whose shortest period is this filter's."""
        offset, step = perturbed or self.offset, 2 * math.pi / self.period / _STEPS_A_MULTIPLE
        if self.order is not None:
            return self.clipped(frequency, perturbed)
        reach = replace(self, period=self.period * _STEPS_A_MULTIPLE).reach(int(frequency.max() / step) + 1)
        within = frequency < (reach[..., None] + 1) * step
        within = within & (self.cap * np.abs(self.offset.characteristic(frequency)) >= 1)
        own = frequency <= (1 + 1e-9) * 2 * math.pi * self.harmonics / self.period
        return np.asarray(self._inverse(offset.characteristic(frequency), within | own))

    def clipped(self, frequency: np.ndarray, perturbed: Offset | None = None) -> np.ndarray:
        """The gains with none dropped. Those of the whole series are held at the cap."""
        offset = perturbed or self.offset
        if self.order is not None:
            return np.asarray(_series(offset, self.order, frequency).sum(axis=0))
        return np.asarray(self._inverse(offset.characteristic(frequency), np.array(True)))

    def _inverse(self, characteristic: Array, kept: Array) -> Array:
        xp = namespace(characteristic)
        kept = kept & (abs(characteristic) > np.finfo(characteristic.dtype).tiny ** 0.5)
        safe = xp.where(kept, characteristic, 1.0)
        gains = xp.where(kept, xp.minimum(1.0, self.cap * abs(safe)) / safe, 0.0)
        # As in Wiener's filter, a noisy wave then counts by the inverse of its variance.
        return gains if self.knee == math.inf else gains * _fade(self.knee * abs(safe)) / _fade(self.knee)

    def check_rhythm_survives(self) -> None:
        """No gain can bring back a wave that the offset has averaged to nothing."""
        try:
            left = np.abs(self.offset.characteristic(frequencies(self.period, self.harmonics)))
        except ValueError:
            if self.order is None:
                raise
            return  # this offset serves a finite order only
        if left[..., 1].max() < 1e-6 or not left.all(axis=-1).any():
            raise ValueError(
                f"{self.offset!r} is so spread out that it erases a rhythm of period {self.period:g}. Check that "
                "the offset and the period are in one unit."
            )


def _fade(size: Number) -> Number:
    """min(1, size²), with the corner rounded."""
    return size**2 / (1 + size**16) ** (1 / 8)


def _series(offset: Offset, order: int, frequency: Array) -> Array:
    terms = [weight * 1j**m * frequency**m for m, weight in enumerate(offset.kappa_series(order))]
    xp = namespace(offset, frequency)
    return xp.stack(xp.broadcast_arrays(*terms))


def frequencies(period: Number, top: int) -> Array:
    return 2 * math.pi * np.arange(top + 1) / period


def last_within(gain_size: Array, limit: float) -> Array:
    """The last multiple before the first whose gain passes the limit."""
    return namespace(gain_size).cumprod(gain_size <= limit, axis=-1).sum(axis=-1) - 1


def rounding_limit(dtype: DTypeLike) -> float:
    """The gain past which a finite order amplifies rounding error more than it corrects."""
    return float(jnp.finfo(dtype).eps) ** -0.4
