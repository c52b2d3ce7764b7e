"""What the reader of any layout finds, and the steps that they share."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.files import vocabulary
from jaxcs.files.header_times import is_a_schedule, says_time
from jaxcs.files.numbers import as_numbers, looks_numeric
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table
from jaxcs.files.vocabulary import is_called
from jaxcs.support.cells import folded, is_missing
from jaxcs.support.messages import warn
from jaxcs.support.moments import Kind, spelled


@dataclass
class Matrix:
    layout: str
    expression: Any  # a DataFrame of genes × samples, or AnnData
    sheet: Sheet  # one row for each sample
    annotation: pd.DataFrame  # one row for each gene
    remarks: list[str] = field(default_factory=list)  # on how the file was understood
    account: dict[str, list[str]] = field(default_factory=dict)  # the file's columns and rows, by their part
    groups: list[str] = field(default_factory=list)  # columns of the sheet that the header gave, unasked
    time: str | None = None  # the column of times, if it has another name than was asked for
    timed_names: list[str] | None = None  # the cells of a header that hold the times
    days_lost: str = ""  # why the times may be off by whole days
    corner: str = ""  # the name of the header's row of times, which may give their unit


def as_expression(values: np.ndarray, genes: Sequence[str] | np.ndarray, samples: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(
        values, pd.Index(genes, name="gene", dtype=object), pd.Index(samples, name="sample"), copy=False
    )


def numbered_samples(count: int) -> list[str]:
    return [f"sample{number + 1}" for number in range(count)]


def named(table: Table, columns: Sequence[int | None]) -> list[str]:
    return [table.header[at] or f"column {at + 1}" for at in columns if at is not None]


def stated_gene_column(table: Table, reading: Reading) -> int | None:
    return None if reading.gene_column is None else _stated(table, reading.gene_column)


def stated_value_columns(table: Table, reading: Reading) -> list[int] | None:
    """Each is a name, or a pattern with * or ?."""
    found = set[int]()
    for wanted in reading.value_columns:
        same = [at for at, name in enumerate(table.header) if name == wanted]
        alike = [at for at, name in enumerate(table.header) if fnmatch.fnmatchcase(name.casefold(), wanted.casefold())]
        found.update(same or alike or [_stated(table, wanted)])
    return sorted(found - {stated_gene_column(table, reading)}) or None


def _stated(table: Table, wanted: str) -> int:
    """By name, or else by number from 1, which serves a column that has no name."""
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.header) and wanted not in table.header:
        return int(wanted) - 1
    return vocabulary.find_column(table.header, wanted, table.name)


def numbers_rows(table: Table, at: int) -> bool:
    """Whether a column holds the row numbers that R and pandas save."""
    return at == 0 and is_called(table.header[0], vocabulary.ROW_NUMBER) and all(map(str.isdigit, table.first_cells(0)))


def holds_times(table: Table, at: int) -> bool:
    cells = [cell for cell in table.first_cells(at)[:20] if not is_missing(cell)]
    return 2 * sum(looks_numeric(cell) or bool(spelled(cell)) or says_time(cell) for cell in cells) > len(cells)


def marked_times(table: Table) -> int | None:
    """The first column whose cells say that they are times, as ZT4_1 and 08:00 do."""
    for at in range(min(len(table.header), 20)):
        marked = list(filter(says_time, cells := table.first_cells(at)[:20]))
        if 2 * len(marked) > len(cells) and getattr(spelled(marked[0]), "kind", None) is not Kind.DAY:
            return at
    return None


def _may_be_measured(table: Table, at: int) -> bool:
    """Ct, T and HR also name measurements. Those go up and down on no schedule, and do not fill a day."""
    if folded(table.header[at]) not in ("ct", "t", "h", "hr"):
        return False
    steps = np.diff(numbers := (read := as_numbers(table.first_cells(at)))[~np.isnan(read)])
    if 4 * (steps < 0).sum() <= np.count_nonzero(steps) or is_a_schedule(numbers):
        return False
    return not (numbers.min() >= 0 and numbers.max() <= 24 and np.ptp(numbers) > 12)


def describes_samples(table: Table, at: int) -> bool:
    """By its name, unless its values differ within a sample, or look measured beside a better column of times."""
    if not _may_be_measured(table, at):
        return vocabulary.describes_samples(table.header[at])
    sample = vocabulary.position_of(table.header, vocabulary.SAMPLES)
    names = range(len(table.head)) if sample is None else table.first_cells(sample)
    called = (other for other, name in enumerate(table.header) if is_called(name, vocabulary.TIME))
    better = marked_times(table) is not None or not all(_may_be_measured(table, other) for other in called)
    return not better and len(set(zip(names, table.first_cells(at), strict=True))) == len(set(names))


def time_column(table: Table, reading: Reading) -> int | None:
    """The one that was named or, if none was, the only one whose name and values say that it holds times."""
    at = vocabulary.position_of(table.header, [folded(reading.time), folded(reading.time.split("+")[-1])])
    if at is not None or reading.time != "time":
        return _stated(table, reading.time) if reading.time.isdecimal() else at
    alike = [at for at, name in enumerate(table.header) if is_called(name, vocabulary.TIME) and holds_times(table, at)]
    alike = [at for at in alike if describes_samples(table, at)]
    if len(alike) == 1 and _may_be_measured(table, alike[0]) and np.nanmin(as_numbers(table.first_cells(alike[0]))) > 5:
        name = table.header[alike[0]]
        warn(f"The column {name} of {table.name} was taken for the times, but may be measured. Name them with --time.")
    alike = alike or [at for at, name in enumerate(table.header) if folded(name) == "date"]
    return alike[0] if len(alike) == 1 else None
