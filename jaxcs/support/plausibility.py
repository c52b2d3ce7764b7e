"""Whether times, as they were read, can be what their writer meant."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxcs.support.messages import warn
from jaxcs.support.moments import UNITS, Kind, Moment
from jaxcs.support.timing import Source, Timing

_SERIAL_DATES = (32_874, 73_051), (726_834, 767_011)  # 1990 to 2100, in spreadsheets and in MATLAB
_IF_HOURS = "If they are hours, say --time-unit hours, or in Python give Timedeltas."


class Written(NamedTuple):
    cells: list[object]
    moments: list[Moment]
    hours: np.ndarray
    source: Source
    days_lost: str = ""  # why the hours may be off by whole days

    def has(self, *kinds: Kind) -> bool:
        return any(moment.kind in kinds for moment in self.moments)

    def distinct(self, *kinds: Kind) -> np.ndarray:
        values = self.hours[[moment.kind in kinds for moment in self.moments]]
        return np.unique(values[np.isfinite(values)])

    def example(self, at: int | None = None) -> str:
        """A cell in a message: by default the latest."""
        cell = self.cells[int(np.nanargmax(self.hours)) if at is None else at]
        shown = f"{cell:.12g}" if isinstance(cell, float) else repr(str(cell))
        return f"The {self.source.what} {shown}{self.source.place}"


def unit_of_period(period: float) -> str | None:
    """The unit in which a period is 6 to 30 hours long, if that is not the hour."""
    if math.isclose(period, 2 * math.pi, rel_tol=1e-3):
        return "radians"
    return next((unit for unit in ("minutes", "seconds", "days") if 6 <= period * UNITS[unit] <= 30), None)


def period_is_in_hours(written: Written, unit: str, period: float) -> bool:
    """Or else in this unit, which the name of the times' column gives. A period must span samples, and be spanned."""
    if unit == "hours" or period == 24 or len(numbers := written.distinct(Kind.NUMBER)) < 2:
        return unit == "hours" or period == 24
    step, span = np.median(np.diff(numbers)), np.ptp(numbers)
    as_own, as_hours = (2 * step < length <= 2 * span for length in (period, period / UNITS[unit]))
    if as_own != as_hours or unit_of_period(period) == unit:
        return bool(as_hours and not as_own)
    in_hours = UNITS[unit] < 1 and 20 <= period <= 28
    warn(
        f"The times{written.source.place} are in {unit}, and the period of {period:g} was taken to be in "
        f"{'hours' if in_hours else unit}. To be sure, give the period in hours, and say --time-unit {unit}."
    )
    return in_hours


def check_offset_unit(what: str, period: float) -> None:
    """For an offset that is in hours."""
    if unit := unit_of_period(period):
        raise ValueError(
            f"{what} is in hours, but a period of {period:g} seems to be in {unit}. Give the times and the period in "
            f"hours, for which --time-unit may serve; or give the offset as plain numbers in {unit}."
        )


def check_recorded(written: Written, timing: Timing) -> None:
    period = timing.period
    if not np.isfinite(written.hours).any():
        return
    _check_signs(written)
    _check_period(written, period)
    if timing.unit is not None:
        return
    _check_replicates(written)
    _check_numbering(written, period)
    _check_run_together(written, period)
    if 2 <= period <= 200:  # any other period may be in the numbers' own unit
        _check_hours(written, period)
    clock = written.distinct(Kind.CLOCK)
    if len(clock) and clock.max() <= 24 and timing.needs_days:
        warn(
            f"{written.example()} has no date, which matters for {timing.purpose}. All samples were "
            "taken to be from one day. If they are not, give each its YYYY-MM-DD or number in a column date or day."
        )


def check_known_offsets(written: Written, period: float) -> None:
    if written.has(Kind.DURATION, Kind.CLOCK, Kind.STAMP):
        check_offset_unit(f"The {written.source.what}{written.source.place}", period)
    if written.has(Kind.DAY):
        raise ValueError(f"{written.example()} is a date, and no offset.")
    numbers = written.distinct(Kind.NUMBER)
    if period == 24 and len(numbers) > 2 and _are_fractions(numbers) and not ((numbers > 0.2) & (numbers < 0.7)).any():
        _refuse_fractions(written, "If they are hours, write 0.9 h, or in Python give Timedeltas.")
    if period == 24 and (np.abs(numbers) > 48).any():
        warn(f"{written.example()} was taken as hours, though it is over two days. Minutes are written 75 min.")


def _are_fractions(numbers: np.ndarray) -> bool:
    return bool(len(numbers) > 1 and numbers[0] >= 0 and 0.75 < numbers[-1] <= 1.25)


