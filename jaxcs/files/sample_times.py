"""Find the times of a matrix's samples: in a column of the sheet, or in their names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcs.files import vocabulary
from jaxcs.files.header_times import groups_in, is_bare_number, parts_of
from jaxcs.files.matrix import Matrix
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.support.cells import cell_text, folded, is_missing
from jaxcs.support.messages import warn
from jaxcs.support.moments import Kind, spelled, unit_in
from jaxcs.support.times import SCAN, recorded_times
from jaxcs.support.timing import Source


def times_in_names(matrix: Matrix, reading: Reading) -> np.ndarray | None:
    """Where names hold the times, read them, and add their times and groups to the matrix's sheet."""
    sheet, names = matrix.sheet, matrix.timed_names
    if names is None and (found := _timed_column(sheet, matrix.time or reading.time)) is not None:
        names = found.tolist()
        matrix.remarks.append(f"the times are from each sample's {found.name}")
    if names is None:
        return None
    parts = [part for part in map(parts_of, names) if part]
    labels = [f"sample {name}" for name in sheet.cells.index]
    source = Source(column=matrix.corner, place=f" in {sheet.name}", labels=labels, is_header=True)
    times = pd.Series([part.time for part in parts])
    days = pd.Series([part.day for part in parts], name="day") if all(part.day for part in parts) else _dates(sheet)
    hours = _hours(times, _needed(days, times, matrix, reading), source, matrix, reading)
    added = {"time" if sheet.has(reading.time) else reading.time: list(map(cell_text, hours.tolist()))}
    if (groups := groups_in(parts)) and not any(_same_split(groups, cells) for _, cells in sheet.cells.items()):
        added[name := "group in name" if sheet.has("group") else "group"] = groups
        matrix.groups.append(name)
    more = pd.DataFrame(added, sheet.cells.index, dtype=object)
    matrix.sheet = replace(sheet, cells=more).beside(sheet.cells) if matrix.timed_names else sheet.beside(more)
    matrix.account["times"] = ["the names of the samples"]
    return hours


def times_in_sheet(matrix: Matrix, reading: Reading) -> np.ndarray:
    sheet, column = matrix.sheet, matrix.time or reading.time
    days = None
    if "+" in column and column not in sheet.cells.columns:
        day, _, column = column.rpartition("+")
        if unit_in(day) not in (None, "days"):
            raise ValueError(f"--time {day}+{column} must name a date or day, and then a time of day.")
        days = sheet.text(day)
    elif not sheet.has(column) and column == "time":
        with_unit = [name for name in sheet.cells.columns if vocabulary.is_called(name, vocabulary.TIME_WITH_UNIT)]
        column = with_unit[0] if len(with_unit) == 1 else column
    cells = _with_units(sheet.text(column, " Name the one of times with --time."), sheet)
    days = _needed(_dates(sheet), cells, matrix, reading) if days is None else days
    hours = _hours(cells, days, sheet.source(column, "time"), matrix, reading)
    if np.isnan(hours).all():
        raise ValueError(f"No sample has a time in the column {cells.name!r} of {sheet.name}.")
    matrix.time = str(cells.name)
    matrix.account["times"] = [f"the column {column.name}" for column in (days, cells) if column is not None]
    return hours


def _hours(times: pd.Series, days: pd.Series | None, source: Source, matrix: Matrix, reading: Reading) -> np.ndarray:
    written = recorded_times(times, reading.timing, source, days)
    matrix.days_lost = matrix.days_lost or written.days_lost
    if written.has(Kind.STAMP) and written.has(Kind.CLOCK, Kind.NUMBER, Kind.DURATION):
        matrix.days_lost = f"Only some times{source.place} have a date, and here the day matters. Give each its date."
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
    for cells in candidates:
        if sheet.has(time) and all(map(spelled, cells[:50])):
            break
        if all(map(_says_time, cells)):
            return cells
    return None


def _says_time(name: str) -> bool:
    """Samples called 1, 2, 3 or T1, T2, T3 are only numbered."""
    parts = parts_of(name)
    return parts is not None and not is_bare_number(parts.time.lstrip("TtXx_ "))


def _with_units(cells: pd.Series, sheet: Sheet) -> pd.Series:
    """Another column may hold each time's unit, or its AM or PM."""
    at = vocabulary.position_of(list(sheet.cells.columns), ("timeunit", "timeunits", "ampm", "meridiem"))
    if at is None:
        return cells
    joined = (cells + " " + sheet.cells.iloc[:, at]).rename(cells.name)
    return joined.where(joined.map(spelled).notna(), cells)


def _dates(sheet: Sheet) -> pd.Series | None:
    names = list(sheet.cells.columns)
    if (at := vocabulary.position_of(names, vocabulary.DAYS)) is None:
        return None
    days = sheet.cells.iloc[:, at]
    if folded(names[at]) == "day" and sheet.has("month"):
        year = sheet.text("year") if sheet.has("year") else "2001"
        return (year + "-" + sheet.text("month") + "-" + days).rename("month and day")
    return days


def _needed(days: pd.Series | None, times: pd.Series, matrix: Matrix, reading: Reading) -> pd.Series | None:
    """The days, if they matter to the period and the times are those of a day. Bare numbers may be elapsed time."""
    unit = reading.timing.unit
    if days is None or days.nunique() < 2 or unit not in (None, "hhmm"):
        return None
    moments = list(filter(None, map(spelled, times.unique())))
    if any(not isinstance(one.value, float) or (one.value > 24 and not unit) for one in moments):
        return None  # they count the days already
    of_day = unit or all(one.kind is Kind.CLOCK or one.label == "zt" for one in moments)
    usable = of_day and all(is_missing(cell) or spelled(cell) for cell in days.unique())
    if not usable and days.groupby(times.to_numpy()).nunique().max() <= 1:
        return None
    joined = f"{days.name}+{times.name or 'time'}"
    if not reading.timing.needs_days:
        matrix.days_lost = (
            f"The times were read without the {days.name} in {matrix.sheet.name}, and here the day matters. Read "
            f"them with time='{joined}' or, if they count from the start, with time_unit='hours'."
        )
        return None
    if usable:
        matrix.remarks.append(f"each time is on its {days.name}")
        return days
    remedy = (
        f"If the times are times of day, say --time '{joined}', with dates or numbered days. If they count from the "
        "start, say --time-unit hours."
    )
    if reading.timing.days_for == SCAN:
        raise ValueError(f"The times in {matrix.sheet.name} repeat with each {days.name}, which a scan needs. {remedy}")
    warn(
        f"The {days.name} in {matrix.sheet.name} was not used, though it matters for {reading.timing.purpose}. {remedy}"
    )
    return None


def _same_split(labels: list[str], cells: pd.Series) -> bool:
    return len(set(zip(labels, cells, strict=True))) == len(set(labels)) == cells.nunique()
