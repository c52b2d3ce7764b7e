"""The one reader of times: for headers, sheets, long tables, offset files and Python arguments."""

import datetime as dt
import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.support import plausibility
from jaxcs.support.clock import divides_a_day, unwrap_clock_times, wrap
from jaxcs.support.messages import warn
from jaxcs.support.moments import HOUR, SPREADSHEET_EPOCH, UNITS, Kind, Moment, moment_of, refuse_quantity, unit_in
from jaxcs.support.plausibility import Written
from jaxcs.support.timing import Source, Timing

# The key, in the attrs of a Series, of the period for which its times were checked.
CHECKED_FOR = "jaxcs_checked_for_period"
# That of a message, if they are right only up to whole days.
DAYS_LOST = "jaxcs_days_lost"
TREND, SCAN = "a trend", "a scan of periods"


def recorded_times(values: Iterable[object], timing: Timing, source: Source, days: pd.Series | None = None) -> Written:
    """Samples' times in the unit of the period, NaN where missing. ``days`` holds their dates, if those stand apart.

    Bare numbers stay as they are unless their unit is known, and all else becomes hours. Dates count from midnight of
    the first day, on the wall clock, since that is what an offset is relative to.
    """
    written = _written(values, timing, source, days)
    named = None if timing.unit else unit_in(source.column)
    if named and written.has(Kind.NUMBER) and plausibility.period_is_in_hours(written, named, timing.period):
        written = _written(written.cells, timing := replace(timing, unit=named), source, days)
    plausibility.check_recorded(written, timing)
    if timing.days_for == SCAN and len({one.from_utc for one in written.moments} - {None}) > 1:
        warn(
            f"The times{source.place} are read on the wall clock, which changes against UTC, as with summer time. That "
            "bends a free-running period. For elapsed time, put them in one fixed zone, as with --time-zone UTC."
        )
    return written


def known_offsets(values: Iterable[object], timing: Timing, source: Source) -> np.ndarray:
    """Each sample's own offset, in the unit of the period."""
    written = _in_unit_of_column(values, timing, source)
    plausibility.check_known_offsets(written, timing.period)
    if written.has(Kind.STAMP):
        return wrap(written.hours, 24)
    hours, present = written.hours, written.hours[np.isfinite(written.hours)]
    day_matters = timing.days_for == SCAN or not divides_a_day(timing.period)
    if not len(present) or present.min() < 0 or present.max() > 24 or not day_matters:
        return hours
    # 23:50 is not a day later than 00:10.
    if written.has(Kind.CLOCK):
        return unwrap_clock_times(hours)
    if np.ptp(present) > 12 > np.ptp(unwrap_clock_times(present)):
        warn(
            f"The {source.what}{source.place} has values on both sides of midnight, and is taken as written. At "
            "this period 23.5 is not -0.5. Give signed hours, or clock times such as 23:30."
        )
    return hours


def durations(values: Iterable[object], timing: Timing, source: Source) -> np.ndarray:
    """Lengths of time, such as the SDs of offsets, in the unit of the period."""
    if (written := _in_unit_of_column(values, timing, source)).has(Kind.DAY, Kind.STAMP):
        raise ValueError(f"{written.example()} is a date, and no length of time.")
    if written.has(Kind.DURATION, Kind.CLOCK):
        plausibility.check_offset_unit(f"The {source.what}{source.place}", timing.period)
    return written.hours


def _in_unit_of_column(values: Iterable[object], timing: Timing, source: Source) -> Written:
    named = unit_in(source.column)
    unit = None if plausibility.unit_of_period(timing.period) == named else named
    return _written(values, replace(timing, unit=unit if timing.unit or 20 <= timing.period <= 28 else None), source)


def clock_times(values: Iterable[object], source: Source, zone: str | None = None) -> np.ndarray:
    """Times of day, such as those of melatonin onset, in hours."""
    written = _written(values, Timing(unit=unit_in(source.column), zone=zone), source)
    plausibility.check_clock_times(written)
    return written.hours


