"""Find the times of a matrix's samples: in a column of the sheet, or in their names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcs.files import vocabulary
from jaxcs.files.header_times import parts_of, says_time, split
from jaxcs.files.matrix import Matrix
from jaxcs.files.numbers import as_numbers
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.support.cells import cell_text, folded, is_missing
from jaxcs.support.messages import listing, warn
from jaxcs.support.moments import Kind, spelled, unit_in
from jaxcs.support.times import SCAN, recorded_times
from jaxcs.support.timing import Source


def times_in_names(matrix: Matrix, reading: Reading) -> np.ndarray | None:
    """Where names hold the times, read them, and add all their parts to the matrix's sheet."""
    sheet, names, (_, column) = matrix.sheet, matrix.timed_names, _day_and_time(matrix, reading)
    if names is None and (found := _timed_column(sheet, column)) is not None:
        names = found.tolist()
        matrix.remarks.append(f"the times are from each sample's {found.name}")
    if names is None:
        return None
    times, groups, parts = split(names, sheet.name, reading.timing, column)
    column = "time" if column in ("first", "second") else column
    labels = [f"sample {name}" for name in sheet.cells.index]
    source = Source(column=matrix.corner, place=f" in {sheet.name}", labels=labels, is_header=True)
    hours = _hours(sheet.with_durations(pd.Series(times, name=column)), source, sheet.beside(parts), matrix, reading)
    added = {"time" if sheet.has(column) else column: list(map(cell_text, hours.tolist()))}
    if groups and not any(_same_split(groups, cells) for _, cells in sheet.cells.items()):
        added[name := "group in name" if sheet.has("group") else "group"] = groups
        matrix.groups.append(name)
    more = pd.DataFrame(added, sheet.cells.index, dtype=object)
    joined = replace(sheet, cells=more).beside(sheet.cells) if matrix.timed_names else sheet.beside(more)
    matrix.sheet = joined.beside(parts)
    if new := [name for name in matrix.sheet.cells if name not in (*sheet.cells, "time", column)]:
        levels = (f"{name} ({listing(filter(None, matrix.sheet.cells[name].unique()), 4)})" for name in new)
        matrix.remarks.append(f"the names also give {listing(levels, 12)}")
    matrix.account["times"] = ["the names of the samples"]
    return hours


def times_in_sheet(matrix: Matrix, reading: Reading) -> np.ndarray:
    sheet, (_, column) = matrix.sheet, _day_and_time(matrix, reading)
    if not sheet.has(column) and column == "time":
        with_unit = [name for name in sheet.cells.columns if vocabulary.is_called(name, vocabulary.TIME_WITH_UNIT)]
        column = with_unit[0] if len(with_unit) == 1 else column
    cells = _with_units(sheet.times(column, " Name the one of times with --time."), sheet)
    if np.isnan(hours := _hours(cells, sheet.source(column, "time"), sheet, matrix, reading)).all():
        raise ValueError(f"No sample has a time in the column {cells.name!r} of {sheet.name}.")
    matrix.time = str(cells.name)
    if reading.time == "time" and reading.timing.period == 24 and all(map(says_time, map(str, cells.index))):
        named = [moment.value for name in cells.index if (part := parts_of(name)) and (moment := spelled(part.time))]
        gaps = hours - pd.to_numeric(pd.Series(named, dtype=object), errors="coerce").reindex(range(len(hours)))
        turns = np.exp(2j * np.pi * gaps.to_numpy(float) / 24)
        apart = np.nan_to_num(np.abs(np.angle(turns * np.nansum(turns).conjugate())) * 12 / np.pi)
        if apart.max() > 2:  # a shift that all share is that of ZT from the clock
            name = cells.index[apart.argmax()]
            warn(f"The column {cells.name} of {sheet.name} gave the times, but the name of {name} says another.")
    return hours


def _day_and_time(matrix: Matrix, reading: Reading) -> tuple[str, str]:
    """The columns that were named."""
    day, _, time = ("", "", reading.time) if reading.time in matrix.sheet.cells else reading.time.rpartition("+")
    if unit_in(day) not in (None, "days"):
        raise ValueError(f"--time {reading.time} must name a date or day in {matrix.sheet.name}, then a time of day.")
    return day, matrix.time or time


