"""Warnings about times that cannot tell periods apart."""

import math

import numpy as np

from jaxcs.periods.best import vertex
from jaxcs.support.messages import warn

_FEWEST_CYCLES = 1.5
_ALIKE = 0.75  # the correlation of two waves at the samples; one then explains over half as much as the other
_MOST_VALUES = 2**24


def advise_on_times(time: np.ndarray, periods: tuple[float, float], usual: float) -> None:
    span = max(np.ptp(time), math.sqrt(12) * time.std())  # even samples stand for half a step beyond each end
    if span < _FEWEST_CYCLES * periods[1]:
        warn(
            f"The study is too short to tell periods apart: it spans {np.ptp(time):.3g}, under {_FEWEST_CYCLES:g} "
            f"cycles of the longest period, {periods[1]:g}. A rhythm's shape or a drift then decides its period. If "
            "the times are times of day from several days, give their dates, or hours since the start."
        )
    if time.min() > 3 * span or time.max() < -3 * span:
        warn(
            f"Peak times count from time 0, which is far from the samples at {time.min():g} to {time.max():g}, so a "
            "small error in a period moves its peak far. Count the times from midnight of the first day."
        )
    if (step := _repeat(time, periods[0])) is not None:
        step = float(f"{step:.3g}")
        period, alias = _example(step, periods, usual)
        remedy = (
            f"Periods under {2 * step:g} need more frequent or uneven samples."
            if step < periods[1]
            else "Sample in the gaps; or, if people were seen on different dates, count each one's time from "
            "midnight of their own first day."
        )
        warn(
            f"The sampling repeats about every {step:,g}, which gives periods an alias: {period:.4g} looks like "
            f"{alias:.4g} at these times. {remedy}"
        )


def _repeat(time: np.ndarray, shortest: float) -> float | None:
    """The step of the strongest pattern in the times that gives a scanned wave an alias no faster than the fastest.

    Waves whose frequencies have the sum or difference ω correlate by |mean exp(iωt)|, the spectral window.
    """
    time, counts = np.unique(time - time.mean(), return_counts=True)
    top = 4 * math.pi / shortest * 0.98  # twice the step is its own alias, and has the status "singular"
    points = math.ceil(top * np.ptp(time) * 4) + 2
    frequencies = np.linspace(0, top, points)
    parts = np.array_split(frequencies, math.ceil(points * len(time) / _MOST_VALUES))
    window = np.concatenate([abs(np.exp(1j * np.outer(part, time)) @ counts) for part in parts]) / counts.sum()
    peaks = np.flatnonzero((window[1:-1] > window[:-2]) & (window[1:-1] >= window[2:]) & (window[1:-1] > _ALIKE)) + 1
    if not peaks.size:
        return None
    first = peaks[window[peaks] > window[peaks].max() - 0.01][:1]
    return 2 * math.pi / vertex(frequencies, window[None], first[None]).item()


def _example(step: float, periods: tuple[float, float], usual: float) -> tuple[float, float]:
    """The usual period, or else one from the short end, whose alias is neither a constant nor too fast to matter."""
    for period in np.array([usual, *np.linspace(*periods, 9)]):
        alias = 1 / max(abs(1 / period - 1 / step), 1e-300)
        if periods[0] <= alias < 20 * period and abs(alias / period - 1) > min(0.02, period / step / 2):
            break
    return period, alias
