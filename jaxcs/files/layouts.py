"""Decide which way a table lies. Where two ways fit, the user must say."""

from copy import copy

import numpy as np

from jaxcs.files import header_rows, transposed, vocabulary, wide
from jaxcs.files.header_position import counts_up, disorderly
from jaxcs.files.header_times import is_a_schedule, is_bare_number, is_time, says_time
from jaxcs.files.long import read_long, roles_in
from jaxcs.files.matrix import Matrix, holds_times, marked_times, time_column
from jaxcs.files.names import SampleNames
from jaxcs.files.numbers import are_round, as_numbers, looks_numeric
from jaxcs.files.reading import Reading
from jaxcs.files.repositories import Deposit
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table
from jaxcs.support.cells import is_missing
from jaxcs.support.messages import listing


def read_table(table: Table, sheet: Sheet | None, reading: Reading) -> Matrix:
    if reading.dialect.header_row is None and _starts_with_values(table, sheet, reading):
        raise ValueError(
            f"{table.name} seems to have no header: its first row, {listing(table.header, 4)}, looks like a gene's "
            f"values or a sample's. Add a header or, if that row is one, say --header-row {table.header_line}."
        )
    if reading.layout in (None, "long") and (roles := roles_in(table, sheet, reading)):
        return read_long(table, roles, sheet, reading)
    if reading.layout == "long":
        raise ValueError(
            f"As a long table, {table.name} needs a column of genes, and one of times or samples. Name them with "
            f"--gene-column and --time. Its columns are: {listing(table.header, 15)}."
        )
    if sheet is not None:
        label = None if reading.layout == "wide" else _column_of_samples(table, sheet, reading.layout is not None)
        if label is None:
            return wide.with_sheet(table, sheet, reading)
        return transposed.with_sheet(table, sheet, label, reading)
    time = time_column(table, reading)
    if reading.layout == "transposed" or (reading.layout is None and _times_run_down(table, time, reading)):
        return transposed.with_own_times(table, (marked_times(table) or 0) if time is None else time, reading)
    return wide.with_header_times(table, reading)


def read_deposit(deposit: Deposit, sheet: Sheet | None, reading: Reading) -> Matrix:
    matrix = _with_own_samples(deposit, sheet, reading)
    matrix.groups += ["platform"] * ("platform" in deposit.samples)
    if deposit.gap is not None:
        matrix.expression = matrix.expression.mask(matrix.expression == deposit.gap)
        matrix.annotation = matrix.annotation.mask(matrix.annotation == str(deposit.gap), "")
    return matrix


def _with_own_samples(deposit: Deposit, sheet: Sheet | None, reading: Reading) -> Matrix:
    table = deposit.table()
    if reading.layout not in (None, "wide"):
        raise ValueError(f"The format of {table.name} is always genes × samples. Drop --layout.")
    names = list(deposit.samples.index) or [name for name in table.header if name.startswith("GSM")]
    own = deposit.samples.reindex([name for name in dict.fromkeys(names) if name in table.header], fill_value="")
    if sheet is None and own.empty:
        return wide.with_header_times(table, reading)
    if sheet is None:
        sheet = Sheet(own.rename_axis("sample").reset_index(allow_duplicates=True), table.name)
    elif "title" in own and SampleNames.best(sheet, list(own["title"])).found > SampleNames.best(sheet, names).found:
        table.header = [own["title"].get(name, name) for name in table.header]
        own = own.rename_axis("accession").reset_index(allow_duplicates=True).set_axis(own["title"])
    return wide.with_sheet(table, sheet, reading, own[~own.index.duplicated()])


def _column_of_samples(table: Table, sheet: Sheet, stated: bool) -> int | None:
    """Of a table whose rows are the samples of the sheet."""
    across = 0 if stated else SampleNames.best(sheet, table.header).found
    if across >= max(2, min(len(sheet.cells), len(table.header)) / 2):
        return None
    named = vocabulary.position_of(table.header, vocabulary.SAMPLES)
    candidates = list(dict.fromkeys([*([] if named is None else [named]), *range(min(2, len(table.header)))]))
    down = [SampleNames.best(sheet, table.first_cells(at)).found for at in candidates]
    return candidates[int(np.argmax(down))] if stated or max(down) > max(across, 1) else None


def _times_run_down(table: Table, time: int | None, reading: Reading) -> bool:
    column = time or 0
    if reading.gene_column is not None or not holds_times(table, column):
        return False
    across = [name for at, name in enumerate(table.header) if at != column and is_time(name)]
    if len(across) < max(2, (len(table.header) - 1) / 2) or (time is not None and reading.time != "time"):
        return time is not None or (not across and all(map(says_time, table.first_cells(0))))
    # The header could hold the times too, and the column could hold the identifiers of genes.
    cells = table.first_cells(column)
    whole, numbers = all(map(str.isdecimal, cells)), as_numbers(cells)
    like_times = not whole or is_a_schedule(numbers)
    if not all(map(is_bare_number, across)):  # T1, T2, T3 may be tubes
        labelled = any(name[:2].lower() in ("zt", "ct") for name in across)
        return time is not None and not labelled and like_times
    numbered = counts_up(as_numbers(across))
    if time is None:
        doubt = numbered and like_times and not vocabulary.is_called(table.header[0], vocabulary.GENE_NAME)
    else:
        doubt = counts_up(numbers) if numbered else like_times and whole and not disorderly(as_numbers(across))
    if doubt:
        raise ValueError(
            f"In {table.name}, the times could be in the header ({listing(across, 3)}) or in the column "
            f"{table.header[column]!r} ({listing(cells, 3)}). Say --layout wide for the one, or --layout transposed."
        )
    return time is not None and (numbered or like_times or time > 0)


def _starts_with_values(table: Table, sheet: Sheet | None, reading: Reading) -> bool:
    """Numbers over numbers are a header only if they run as times do, or if a name or the sheet vouches for them."""
    corner, below = table.header[0], table.first_cells(0)
    cells = [cell for at, cell in enumerate(table.header) if at and not is_missing(cell) and table.is_numeric(at)]
    if not cells or not all(map(looks_numeric, cells)) or reading.uses(corner) or vocabulary.is_corner(corner):
        return False
    if sheet is not None:
        across, down = (SampleNames.best(sheet, names).found for names in (cells, below))
        return 2 * across <= len(cells) and (down < 2 or SampleNames.best(sheet, [corner, *below]).found > down)
    if looks_numeric(corner):
        column, row = as_numbers([corner, *below]), as_numbers([corner, *cells])
        continues = len(below) > 3 and (corner in below or (np.diff(column) >= 0).all())
        if reading.layout == "transposed" or (continues and not are_round(row)):
            return True
    elif corner in below or (says_time(corner) and says_time(below[0])):
        return True
    alone = len(header_rows.levels_of(copy(table), reading)) == 1 and not vocabulary.describes_samples(corner)
    return alone and reading.layout != "transposed" and disorderly(as_numbers(cells))
