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


def divides_a_day(period: float) -> bool:
    return bool(abs(wrap(24.0, period)) < 1e-9)


def strictest(periods: tuple[float, ...]) -> float:
    """The period by which to read times: the first for which their day matters, if any."""
    return next((period for period in periods if not divides_a_day(period)), periods[0])