def to_hours(values: Iterable[object], period: float) -> np.ndarray:
    """Times that need not look like a study's, such as those at which to draw a curve."""
    if isinstance(values, pd.Series) and values.dtype == float:
        return values.to_numpy(copy=True)  # as read_study gives them
    return _written(values, Timing(period), Source()).hours


def _written(values: Any, timing: Timing, source: Source, days: pd.Series | None = None) -> Written:
    if isinstance(values, np.ma.MaskedArray):
        values = list(values)
    refuse_quantity(values, f"The {source.what}")
    series = pd.Series(values if hasattr(values, "dtype") else np.fromiter(values, object))
    if series.dtype.kind in "iuf":
        series = pd.Series(series.to_numpy(dtype=float, na_value=np.nan))
    cells, readings, failures = series.tolist(), list[Written](), list[ValueError]()
    for day_first in (False, True):
        try:
            moments = _moments(cells, day_first, timing, source)
            # Times that run past a day count the days already.
            if days is not None and not any(isinstance(one.value, dt.datetime) or one.value > 24 for one in moments):
                moments = _dated(moments, _days(days, day_first, source), days.name, source)
            readings.append(Written(cells, moments, _hours(moments, timing, source), source))
        except ValueError as failure:
            failures.append(failure)
        if readings and not readings[0].has(Kind.DAY, Kind.STAMP):
            break
    if not readings:
        raise failures[0]
    gaps = np.nan_to_num(readings[0].hours - readings[-1].hours)
    if not (apart := np.abs(gaps) > 1e-6).any():
        return readings[0]
    shown = (cells if days is None else days.tolist())[int(apart.argmax())]
    doubt = f"The {source.what} {shown!r}{source.place} could be day first or month first"
    if timing.days_for or (np.abs(wrap(gaps, timing.period)) > 1e-6).any():
        raise ValueError(f"{doubt}, which matters for {timing.purpose}. Write dates as YYYY-MM-DD.")
    return readings[0]._replace(days_lost=f"{doubt}, and here the day matters. Write dates as YYYY-MM-DD.")


def _moments(cells: list[object], day_first: bool, timing: Timing, source: Source) -> list[Moment]:
    zone, moments, seen = timing.tzinfo(), [], dict[str, Moment]()
    for position, cell in enumerate(cells):
        try:
            if not isinstance(cell, str) or not (moment := seen.get(cell)):
                moment = _in_unit(moment_of(cell, day_first, zone), timing.unit, zone)
        except (ValueError, ArithmeticError, OSError):
            form = "decimal hours, HH:MM, 11:15 PM or YYYY-MM-DD HH:MM"
            raise ValueError(
                f"Cannot read the {source.what} {cell!r} {source.locate(position)}"
                f"{f' as {timing.unit}' if timing.unit else ''}. Write {form}, or leave it empty."
            ) from None
        if isinstance(cell, str):
            seen[cell] = moment
        moments.append(moment)
    return moments


