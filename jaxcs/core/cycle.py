"""The correction as a linear filter on a periodic function.

Theorem 1 multiplies exp(iωx) by a *gain*: κ(iω) = 1 / E exp(iωξ) for the whole series, or
Σ c_m (iω)^m when it is cut short. For a periodic loss, any order is therefore a weighted sum of
the loss at evenly spaced points of the cycle. Gains are listed for 0, 1, 2, ... cycles a period.
"""

import math
from typing import Any

import numpy as np

from jaxcs.offsets import Empirical, Offset
from jaxcs.offsets.base import namespace
from jaxcs.offsets.power_series import Series
from jaxcs.support.limits import number_between

DEFAULT_MAX_GAIN = 20.0


def frequencies(period: Any, top: int) -> Any:
    return 2 * math.pi * np.arange(top + 1) / period


def term_gains(series: Series, frequency: Any) -> Any:
    """c_m (iω)^m, terms × frequencies."""
    xp = namespace(series, frequency)
    return xp.stack([weight * 1j**m * frequency**m for m, weight in enumerate(series)])


def gain_limit(offset: Offset, max_gain: float | None) -> float:
    """The user's cap, or the default one: 20, and less for an Empirical of few people.

    The mean of exp(iωξ) over n people has a standard error near 1 / √n, so a value under half of
    that, which is a gain over 2√n, is noise.
    """
    if max_gain is not None:
        return number_between("max_gain", max_gain, 1)
    return min(DEFAULT_MAX_GAIN, 2 * math.sqrt(offset.people) if isinstance(offset, Empirical) else math.inf)


def last_within(gain_size: Any, limit: float) -> Any:
    """The last multiple before the first whose gain passes the limit."""
    return namespace(gain_size).cumprod(gain_size <= limit).sum() - 1


def series_reach(characteristic: Any, limit: float) -> Any:
    """The last multiple that the whole series corrects in full."""
    return last_within(1 / namespace(characteristic).maximum(abs(characteristic), 0.5 / limit), limit)


def check_rhythm_survives(offset: Offset, period: float, harmonics: int) -> None:
    """No gain can bring back a wave that the offset has averaged to nothing."""
    left = abs(offset.characteristic(frequencies(period, harmonics)))
    if left[1] < 1e-6 or not left.all():
        raise ValueError(
            f"{offset!r} is so spread out that it erases a rhythm of period {period:g}. Check that the offset "
            "and the period are in one unit."
        )


def whole_series_gains(characteristic: Any, limit: float, last: Any) -> Any:
    """1 / E exp(iωξ), no larger than the limit, and zero beyond the last multiple."""
    xp = namespace(characteristic, last)
    kept = (np.arange(len(characteristic)) <= last) & (characteristic != 0)
    safe = xp.where(kept, characteristic, 1.0)
    return xp.where(kept, xp.minimum(1.0, limit * abs(safe)) / safe, 0.0)


def rounding_limit(dtype: Any) -> float:
    """The gain past which a finite order amplifies rounding error more than it corrects."""
    return float(np.finfo(dtype).eps) ** -0.4


def cycle_weights(waves: Any, angles: np.ndarray) -> Any:
    """Weights on a function's values at evenly spaced angles that give its filtered value at an angle x.

    ``waves[..., k]`` is gain_k exp(ikx), for k = 0..(points - 1) / 2.
    """
    multiples = np.arange(waves.shape[-1])
    both_signs = np.where(multiples == 0, 1.0, 2.0)[:, None]
    return (waves @ (both_signs * np.exp(-1j * np.outer(multiples, angles)))).real / len(angles)


def even_angles(points: int, shift: float = 0.0) -> np.ndarray:
    return 2 * np.pi * (np.arange(points) + shift) / points


def harmonic_basis(angles: Any, harmonics: int) -> np.ndarray:
    """sin(a), cos(a), sin(2a), ... along a new last axis."""
    multiples = np.multiply.outer(angles, np.arange(1, harmonics + 1))
    return np.stack([np.sin(multiples), np.cos(multiples)], axis=-1).reshape(*np.shape(angles), 2 * harmonics)
