"""One time, in any of the ways that people write it."""

import datetime as dt
import functools
import re
from contextlib import suppress
from decimal import Decimal
from enum import Enum, auto
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from jaxcs.support.cells import MISSING, tidy

HOUR = dt.timedelta(hours=1)
UNITS = {"hours": 1.0, "minutes": 1 / 60, "seconds": 1 / 3600, "days": 24.0, "weeks": 168.0}  # in hours
SPREADSHEET_EPOCH = dt.datetime(1899, 12, 31)

_UNIT_WORDS = {
    "hours": "h|hrs?|hours?",
    "minutes": "mins?|minutes?",
    "seconds": "s|secs?|seconds?",
    "days": "d|days?",
    "weeks": "wks?|weeks?",
}
_DECIMAL = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)"
# 12d and 3s are more likely samples than times, so a unit of one letter needs a space, unless it is h.
_NUMBER = re.compile(rf"(?:([zc]t|time|hour|hr|t|x)[ _]?)?({_DECIMAL}(?:e[+-]?\d+)?)(?: ([a-z]+)|(h|[a-z]{{2,}}))?")
_CLOCK = re.compile(r"(?:[zc]?t[ _]?)?(-)?(\d{1,3})(?:[:h]([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)? ?(?:([ap])\.? ?m\.?)?")
_PARTS = re.compile(  # 8 h 30 min, or lubridate's 1d 8H 30M 0S
    r"(?:(\d+) ?d(?:ays?)?[ ,]*)?(?:(\d+) ?(?:h|hrs?|hours?)[ ,]*)?"
    r"(?:(\d+) ?m(?:ins?|inutes?)?[ ,]*)?(?:(\d+) ?s(?:ecs?)?)?"
)
_KEYED = re.compile(r"([a-z][a-z ()_/-]*)[:=] *(.*)")
_STUDY_DAY = re.compile(r"(?:day[ _]?|d)(-?\d{1,4})(?:[ _,;]+(.+))?")
_DAYS_AND_CLOCK = re.compile(r"(-?\d+) days?,? \+?(\d\d?:.+)")
_TIME_OF_DAY = re.compile(r"\d:\d\d|\d ?[ap]\.?m\b", re.IGNORECASE)
_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(\d\d){1,2}"
    r"|\d\d?\.?[ -][a-z]{3,9}[ -](\d\d){1,2}|[a-z]{3,9} \d\d?, \d{4}"
)


class Kind(Enum):
    MISSING = auto()
    NUMBER = auto()  # in a unit that it does not state
    DURATION = auto()
    CLOCK = auto()
    DAY = auto()  # a date or a day of the study, with no time of day
    STAMP = auto()


class Moment(NamedTuple):
    kind: Kind
    value: float | dt.datetime = np.nan  # a duration or clock time in hours
    unit: str = "hours"  # as it was written
    label: str = ""  # the zt of ZT4
    digits: str = ""  # a number as it was written
    from_utc: dt.timedelta | None = None  # of the wall clock, for a time that has a zone


def unit_in(name: str) -> str | None:
    """The unit that ends a column's name, as in ``time (min)``."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if not words or re.search(r"(?i)of.?day|time.?s$", name) or (len(words) == len(words[-1]) == 1):
        return None
    return unit_called(words[0] if words[1:2] in (["after"], ["post"], ["since"]) else words[-1])


def unit_called(word: str) -> str | None:
    return next((unit for unit, words in _UNIT_WORDS.items() if re.fullmatch(words, word)), None)


def refuse_quantity(values: object, name: str) -> None:
    """NumPy would strip the unit from a quantity of pint or astropy."""
    if type(values).__name__ == "Quantity":
        raise ValueError(f"{name} has a unit that cannot be read. Give plain numbers, or Timedeltas.")


def is_duration(values: object) -> bool:
    """Whether a value, or one in a list or an array, is a Timedelta."""
    if (kind := getattr(getattr(values, "dtype", None), "kind", "O")) != "O":
        return kind == "m"
    if isinstance(values, list | tuple | np.ndarray | pd.Series) or type(values).__name__ == "Series":
        return any(isinstance(value, dt.timedelta | np.timedelta64) for value in np.ravel(np.array(values, object)))
    return isinstance(values, dt.timedelta)


def as_floats(values: object) -> np.ndarray:
    """A copy, with Timedeltas in hours and NaN for what is masked. NumPy alone would count ticks, and drop the mask."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data))
    if is_duration(values):
        cells = np.asarray(values)
        return np.reshape([moment_of(cell).value for cell in cells.ravel()], cells.shape).astype(float)
    if np.asarray(values).dtype.kind == "M":
        raise ValueError("Dates cannot stand where numbers belong. Give hours, or Timedeltas since a midnight.")
    return np.array(values, dtype=float)


def moment_of(cell: object, day_first: bool = False, zone: dt.tzinfo | None = None) -> Moment:
    """Raises ValueError for what is no time. One that has a zone goes on the wall clock of ``zone``, or its own."""
    if isinstance(cell, float):
        return Moment(Kind.NUMBER if cell == cell else Kind.MISSING, cell)
    if isinstance(cell, str):
        return _from_text(tidy(cell), day_first, zone)
    if cell is np.ma.masked or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return Moment(Kind.MISSING)
    if isinstance(cell, dt.timedelta | np.timedelta64):
        return Moment(Kind.DURATION, pd.Timedelta(cell) / HOUR)
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return Moment(Kind.NUMBER, float(cell))
    if isinstance(cell, dt.datetime | np.datetime64):
        return _stamp(pd.Timestamp(cell) if isinstance(cell, np.datetime64) else cell, zone)
    if isinstance(cell, dt.date):
        return Moment(Kind.DAY, dt.datetime.combine(cell, dt.time()))
    if isinstance(cell, dt.time):
        return Moment(Kind.CLOCK, (dt.datetime.combine(SPREADSHEET_EPOCH, cell, None) - SPREADSHEET_EPOCH) / HOUR)
    raise ValueError(cell)