def _in_unit(moment: Moment, unit: str | None, zone: dt.tzinfo | None) -> Moment:
    military = unit == "hhmm" and moment.kind is Kind.DURATION and moment.unit == "hours" and moment.digits  # 0800h
    if unit is None or not (moment.kind is Kind.NUMBER or military):
        return moment
    assert isinstance(number := moment.value, float)
    if unit in UNITS:
        return moment._replace(kind=Kind.DURATION, value=number * UNITS[unit], unit=unit)
    if unit in ("hhmm", "hhmmss"):
        number, seconds = divmod(number, 100) if unit == "hhmmss" else (number, 0)
        if number % 1 or not 0 <= number <= 2400 or number % 100 > 59 or seconds >= 60:
            raise ValueError(number)
        return Moment(Kind.CLOCK, number // 100 + number % 100 / 60 + seconds / 3600)
    # Stamps of this age in seconds, milliseconds and so on differ by factors of a thousand.
    while number > 1e11:
        number /= 1000
    if number < 1e7:
        raise ValueError(number)
    return moment_of(dt.datetime.fromtimestamp(number, zone or dt.UTC))


def _days(days: pd.Series, day_first: bool, source: Source) -> list[Moment]:
    """Dates, or the numbers of a study's days."""
    moments = _moments(days.tolist(), day_first, Timing(), replace(source, what=str(days.name)))
    for at, (kind, number, *_) in enumerate(moments):
        if kind is Kind.NUMBER and isinstance(number, float) and number % 1 == 0 and abs(number) < 1e5:
            moments[at] = Moment(Kind.DAY, SPREADSHEET_EPOCH + dt.timedelta(number))
        elif kind is Kind.NUMBER and isinstance(number, float) and 19000101 <= number <= 21001231:
            moments[at] = Moment(Kind.DAY, dt.datetime.strptime(f"{number:.0f}", "%Y%m%d"))
    return moments


def _dated(moments: list[Moment], days: list[Moment], column: object, source: Source) -> list[Moment]:
    joined = []
    for at, (moment, day) in enumerate(zip(moments, days, strict=True)):
        if moment.kind is Kind.MISSING:
            joined.append(moment)
        elif isinstance(day.value, dt.datetime) and isinstance(moment.value, float):
            joined.append(Moment(Kind.STAMP, dt.datetime.combine(day.value, dt.time()) + moment.value * HOUR))
        else:
            where = f"position {at}" if source.labels is None else source.labels[at]
            raise ValueError(f"The column {column!r}{source.place} has no date for {where}. Add it.")
    return joined


def _hours(moments: list[Moment], timing: Timing, source: Source) -> np.ndarray:
    dates = [one.value for one in moments if isinstance(one.value, dt.datetime)]
    if not dates:
        return np.array([one.value for one in moments], dtype=float)
    kinds = {one.kind for one in moments} - {Kind.MISSING}
    if kinds == {Kind.DAY, Kind.STAMP} and _lacks_midnight(moments):
        moments[:] = [one._replace(kind=Kind.STAMP) if one.kind is Kind.DAY else one for one in moments]
        kinds = {Kind.STAMP}
    if Kind.DAY in kinds and len(kinds) > 1:
        at = next(at for at, one in enumerate(moments) if one.kind is Kind.DAY)
        raise ValueError(f"The {source.what} {source.locate(at)} is a date alone. Add its time, 00:00 for midnight.")
    if len(kinds) > 1 and timing.needs_days:
        raise ValueError(f"Only some {source.what} values{source.place} have a date, which {timing.purpose} needs.")
    midnight = dt.datetime.combine(min(dates).date(), dt.time())
    return np.array([(v - midnight) / HOUR if isinstance(v, dt.datetime) else v for _, v, *_ in moments])


def _lacks_midnight(moments: list[Moment]) -> bool:
    """R and spreadsheets write midnight as a date alone. So it is one if the others' schedule has a place for it."""
    dated = [(one.value, one.kind is Kind.STAMP) for one in moments if isinstance(one.value, dt.datetime)]
    stamps, days = ([when for when, timed in dated if timed is wanted] for wanted in (True, False))
    steps = np.diff([0, *sorted({60 * one.hour + one.minute for one in stamps}), 24 * 60])
    nearest, usual, uneven = min(steps[0], steps[-1]), np.median(steps), len(set(steps[1:-1])) > 1
    on_schedule = nearest == usual or (0 < nearest < usual and uneven and not (steps % 15).any())
    has_room = max(Counter(days).values()) <= max(Counter(stamps).values())
    without, among = (sum(a > b for a, b in itertools.pairwise(one)) for one in (stamps, [when for when, _ in dated]))
    keeps_order = among == without or 4 * without > len(stamps)  # shuffled rows have none to keep
    return bool(on_schedule and has_room and keeps_order)
