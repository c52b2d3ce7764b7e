"""Stated limits, and the checks on plain options."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import cast

MAX_HARMONICS = 12
MAX_PERIODS = 6
MAX_ORDER = 30
# Compiling nested jax.grad takes about three times longer with each order.
MAX_NESTED_ORDER = 5
MAX_UNPACKED_BYTES = 2 * 2**30
# Even sparse counts pack less tightly, so a file past this is refused before it fills the memory.
MAX_PACKING_RATIO = 300
ALWAYS_UNPACKED_BYTES = 64 * 2**20
# The command line lists these without importing the readers.
LAYOUTS = ("wide", "transposed", "long")
TIME_UNITS = ("hours", "minutes", "seconds", "days", "weeks", "hhmm", "hhmmss", "unix")


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def number_between(name: str, value: object, low: float, high: float = math.inf) -> float:
    if getattr(getattr(value, "dtype", None), "kind", "") == "m":
        value = str(value)  # a count of ticks is no number
    value = value.item() if hasattr(value, "item") and getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        bounds = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)


def fitted_periods(period: object) -> tuple[float, ...]:
    """One period, or several that are fitted together."""
    several = isinstance(period, Iterable) and not isinstance(period, str) and getattr(period, "ndim", 1) > 0
    periods = tuple(
        number_between("period", one, 0) for one in (cast(Iterable[object], period) if several else [period])
    )
    if not 1 <= len(periods) <= MAX_PERIODS or len(set(periods)) < len(periods):
        raise ValueError(f"period must be a number, or up to {MAX_PERIODS} different ones, not {period!r}.")
    return periods


def checked_periods(periods: object) -> tuple[float, float]:
    ends = list(periods) if isinstance(periods, Iterable) and not isinstance(periods, str) else []
    if len(ends) != 2:
        raise ValueError(f"periods must be the shortest and the longest to try, such as (20, 28), not {periods!r}.")
    shortest = number_between("The shortest period", ends[0], 0)
    return shortest, number_between("The longest period", ends[1], shortest)


def checked_order(order: object) -> int:
    if isinstance(order, Integral) and int(order) > MAX_ORDER:
        raise ValueError(
            f"order {order} is too high: the limit is {MAX_ORDER}. Use the whole series (order=None) instead."
        )
    return whole_number("order", order, 0, MAX_ORDER)