def _refuse_fractions(written: Written, otherwise: str) -> None:
    raise ValueError(
        f"{written.example()} looks like a spreadsheet's fraction of a day, as all the others do. Multiply them by 24. "
        + otherwise
    )


def check_clock_times(written: Written) -> None:
    numbers = written.distinct(Kind.NUMBER)
    if written.has(Kind.DAY) or (np.abs(numbers) > 48).any() or _padded(written) is not None:
        raise ValueError(f"{written.example(_padded(written))} is no clock time. Write decimal hours or HH:MM.")
    # A few people may all have their onset between midnight and one, but evenings are the rule.
    if _are_fractions(numbers) and not written.has(Kind.CLOCK) and (len(numbers) > 4 or np.median(numbers) > 0.75):
        _refuse_fractions(written, "If they are hours, write HH:MM.")
    _warn_of_dotted_clock(written)


def _check_signs(written: Written) -> None:
    present = [moment for moment in written.moments if moment.kind is not Kind.MISSING]
    if dotted := [at for at, one in enumerate(written.moments) if one.label and one.digits.startswith(".")]:
        raise ValueError(
            f"{written.example(dotted[0])} has a point where R has replaced a minus sign or a space. Restore it, or "
            "read the table in R with check.names = FALSE."
        )
    if all(moment.label and moment.digits.startswith("-") for moment in present):
        raise ValueError(
            f"{written.example()} has a hyphen, as all the others do, which could be a minus sign or a separator. "
            "Remove it if it is a separator, and otherwise write the bare number."
        )


def _check_period(written: Written, period: float) -> None:
    """Times with a unit become hours, but the period may have been given in that unit."""
    hours = np.unique(written.hours[np.isfinite(written.hours)])
    units = {one.unit.replace("weeks", "days") for one in written.moments if one.kind is Kind.DURATION} - {"hours"}
    dated = written.has(Kind.DAY, Kind.STAMP) or "days" in units
    whole_days = dated and (written.has(Kind.DAY) or (len(hours) > 2 and not (hours % 24).any()))
    if whole_days and period < 60:
        raise ValueError(
            f"{written.example()} has no time of day, which a period of {period:g} hours needs. If another column has "
            "it, name that one with --time. A period of days is given in hours, such as 168 for a week."
        )
    too_long = units - {"days"} and period > max(4 * np.ptp(hours), 30)
    if (dated and 364 <= period <= 366) or unit_of_period(period) in units or too_long:
        raise ValueError(
            f"{written.example()} has a unit, so the times were turned into hours, but the period of {period:g} "
            "does not seem to be. Give it in hours: a day is 24, and a year 8766."
        )


