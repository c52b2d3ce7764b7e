"""Arithmetic on a cycle."""

from typing import TypeVar

import numpy as np

_Hours = TypeVar("_Hours", float, np.ndarray)


def wrap(values: _Hours, period: float) -> _Hours:
    """Move by whole periods into [-period / 2, period / 2)."""
    return (values + period / 2) % period - period / 2


def unwrap_clock_times(hours: np.ndarray) -> np.ndarray:
    """Unwrap about the circular mean, which is placed in [-12, 12) hours. NaN stays NaN."""
    angle = np.angle(np.nansum(np.exp(2j * np.pi * hours / 24)))
    centre = wrap(np.round(angle * 12 / np.pi, 9), 24)
    return centre + wrap(hours - centre, 24)


def longest_gap(time: np.ndarray, period: float) -> tuple[float, float]:
    """Where the longest stretch of the cycle with none of these times starts, and its length, as shares of a period."""
    turns = np.sort(time % period / period)
    gaps = np.diff(turns, append=turns[0] + 1)
    return turns[gaps.argmax()], gaps.max()


def divides_a_day(period: float) -> bool:
    return bool(abs(wrap(24.0, period)) < 1e-9)


def strictest(periods: tuple[float, ...]) -> float:
    """The period by which to read times: the first for which their day matters, if any."""
    return next((period for period in periods if not divides_a_day(period)), periods[0])
