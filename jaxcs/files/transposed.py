"""A table of samples × genes: its rows have names that a sheet lists, or times of their own."""

import re

import numpy as np
import pandas as pd

from jaxcs.files import header_rows, vocabulary
from jaxcs.files.matrix import (
    Matrix,
    as_expression,
    describes_samples,
    named,
    numbered_samples,
    numbers_rows,
    stated_value_columns,
)
from jaxcs.files.names import SampleNames
from jaxcs.files.numbers import looks_numeric
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table
from jaxcs.support.cells import folded, is_missing
from jaxcs.support.messages import counted, listing, warn


def with_sheet(table: Table, sheet: Sheet, label: int, reading: Reading) -> Matrix:
    """``label`` is the column of sample names."""
    in_sheet = set(sheet.cells.columns)
    one_table = in_sheet >= set(table.header)
    described = [
        at
        for at, name in enumerate(table.header)  # BMI1, and AGE too, may be genes
        if at < label or (describes_samples(table, at) if one_table else name in in_sheet and name != name.upper())
    ]
    matrix = _read(table, reading, label, described, timed=False)
    names = matrix.sheet.cells.iloc[:, 0].tolist()
    matrix.sheet = SampleNames.best(sheet, names).sheet_for(table.name).beside(matrix.sheet.cells.iloc[:, 1:])
    matrix.expression.columns = matrix.sheet.cells.index
    return matrix


def with_own_times(table: Table, time: int, reading: Reading) -> Matrix:
    described = [at for at in range(len(table.header)) if describes_samples(table, at) or numbers_rows(table, at)]
    again = re.compile(rf"{re.escape(table.header[time] or 'time')}([._ ]+\d+)?").fullmatch
    for other in (at for at, name in enumerate(table.header) if again(name) and not reading.value_columns):
        if table.first_cells(other) != table.first_cells(time):
            raise ValueError(
                f"Column {other + 1} of {table.name} starts a second table, with its own times. Put all series beside "
                "one column of times, or write a row for each value, under gene, time and value."
            )
        described.append(other)
    matrix = _read(table, reading, time, described, timed=True)
    cells, matrix.time = matrix.sheet.cells, table.header[time] or "time"
    at = vocabulary.position_of(list(cells.columns), [*vocabulary.SAMPLES, "id", ""])
    only_numbers = at is not None and cells.columns[at] == table.header[0] and numbers_rows(table, 0)
    if at is not None and cells.iloc[:, at].is_unique and not only_numbers:
        matrix.sheet = matrix.sheet.rows(slice(None), cells.iloc[:, at].tolist())
        matrix.expression.columns = matrix.sheet.cells.index
    return matrix


def _read(table: Table, reading: Reading, key: int, described: list[int], timed: bool) -> Matrix:
    """``key`` is the column of the rows' times or names. It comes first in the sheet."""
    levels = header_rows.levels_above(table)
    if timed:
        header_rows.skip_units(table)
    columns = stated_value_columns(table, reading) or [
        at
        for at, name in enumerate(table.header)
        if at not in described and not reading.uses(name) and _is_a_series(table, at)
    ]
    if not (columns := [at for at in columns if at != key]):
        raise ValueError(
            f"{table.name} has samples in its rows, but no column of values. Name one with --value-column."
        )
    others = [key, *sorted(set(range(len(table.header))) - {key, *columns})]
    text, values = table.read(others, columns)
    names, cells = numbered_samples(len(values)), table.frame(text)
    cells.columns = [table.header[key] or "time", *cells.columns[1:]]
    expression = as_expression(np.ascontiguousarray(values.T), named(table, columns), names)
    annotation = pd.DataFrame(
        {level.name(columns) or f"row {level.line}": level.over(columns) for level in levels}, expression.index
    )
    about = [table.header[at] for at in others[1:] if table.header[at]]
    remarks = ["samples are its rows", *([f"{listing(about, 6)} taken to describe them"] if about else [])]
    account = {"header": [f"row {table.header_line}"], "values": named(table, columns)}
    sheet = Sheet.within(table, cells).rows(slice(None), names)
    matrix = Matrix("transposed", expression, sheet, annotation, remarks, account)
    header = header_rows.Level(table.header_line, table.header)
    if timed and header.cells[columns[0]] and header.has_spans(columns):
        _stack_replicates(matrix, header.over(columns))
    return matrix


def _is_a_series(table: Table, at: int) -> bool:
    """Values below a limit of detection are values too, and will be refused as such."""
    cells = [cell for cell in table.first_cells(at) if not is_missing(cell)]
    if table.is_numeric(at):
        return bool(cells) or folded(table.header[at]) not in ("note", "notes", "comment", "comments")
    numbers, words = list(filter(looks_numeric, cells)), [cell for cell in cells if not looks_numeric(cell)]
    if (limited := any(re.match(r"<\s*\d", word) for word in words)) or not numbers:
        return limited and bool(numbers)
    if 2 * len(set(numbers)) > len(numbers) and 2 * len(set(words)) <= len(words):  # labels repeat, and values differ
        warn(
            f"The column {table.header[at]!r} of {table.name} has {counted(len(numbers), 'number')} among words such "
            f"as {words[0][:40]!r}, and was not fitted. If it is a series, leave those cells empty."
        )
    return False


def _stack_replicates(matrix: Matrix, names: list[str]) -> None:
    """Columns under one name are replicates of one series, as Prism keeps them."""
    series = pd.Series(names)
    replicate, (rows, genes) = series.groupby(series).cumcount().to_numpy(), pd.factorize(series)
    values = np.full((len(genes), replicate.max() + 1, times := matrix.expression.shape[1]), np.nan)
    values[rows, replicate] = matrix.expression.to_numpy()
    samples = numbered_samples(values[0].size)
    matrix.sheet = matrix.sheet.rows(np.arange(len(samples)) % times, samples)
    matrix.expression = as_expression(values.reshape(len(genes), -1), list(genes), samples)
    matrix.annotation = matrix.expression.iloc[:, :0]
    matrix.remarks.append("columns under one name are its replicates")
