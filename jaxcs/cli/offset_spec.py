"""The value of --offset."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from jaxcs import offsets
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.offsets.by_sample import is_written_time
from jaxcs.support.cells import tidy
from jaxcs.support.clock import unwrap_clock_times
from jaxcs.support.messages import counted, listing, warn
from jaxcs.support.times import clock_times, durations, known_offsets
from jaxcs.support.timing import Timing

_FAMILIES: dict[str, tuple[Callable[..., offsets.Offset], str]] = {
    "normal": (offsets.Normal, "MEAN,SD"),
    "laplace": (offsets.Laplace, "MEAN,SCALE"),
    "skewnormal": (offsets.SkewNormal, "MEAN,SD,SKEWNESS"),
    "uniform": (offsets.Uniform, "LOW,HIGH"),
}


def file_of(spec: str) -> tuple[Path, str] | None:
    """The file and column of FILE:COLUMN; None for the other forms."""
    if spec.partition(":")[0].strip().lower() in ("none", "estimate", "dlmo", *_FAMILIES):
        return None
    # A drive letter, a folder or a column may hold a colon too.
    splits = [(Path(spec[:at]), spec[at + 1 :]) for at, letter in enumerate(spec) if letter == ":"]
    for path, column in splits:
        if path.is_file() and column:
            return path, column
    absent = f" There is no file {splits[-1][0]}." if splits and splits[-1][1] else ""
    raise ValueError(
        f"Cannot read --offset {spec}.{absent} Write estimate, none, normal:MEAN,SD, dlmo:NAME or FILE:COLUMN."
    )


def columns_of(spec: str) -> tuple[str | float, ...]:
    """The two parts of normal:MEAN,SD, if one of them or both name a column of the sample sheet. Otherwise none."""
    kind, _, rest = spec.partition(":")
    parts = tuple(_number_or_name(part.strip()) for part in rest.split(","))
    named = kind.strip().lower() == "normal" and len(parts) == 2 and "" not in parts
    return parts if named and any(isinstance(part, str) for part in parts) else ()


def _number_or_name(part: str) -> str | float:
    try:
        return float(tidy(part))
    except ValueError:
        return part


def by_sample(sheet: Sheet, columns: tuple[str | float, ...], timing: Timing) -> offsets.BySample:
    mean: str | float | pd.Series
    sd: str | float | pd.Series
    mean, sd = columns
    if isinstance(mean, str) and not is_written_time(mean):
        mean = pd.Series(
            known_offsets(cells := sheet.times(mean), timing, sheet.source(mean, "mean offset")), cells.index
        )
    if isinstance(sd, str) and not is_written_time(sd):
        sd = pd.Series(durations(cells := sheet.times(sd), timing, sheet.source(sd, "offset SD")), cells.index)
    return offsets.BySample(mean, sd)


def stated_offset(spec: str) -> offsets.Offset | Literal["estimate"] | None:
    kind, _, rest = (part.strip() for part in tidy(spec).lower().partition(":"))
    if kind == "dlmo":
        return offsets.dlmo(rest)
    if kind in ("none", "estimate"):
        if rest:
            raise ValueError(f"Cannot read --offset {spec}. Write {kind} alone.")
        return "estimate" if kind == "estimate" else None
    family, form = _FAMILIES[kind]
    try:
        numbers = [float(number) for number in rest.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(form.split(",")):
        raise ValueError(f"Cannot read --offset {spec}. Write {kind}:{form}, with decimal points.")
    return family(*numbers)


def measured_offset(sheet: Sheet, column: str, subject: str | None, zone: str | None) -> offsets.Offset:
    """From a column of clock times, in which each subject counts once."""
    cells = sheet.times(column)
    hours = clock_times(cells, sheet.source(column, "clock time"), zone)
    present = ~np.isnan(hours)
    if not present.any():
        raise ValueError(f"The column {cells.name} of {sheet.name} has no clock time for these samples. Fill it in.")
    values = pd.Series(unwrap_clock_times(hours)[present])
    if subject := next((name for name in (subject, "subject") if name and sheet.has(name)), None):
        people = sheet.labels(subject).to_numpy()[present]
        by_person = values.groupby(np.where(pd.isna(people), [f"\0{at}" for at in values.index], people), sort=False)
        if len(changing := (spans := by_person.max() - by_person.min()).index[spans > 1e-6]):
            warn(
                f"{counted(len(changing), 'subject has', 'subjects have')} several values of {cells.name}, and each "
                f"counts once, at their mean: {listing(changing, 3)}. If they differ by condition, use --where."
            )
        values = by_person.mean()
    elif 3 * values.nunique() <= len(values) and len(sheet.cells.columns) > 2:
        warn(f"Every row of {sheet.name} counted as a person, but its values repeat. Name the people with --subject.")
    if len(values) < 2:
        warn(f"The offset comes from one person in {sheet.name}, so it has no spread and only shifts the peaks.")
    return offsets.Empirical.from_clock_times(pd.to_timedelta(values, unit="h"))


def own_sheet(path: Path, column: str, reading: Reading) -> Sheet:
    """An offset file that is not the sample sheet, and so does not have its worksheet."""
    return narrowed(Sheet.read(path, reading.sheet_dialect._replace(worksheet=None), column), reading.where)


def narrowed(sheet: Sheet, where: Mapping[str, object]) -> Sheet:
    """The rows that meet those conditions whose columns the sheet has."""
    return sheet.rows(sheet.matching({key: value for key, value in where.items() if sheet.has(sheet.split(key)[0])}))