def _hours(times: pd.Series, source: Source, sheet: Sheet, matrix: Matrix, reading: Reading) -> np.ndarray:
    day, _ = _day_and_time(matrix, reading)
    days = sheet.text(day) if day else _needed(_dates(sheet), times, matrix, reading)
    written = recorded_times(times, reading.timing, source, days)
    matrix.days_lost = matrix.days_lost or written.days_lost
    if written.has(Kind.STAMP) and written.has(Kind.CLOCK, Kind.NUMBER, Kind.DURATION):
        matrix.days_lost = f"Only some times{source.place} have a date, and here the day matters. Give each its date."
    matrix.account["times"] = [f"the column {column.name}" for column in (days, times) if column is not None]
    return written.hours


def _timed_column(sheet: Sheet, time: str) -> pd.Series | None:
    """The column of times if it holds names, such as "liver CT2". With no such column, titles or sample names serve."""
    if sheet.has(time):
        candidates = [sheet.text(time)]
    elif time == "time" and not any(vocabulary.is_called(name, vocabulary.TIME) for name in sheet.cells.columns):
        titles = [cells for name, cells in sheet.cells.items() if folded(str(name)) in ("title", "sourcename")]
        candidates = [*titles, pd.Series(sheet.cells.index, name="name")]
    else:
        return None
    if sheet.has(time) and all(map(spelled, candidates[0][:50])):
        return None
    return next((cells for cells in candidates if all(map(says_time, cells))), None)


def _with_units(cells: pd.Series, sheet: Sheet) -> pd.Series:
    """Another column may hold each time's unit, or its AM or PM."""
    at = vocabulary.position_of(list(sheet.cells.columns), ("timeunit", "timeunits", "ampm", "meridiem"))
    if at is None:
        return cells
    joined = (cells + " " + sheet.cells.iloc[:, at]).rename(cells.name)
    return joined.where(joined.map(spelled).notna(), cells)


def _dates(sheet: Sheet) -> pd.Series | None:
    """Where the first column of days cannot be read, another serves if it counts them in order."""
    if not (columns := [sheet.text(name) for name in vocabulary.DAYS if sheet.has(name)]):
        return None
    counting = (one for one in columns if np.all(np.diff(as_numbers(one.unique())) > 0))
    days = columns[0] if _are_readable(columns[0]) else next(counting, columns[0])
    if folded(str(days.name)) == "day" and sheet.has("month"):
        year = sheet.text("year") if sheet.has("year") else "2001"
        return (year + "-" + sheet.text("month") + "-" + days).rename("month and day")
    return days


def _are_readable(days: pd.Series) -> bool:
    return all(is_missing(cell) or spelled(cell) for cell in days.unique())


def _needed(days: pd.Series | None, times: pd.Series, matrix: Matrix, reading: Reading) -> pd.Series | None:
    """The days, if they matter to the period and the times are those of a day. Bare numbers may be elapsed time."""
    unit = reading.timing.unit
    if days is None or days.nunique() < 2 or unit not in (None, "hhmm", "hhmmss"):
        return None
    moments = list(filter(None, map(spelled, times.unique())))
    if any(not isinstance(one.value, float) or (one.value > 24 and not unit) for one in moments):
        return None  # they count the days already
    of_day = unit or all(one.kind is Kind.CLOCK or one.label == "zt" or one.value == 24 for one in moments)
    usable = of_day and _are_readable(days)
    if not usable and days.groupby(times.to_numpy()).nunique().max() <= 1:
        return None
    joined = f"{days.name}+{times.name}"
    if not reading.timing.needs_days:
        matrix.days_lost = (
            f"The times were read without the {days.name} in {matrix.sheet.name}, and here the day matters. Read "
            f"them with time='{joined}' or, if they count from the start, with time_unit='hours'."
        )
        return None
    if usable:
        matrix.remarks.append(f"each time is on its {days.name}")
        return days
    rewrite = "" if _are_readable(days) else f"write each {days.name} as YYYY-MM-DD or a number, and then "
    remedy = f"For times of day, {rewrite}say --time '{joined}'. If they count from the start, say --time-unit hours."
    if reading.timing.days_for == SCAN:
        raise ValueError(f"The times in {matrix.sheet.name} repeat with each {days.name}, which a scan needs. {remedy}")
    warn(
        f"The {days.name} in {matrix.sheet.name} was not used, though it matters for {reading.timing.purpose}. {remedy}"
    )
    return None


def _same_split(labels: list[str], cells: pd.Series) -> bool:
    return len(set(zip(labels, cells, strict=True))) == len(set(labels)) == cells.nunique()
