"""Find the genes, the samples and the values in an expression table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.files.header_times import is_time, times_in
from jaxcs.files.names import SampleNames
from jaxcs.files.numbers import is_missing, looks_numeric, mostly_numbers
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table, folded
from jaxcs.support.messages import counted, listing, warn

_ANNOTATION = re.compile(r"(gene|probe|transcript|feature)?(chr|chrom|start|end|strand|length|entrez\w*|id|gc\w*)")
_CORNER = re.compile(r"gene|probe|symbol|name|time|feature|transcript|protein|sample|id|hour|unnamed|^[zc]t$|^$")


class Matrix(NamedTuple):
    expression: pd.DataFrame
    sheet: Sheet  # one row for each column
    remarks: list[str]  # on how the file was understood


def with_header_times(table: Table, time: str) -> Matrix:
    timed = [at for at, name in enumerate(table.header) if is_time(name) and (at or _is_measurement(table, 0))]
    numeric = [at for at in range(1, len(table.header)) if _is_numeric(table, at)]
    if not timed:
        raise ValueError(
            f"The columns of {table.name} are not times such as 18 or ZT4: "
            f"{listing([table.header[at] for at in numeric] or table.header, 4)}. Give the times in a sample sheet, "
            "with --samples."
        )
    columns = sorted({*timed, *(at for at in numeric if not _is_annotation(table, at, timed))})
    names = [table.header[at] for at in columns]
    times = times_in(names, table.name)
    corner = columns[0] and _CORNER.search(folded(table.header[0]))
    if all(map(looks_numeric, names)) and not corner and _disorderly(times):
        raise ValueError(
            f"The first row of {table.name} looks like a gene's values, not times: {listing(table.header, 4)}. Add "
            "a header; if these are times, start the row with 'gene'."
        )
    expression, remarks = _read(table, columns, names)
    return Matrix(expression, Sheet.of(pd.DataFrame({time: times}, expression.columns), table.name), remarks)


def _disorderly(times: np.ndarray) -> bool:
    """Times rise, or start again for each replicate if they are round numbers."""
    allowed_falls = len(times) / 4 if (times % 0.25 == 0).all() else 0
    return bool((np.diff(times) < 0).sum() > allowed_falls or np.ptp(times) < 2)


def with_sheet(table: Table, sheet: Sheet) -> Matrix:
    across = SampleNames.best(sheet, table.header)
    if across.found < max(2, min(len(sheet.cells), len(table.header)) / 2):
        for label in range(min(2, len(table.header))):
            down = SampleNames.best(sheet, list(table.text([label]).iloc[:, 0]))
            if down.found > max(across.found, 1):
                return _transposed(table, sheet, down, label)
    named = [at for at, row in enumerate(across.rows) if row is not None]
    strangers = [
        at
        for at in range(1, len(table.header))
        if across.rows[at] is None and _is_numeric(table, at) and not _is_annotation(table, at, named)
    ]
    columns = sorted(named + strangers)
    matched = across.only(columns).sheet_for(table.name)
    expression, remarks = _read(table, columns, list(matched.cells.index))
    return Matrix(expression, matched, remarks)


def _transposed(table: Table, sheet: Sheet, names: SampleNames, label: int) -> Matrix:
    matched = names.sheet_for(table.name)
    columns = [at for at in range(label + 1, len(table.header)) if _is_gene_column(table, at, sheet)]
    if not columns:
        raise ValueError(f"{table.name} has samples in its rows, but no column of values.")
    values, _ = table.numbers(columns, label)
    genes = pd.Index([table.header[at] for at in columns], name="gene", dtype=object)
    expression = pd.DataFrame(np.ascontiguousarray(values.T), genes, matched.cells.index, copy=False)
    return Matrix(expression, matched, ["samples are its rows", *_skipped(table, [label, *columns])])


def _is_gene_column(table: Table, at: int, sheet: Sheet) -> bool:
    describes_samples = table.header[at] in sheet.cells.columns and table.header[at] != table.header[at].upper()
    return _is_numeric(table, at) and not describes_samples


def _read(table: Table, columns: list[int], names: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    label = _gene_column(table, columns)
    values, genes = table.numbers(columns, label)
    if dates := [gene for gene in genes if re.fullmatch(r"\d{4}-\d\d-\d\d 00:00:00|\d\d?-(Mar|Sep|Oct|Dec)", gene)]:
        warn(f"A spreadsheet seems to have turned {counted(len(dates), 'gene name')} into dates: {listing(dates, 3)}.")
    expression = pd.DataFrame(
        values, pd.Index(genes, name="gene", dtype=object), pd.Index(names, name="sample"), copy=False
    )
    numbered = ["genes have no names, and were numbered"] if label is None else []
    return expression, numbered + _skipped(table, [label, *columns])


def _skipped(table: Table, used: Sequence[int | None]) -> list[str]:
    names = [table.header[at] for at in sorted(set(range(len(table.header))) - set(used)) if table.header[at]]
    return [f"skipped the annotation {listing(names, 6)}"] if names else []


def _gene_column(table: Table, values: list[int]) -> int | None:
    """The first column that holds no values, unless it only numbers the rows."""
    if (first_value := values[0]) == 0:
        return min(set(range(len(table.header))) - set(values), default=None)
    cells = [row[0].strip() for row in table.head]
    numbering = all(map(str.isdigit, cells)) and folded(table.header[0]) in ("", "x", "index", "row", "unnamed0")
    return int(first_value > 1 and numbering and cells[0] in ("0", "1") and not _is_numeric(table, 1))


def _is_numeric(table: Table, at: int) -> bool:
    cells = [row[at] for row in table.head]
    return mostly_numbers(cells) and bool(table.header[at] or any(map(str.strip, cells)))


def _is_measurement(table: Table, at: int) -> bool:
    """Whether a column holds values. Whole numbers that never repeat may be gene identifiers."""
    cells = [row[at].strip() for row in table.head if not is_missing(row[at])]
    if not cells or not all(map(looks_numeric, cells)):
        return False
    if all(map(str.isdigit, cells)):
        raise ValueError(
            f"The first column of {table.name}, {table.header[at]!r}, could hold gene identifiers or counts. Start "
            "the file with a column named 'gene'."
        )
    return True


def _is_annotation(table: Table, at: int, samples: Sequence[int]) -> bool:
    """Whether a numeric column describes genes, like Length, and is not a sample that failed to match."""
    name = folded(table.header[at])
    if _ANNOTATION.fullmatch(name) or all(is_missing(row[at]) for row in table.head) and not re.search(r"\d", name):
        return True
    numbered = all(re.search(r"\d", table.header[sample]) for sample in samples)
    return bool(samples) and at < samples[0] and numbered and bool(name) and not re.search(r"\d", name)