def spelled(text: str) -> Moment | None:
    """The time that some text holds, with day and month in either order, or None."""
    for day_first in (False, True):
        with suppress(ValueError, ArithmeticError):
            moment = moment_of(text, day_first)
            return None if moment.kind is Kind.MISSING else moment
    return None


def _stamp(when: dt.datetime, zone: dt.tzinfo | None) -> Moment:
    when = when.astimezone(zone) if zone and when.tzinfo else when
    return Moment(Kind.STAMP, when.replace(tzinfo=None), from_utc=when.utcoffset())


def _from_text(text: str, day_first: bool, zone: dt.tzinfo | None) -> Moment:
    lower = text.lower()
    if lower in MISSING:
        return Moment(Kind.MISSING)
    if len(text) > 80:
        raise ValueError(text)
    if (number := _NUMBER.fullmatch(lower)) and (word := number[3] or number[4]) not in ("am", "pm"):
        value = float(digits := number[2].replace(",", "."))
        if not (unit := unit_called(word or "h")) or np.isinf(value):
            raise ValueError(text)
        return Moment(Kind.DURATION if word else Kind.NUMBER, value * UNITS[unit], unit, number[1] or "", digits)
    if clock := _CLOCK.fullmatch(lower):
        return _clock(*clock.groups())
    if (parts := _PARTS.fullmatch(lower)) and sum(map(bool, parts.groups())) > 1:
        return Moment(Kind.DURATION, float(np.dot(np.array(parts.groups("0"), float), [24, 1, 1 / 60, 1 / 3600])))
    if (keyed := _KEYED.fullmatch(lower)) and re.search(r"time|hour|\b[zc]t\b", keyed[1]):  # as GEO writes it
        moment, unit = _from_text(text[keyed.start(2) :], day_first, zone), unit_in(keyed[1])
        return _from_text(f"{moment.digits} {unit}", day_first, zone) if unit and moment.kind is Kind.NUMBER else moment
    if day := _STUDY_DAY.fullmatch(lower):
        midnight = SPREADSHEET_EPOCH + dt.timedelta(int(day[1]))
        return Moment(Kind.STAMP, midnight + _time_of_day(day[2]) * HOUR) if day[2] else Moment(Kind.DAY, midnight)
    if elapsed := _DAYS_AND_CLOCK.fullmatch(lower):  # as pandas writes a Timedelta
        return Moment(Kind.DURATION, 24 * int(elapsed[1]) + _time_of_day(elapsed[2]))
    if _DATE.fullmatch(lower):
        return Moment(Kind.DAY, _date(text, day_first, None))
    if end_of_day := re.fullmatch(r"(.+[ T])24(:00(?::00(?:\.0+)?)?(?!:).*)", text):
        return _stamp(_date("00".join(end_of_day.groups()), day_first, zone) + 24 * HOUR, zone)
    if _TIME_OF_DAY.search(text):
        return _stamp(_date(text, day_first, zone), zone)
    raise ValueError(text)


def _clock(minus: str | None, hour: str, minute: str | None, second: str | None, half: str | None) -> Moment:
    if half and (minus or int(hour) > 12):
        raise ValueError(hour)
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    value = hours + int(minute or 0) / 60 + float((second or "0").replace(",", ".")) / 3600
    return Moment(Kind.CLOCK, -value if minus else value)


def _time_of_day(text: str) -> float:
    moment = _from_text(text, False, None)
    if isinstance(moment.value, dt.datetime) or not 0 <= moment.value <= 24:
        raise ValueError(text)
    return moment.value


def _date(text: str, day_first: bool, zone: dt.tzinfo | None) -> dt.datetime:
    if year_first := bool(re.match(r"\d{4}", text)):
        with suppress(ValueError):
            return dt.datetime.fromisoformat(text)  # a hundred times quicker than the parser
    date = parser.parse(
        re.sub(r"(?:GMT|UTC)(?=[+-])", "", text),  # the parser would reverse the sign
        default=SPREADSHEET_EPOCH,
        dayfirst=day_first and not year_first,
        ignoretz=zone is None,
        tzinfos=functools.partial(_fixed_zone, zone),
    )
    if date.year == SPREADSHEET_EPOCH.year and "1899" not in text:
        raise ValueError(text)  # the parser made up the date, as it would for "8:00-9:00"
    # The parser swaps day and month where it must, but one file has one order.
    leading = re.match(r"(\d\d?)[./-]\d\d?[./-]\d", text)
    if leading and int(leading[1]) != (date.day if day_first else date.month):
        raise ValueError(text)
    return date


def _fixed_zone(own: dt.tzinfo | None, name: str | None, seconds: int | None) -> dt.tzinfo | None:
    own_names = [own.tzname(dt.datetime(2024, month, 1)) for month in (1, 7)] if own else []
    if name and seconds is None and name not in own_names:
        raise ValueError(name)  # CST is one of three zones
    return None if seconds is None else dt.timezone(dt.timedelta(seconds=seconds))
