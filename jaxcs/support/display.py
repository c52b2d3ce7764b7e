"""How times, estimates and names are shown, in pictures and in the report."""

import math
from collections.abc import Iterable
from typing import Any

# Okabe and Ito's, which colour-blind readers can tell apart. Their yellow is too pale for a line, and is made darker.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#a39b00")
# Of a period. For 24 h they are 15 and 30 minutes, and 1, 2, 3, 6 and 12 h.
_STEPS = (1 / 96, 1 / 48, 1 / 24, 1 / 12, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 7, 14)


def time_step(span: float, period: float, most: int = 7) -> float | None:
    """The shortest round step that suits the period, and cuts the span in at most so many parts; if there is one."""
    steps = (period * share for share in _STEPS if most / 3 <= span / (period * share) <= most * (1 + 1e-9))
    return next((step for step in steps if math.isclose(step, float(f"{step:.2g}"))), None)


def time_unit(period: float) -> str:
    """What follows a time. A period far from 24 may be in any unit, and so gets none."""
    return " h" if 20 <= period <= 28 else ""


def time_label(words: str, period: float) -> str:
    return f"{words} (h)" if time_unit(period) else words


def is_clear(low: Any, high: Any, period: float) -> Any:
    """Whether the interval of a peak or a shift says anything. An unclear one is a whole period wide."""
    return high - low < period * (1 - 1e-9)


def joined(names: Iterable[object]) -> str:
    """As "a, b and c"."""
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def with_interval(value: float, low: float, high: float, unit: str = "") -> str:
    """As "6.1 h (5.4 to 6.8)". Half of the interval keeps two digits if it starts with 1 or 2, and otherwise one.

    ``decimalsFor`` in the report's numbers.js has the same rule.
    """
    if not math.isfinite(value):
        return "unknown"
    if not 1e-9 * abs(value) < (margin := (high - low) / 2) < math.inf:
        return f"{value:.3g}{unit}"
    decimals = -math.floor(math.log10(margin / 3))
    shown = [_rounded(number, decimals) for number in (value, low, high)]
    return "{0}{3} ({1} to {2})".format(*shown, unit).replace("-", "−")


def _rounded(number: float, decimals: int) -> str:
    number = round(number, decimals) + 0.0
    if not number or -4 <= (power := math.floor(math.log10(abs(number)))) < 6:
        return f"{number:.{max(decimals, 0) * (bool(number) or decimals < 5)}f}"
    return f"{number / 10**power:.{max(power + decimals, 0)}f}e{power}"
