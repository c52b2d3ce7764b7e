"""Times as people write them, read as hours."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd
from dateutil import parser

_Hours = TypeVar("_Hours", float, np.ndarray)

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "missing", "nd", "n.d.", "<na>"]
    + [".", "-", "--", "–", "—", "?", "\\n", "#n/a", "#na", "#nv", "#num!", "#div/0!", "#value!", "#null!"]
)

_NUMBER = re.compile(r"(?:[zc]t[ _]?)?([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?) ?(?:h|hrs?|hours?)?")
_CLOCK = re.compile(r"(-)?(\d{1,3})(?:[:h]([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)? ?(?:([ap])\.? ?m\.?)?")
_HAS_TIME_OF_DAY = re.compile(r"\d:\d\d|\d ?[ap]\.?m\b", re.IGNORECASE)
_SPREADSHEET_EPOCH = dt.datetime(1899, 12, 31)
_HOUR = dt.timedelta(hours=1)


def tidy(text: str) -> str:
    """Text without the typography that spreadsheets and word processors add."""
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()


def to_hours(
    values: Iterable[object], what: str = "time", *, period: float = 24.0, labels: Sequence[object] | None = None
) -> np.ndarray:
    """Numbers as they are; clock times and dates in hours; NaN where missing.

    Dates count from midnight of the first day. A time zone is ignored, since an offset is
    relative to the local wall clock.
    """
    series = pd.Series(values if hasattr(values, "dtype") else list(values))
    if series.dtype.kind in "iuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    cells = series.tolist()
    readings, failures = [], []
    for day_first in (False, True):
        try:
            readings.append(_read_all(cells, day_first, what, period, labels))
        except ValueError as failure:
            failures.append(failure)
    if not readings:
        raise failures[0]
    apart = np.abs(wrap(readings[0] - readings[-1], period)) > 1e-6
    if apart.any():
        raise ValueError(
            f"The {what} {cells[int(apart.argmax())]!r} could be day first or month first, which matters "
            f"for a period of {period:g}. Write dates as YYYY-MM-DD."
        )
    return readings[0]


def wrap(values: _Hours, period: float) -> _Hours:
    """Move by whole periods into [-period / 2, period / 2)."""
    return (values + period / 2) % period - period / 2


def unwrap_clock_times(hours: np.ndarray) -> np.ndarray:
    """Unwrap about the circular mean, which is placed in [-12, 12) hours. NaN stays NaN."""
    angle = np.angle(np.nansum(np.exp(2j * np.pi * hours / 24)))
    centre = wrap(np.round(angle * 12 / np.pi, 9), 24)
    return centre + wrap(hours - centre, 24)


def _read_all(
    cells: list[object], day_first: bool, what: str, period: float, labels: Sequence[object] | None
) -> np.ndarray:
    read = []
    for position, cell in enumerate(cells):
        try:
            read.append(_read(cell, day_first))
        except (ValueError, OverflowError):
            where = f"of {labels[position]}" if labels is not None else f"at position {position}"
            raise ValueError(
                f"Cannot read the {what} {cell!r} {where}. Write decimal hours, HH:MM, 11:15 PM or "
                "YYYY-MM-DD HH:MM, or leave it empty."
            ) from None
    dates = [value for value in read if isinstance(value, dt.datetime)]
    if not dates:
        return np.array(read, dtype=float)
    undated = any(isinstance(value, float) and not np.isnan(value) for value in read)
    if undated and abs(wrap(24.0, period)) > 1e-9:
        raise ValueError(f"Only some {what} values have a date, which a period of {period:g} needs for all.")
    midnight = dt.datetime.combine(min(dates).date(), dt.time())
    return np.array([(v - midnight) / _HOUR if isinstance(v, dt.datetime) else v for v in read])


def _read(cell: object, day_first: bool) -> float | dt.datetime:
    if isinstance(cell, str):
        return _read_text(tidy(cell), day_first)
    if pd.isna(cell):
        return np.nan
    if isinstance(cell, Real) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, dt.datetime):
        return cell.replace(tzinfo=None)
    if isinstance(cell, dt.time):
        return (dt.datetime.combine(_SPREADSHEET_EPOCH, cell, None) - _SPREADSHEET_EPOCH) / _HOUR
    if isinstance(cell, dt.timedelta):
        return cell / _HOUR
    raise ValueError(cell)


def _read_text(text: str, day_first: bool) -> float | dt.datetime:
    lower = text.lower()
    if lower in MISSING:
        return np.nan
    if re.fullmatch(r"0\d[0-5]\d", lower):  # 0830 is half past eight, and never hour 830
        raise ValueError(text)
    if number := _NUMBER.fullmatch(lower):
        return float(number[1].replace(",", "."))
    if clock := _CLOCK.fullmatch(lower):
        minus, hour, minute, second, half = clock.groups()
        if half and (minus or int(hour) > 12):
            raise ValueError(text)
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        value = hours + int(minute or 0) / 60 + float((second or "0").replace(",", ".")) / 3600
        return -value if minus else value
    if not _HAS_TIME_OF_DAY.search(text):
        raise ValueError(text)
    return _read_date(text, day_first)


def _read_date(text: str, day_first: bool) -> dt.datetime:
    year_first = bool(re.match(r"\d{4}", text))
    date = parser.parse(text, default=_SPREADSHEET_EPOCH, dayfirst=day_first and not year_first, ignoretz=True)
    if date.year == _SPREADSHEET_EPOCH.year and "1899" not in text:
        raise ValueError(text)  # the parser made up the date, as it would for "8:00-9:00"
    # The parser swaps day and month where it must, but one file has one order.
    leading = re.match(r"(\d\d?)[./-]\d\d?[./-]\d", text)
    if leading and int(leading[1]) != (date.day if day_first else date.month):
        raise ValueError(text)
    return date