def _check_replicates(written: Written) -> None:
    """pandas and R make repeated names unique with .1, .2, and people number replicates so."""
    named = [one.digits for one in written.moments if one.digits and (one.label or written.source.is_header)]
    tenths: dict[str, set[int]] = defaultdict(set)
    for whole, _, fraction in (digits.partition(".") for digits in named):
        tenths[whole].add(int(fraction) if fraction.isdigit() else 0)
    suffixes = [found - {0} for found in tenths.values() if found - {0}]
    count_up = all(found == set(range(1, len(found) + 1)) for found in suffixes)
    runs = [found for found in tenths.values() if len(found) > 1]
    close = all(max(found) - min(found) <= len(found) + 1 for found in runs) and len(set(named)) == len(named)
    # Tenths of an hour would fill each hour, or fall anywhere in it.
    fill_the_hours = max(map(len, suffixes), default=0) >= 9 and (np.diff(np.unique(written.hours // 1)) == 1).any()
    if len(suffixes) > 1 and not fill_the_hours and (count_up or (close and len(runs) >= max(2, len(tenths) / 2))):
        at = next(at for at, one in enumerate(written.moments) if re.search(r"\.\d*[1-9]", one.digits))
        raise ValueError(
            f"{written.example(at)} ends in what could be a tenth of an hour or, as pandas and R write it, a "
            f"replicate. Write replicates as 4_1 or ZT4_rep1, or repeat the time. {_IF_HOURS}"
        )


def _check_numbering(written: Written, period: float) -> None:
    """Columns called 1, 2, 3, or time points called T1, T2, T3, may only be numbered."""
    numbers, labels = written.distinct(Kind.NUMBER), {moment.label for moment in written.moments}
    if len(numbers) < 3 or numbers[0] not in (0, 1) or (np.diff(numbers) != 1).any() or labels & {"zt", "ct"}:
        return
    if "x" in labels and numbers[0] == 1:
        raise ValueError(
            f"{written.example()} may only be a number that R gave the column. Give the times in a sample sheet, "
            f"with --samples. {_IF_HOURS}"
        )
    if (written.source.is_header or labels - {""}) and len(numbers) < 0.75 * period and period == 24:
        warn(
            f"The times{written.source.place} count up from {numbers[0]:g} to {numbers[-1]:g}, and were taken as "
            f"hours. If they only number the samples, give the times in a sample sheet. {_IF_HOURS}"
        )


def _check_run_together(written: Written, period: float) -> None:
    """Dates and clock times that lack their punctuation. 800 hrs is such a one."""
    typed = [one.kind is Kind.NUMBER or (one.unit == "hours" and bool(one.digits)) for one in written.moments]
    numbers = np.unique(written.hours[np.array(typed) & np.isfinite(written.hours)])
    if not len(numbers):
        return
    dates = (
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?", f"{n:.15g}") for n in numbers
    )
    if all(dates):
        raise ValueError(f"{written.example()} looks like a date. Write it as YYYY-MM-DD, or YYYY-MM-DD HH:MM.")
    for unit, digits in (("hhmm", 4), ("hhmmss", 6)):
        padded = _padded(written, digits)
        if (padded is not None and period <= 200) or (6 <= period <= 28 and _are_like_a_clock(numbers, digits)):
            raise ValueError(
                f"{written.example(padded)} could be a clock time. Write HH:MM, or say --time-unit {unit}. {_IF_HOURS}"
                + " If they are seconds, say --time-unit seconds." * (unit == "hhmmss")
            )


def _are_like_a_clock(numbers: np.ndarray, digits: int) -> bool:
    minutes, seconds = np.divmod(numbers, 10 ** (digits - 4))
    spread = len(np.unique(minutes // 100)) >= (4 if (minutes % 5).any() else 3) and 400 <= minutes[-1] <= 2400
    return bool(spread and numbers[0] >= 0 and not (numbers % 1).any() and max(*minutes % 100, *seconds) < 60)


def _check_hours(written: Written, period: float) -> None:
    """Bare numbers count as hours, unless they look like something else."""
    numbers, daily = written.distinct(Kind.NUMBER), 6 <= period <= 28
    if not len(numbers):
        return
    if numbers[0] > 1e8:
        doubt = "looks like seconds since 1970. Say --time-unit unix, with the study's --time-zone"
    elif daily and any(first <= numbers[0] and numbers[-1] <= last for first, last in _SERIAL_DATES):
        doubt = "looks like a spreadsheet's count of days. Format it as date and time, or say --time-unit days"
    elif daily and len(numbers) > 2 and numbers[0] >= 0 and numbers[-1] <= 1 and not written.has(Kind.CLOCK):
        doubt = "looks like a fraction of a day, as all the others do. Say --time-unit days"
    elif daily and len(numbers) > 3 and not (numbers % 60).any():
        doubt = "looks like minutes or seconds, as all the others do. Say which with --time-unit"
    elif daily and written.source.is_header and numbers[0] >= 1000:
        doubt = "could be the name of a sample. Give the times in a sample sheet, with --samples"
    else:
        if daily:
            _warn_of_minutes(written, numbers)
        _warn_of_dotted_clock(written)
        return
    raise ValueError(f"{written.example()} {doubt}. {_IF_HOURS}")


def _warn_of_minutes(written: Written, numbers: np.ndarray) -> None:
    if len(numbers) > (3 if numbers[-1] > 20_000 else 5) and not (numbers % 5).any() and numbers[-1] >= 600:
        warn(f"{written.example()} was taken as hours, but may be minutes or seconds. Say which with --time-unit.")


def _padded(written: Written, length: int = 4) -> int | None:
    """0830 is half past eight, and never hour 830."""
    numbers = ((at, one.digits) for at, one in enumerate(written.moments) if one.unit == "hours")
    return next((at for at, digits in numbers if re.fullmatch(r"0\d" + r"[0-5]\d" * (length // 2 - 1), digits)), None)


def _warn_of_dotted_clock(written: Written) -> None:
    """8.30 is half past eight in much of Europe."""
    digits = {moment.digits for moment in written.moments if moment.kind is Kind.NUMBER}
    if not all(re.fullmatch(r"[012]?\d(\.[0-5]\d?)?", one) for one in digits):
        return
    minutes = [one.partition(".")[2].ljust(2, "0") for one in digits]
    past = [minute for minute in minutes if minute != "00"]
    two_places = any(re.search(r"\.\d\d", one) for one in digits)
    if two_places and (len(past) >= 16 or (len(past) > 1 and set(past) <= {"15", "30", "45"})):
        warn(
            f"{written.example()} and the others were taken as decimal hours, but none has over 59 after its point. If "
            "8.30 means half past eight, write 8:30."
        )
