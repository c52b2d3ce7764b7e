"""A table of genes × samples."""

import difflib
import itertools
import os
import re
from collections.abc import Sequence

import pandas as pd

from jaxcs.files import header_rows, vocabulary
from jaxcs.files.header_rows import Level
from jaxcs.files.header_times import is_time
from jaxcs.files.matrix import Matrix, as_expression, named, numbers_rows, stated_gene_column, stated_value_columns
from jaxcs.files.names import SampleNames
from jaxcs.files.numbers import looks_numeric
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table
from jaxcs.files.vocabulary import is_called
from jaxcs.support.cells import folded, is_missing
from jaxcs.support.messages import counted, listing, warn
from jaxcs.support.moments import unit_called

_GIVE_A_SHEET = "Give the times in a sample sheet, with --samples"
_WAS_A_NAME = re.compile(r"\d{4}-\d\d-\d\d 00:00:00|\d\d?-(Mar|Sep|Oct|Dec)")  # a date, as SEPT2 becomes


def with_header_times(table: Table, reading: Reading) -> Matrix:
    levels, gene = header_rows.levels_of(table, reading), stated_gene_column(table, reading)
    numeric = [at for at in range(len(table.header)) if at != (gene or 0) and table.is_numeric(at)]
    timing = header_rows.time_level(table, levels, numeric, reading)
    columns = stated_value_columns(table, reading) or _timed_columns(table, timing, numeric, gene)
    times = timing.over(columns)
    if others := [name or "(blank)" for name in times if not is_time(name)]:
        raise ValueError(
            f"These columns of {table.name} are not times such as 18 or ZT4: {listing(others, 5)}. {_GIVE_A_SHEET}, "
            "or name the columns to fit with --value-column."
        )
    rest = [level for level in levels if level is not timing]
    described, groups = header_rows.described_by(table, rest, columns)
    names = times
    if timing.line < table.header_line:
        names = [f"{time}_{table.header[at]}".rstrip("_") for time, at in zip(times, columns, strict=True)]
    sheet = Sheet.within(table, described.set_axis(pd.Index(names, name="sample")))
    matrix = _read(table, levels, columns, sheet, gene)
    matrix.groups, matrix.timed_names = groups, times
    titles = [cells[0] for row in table.above[-2:] if len(cells := list(filter(str.strip, row.cells))) == 1]
    matrix.corner = next((name for name in [timing.name(columns), *titles] if _names_times(name)), "")
    return matrix


def _names_times(name: str) -> bool:
    return is_called(name, vocabulary.TIME) or unit_called(folded(name)) is not None


def _timed_columns(table: Table, timing: Level, numeric: list[int], gene: int | None) -> list[int]:
    timed = [
        at for at, name in enumerate(timing.cells) if at != gene and is_time(name) and (at or _is_measurement(table))
    ]
    if not timed:
        raise ValueError(
            f"The columns of {table.name} are not times such as 18 or ZT4: "
            f"{listing([timing.cells[at] for at in numeric] or table.header, 4)}. {_GIVE_A_SHEET}. If they run down a "
            "column, give its name or number with --time, or say --layout transposed."
        )
    names = [timing.cells[at] for at in timed]
    columns = sorted({*timed, *(at for at in numeric if not _is_annotation(table, at, timed[0], names))})
    blanks = [at for at in columns if not timing.cells[at]]
    if blanks and not timing.has_spans(columns):
        raise ValueError(
            f"Column {blanks[0] + 1} of {table.name} has values, but no time in row {timing.line}. Add it."
        )
    return columns


def with_sheet(table: Table, sheet: Sheet, reading: Reading, own: pd.DataFrame | None = None) -> Matrix:
    """``own`` is what the file itself says of its columns."""
    levels, gene = header_rows.levels_of(table, reading), stated_gene_column(table, reading)
    matches = [(SampleNames.best(sheet, level.cells), level) for level in levels]
    across, naming = max(matches, key=lambda pair: (pair[0].found, pair[1].line == table.header_line))
    left_out: list[int] = []
    if not (columns := stated_value_columns(table, reading) or []):
        listed = [at for at, row in enumerate(across.rows) if row is not None and at != gene]
        names = [naming.cells[at] for at in listed]
        numeric = [at for at in range(len(table.header)) if at not in (gene or 0, *listed) and table.is_numeric(at)]
        strangers = [at for at in numeric if not listed or not _is_annotation(table, at, listed[0], names)]
        left_out = [] if _may_be_samples(across, [naming.cells[at] for at in strangers], names) else strangers
        columns = sorted({*listed, *strangers} - set(left_out))
    across = across.only(columns)
    if not across.found:  # as in LFQ intensity s1
        start = len(re.sub(r"[^\W_]*$", "", os.path.commonprefix(across.names)))
        across = max(
            across, SampleNames.best(sheet, [name[start:] for name in across.names]), key=lambda one: one.found
        )
    matched = across.sheet_for(table.name)
    if left_out:
        warn(
            f"Skipped {counted(len(left_out), 'column')} of numbers in {table.name} that {sheet.name} does not list: "
            f"{listing(named(table, left_out), 6)}. --value-column names the columns to fit."
        )
    described, groups = header_rows.described_by(table, [level for level in levels if level is not naming], columns)
    if own is not None:
        matched = matched.beside(own.reindex([table.header[at] for at in columns], fill_value=""))
    matrix = _read(table, levels, columns, matched.beside(described), gene, left_out)
    matrix.groups = [name for name in groups if not matched.has(name)]
    return matrix


def _may_be_samples(across: SampleNames, strangers: list[str], names: list[str]) -> bool:
    """Whether columns that the sheet lacks are more likely a slip in it than other measures, as MaxQuant writes."""
    unused = [name for row, name in enumerate(across.listed) if row not in across.rows]
    if len(names) < 2 or len(strangers) <= len(unused) or len(unused) > len(names):
        return True

    def shape(name: str) -> str:
        return re.sub(r"\d+", "0", name.casefold())

    def parts(name: str) -> int:
        return len(re.split(r"[\W_]+", name))

    shapes, sizes, start = set(map(shape, names)), set(map(parts, names)), os.path.commonprefix(names)
    return any(
        not name
        or shape(name) in shapes
        or (len(start) > 2 and name.startswith(start) and parts(name) in sizes)
        or difflib.get_close_matches(name, unused, 1, 0.9)
        for name in strangers
    )


def _read(
    table: Table, levels: list[Level], columns: list[int], sheet: Sheet, gene: int | None, left_out: Sequence[int] = ()
) -> Matrix:
    others = sorted(set(range(len(table.header))) - {*columns, *left_out})
    gene = _gene_column(table, columns, others) if gene is None else gene
    others = [at for at in others if at != gene]
    text, values = table.read(others if gene is None else [gene, *others], columns)
    for first, at in itertools.combinations(sorted(text), 2):
        repeats = first < columns[0] < at < columns[-1] and table.header[first] == table.header[at] != ""
        if repeats and (list(text[at]) != list(text[first]) or not any(text[first].categories)):
            raise ValueError(
                f"Column {at + 1} of {table.name} starts a second table, whose rows are not named as the first's. "
                "Join the two by name, or write a row for each value, under gene, time, group and value."
            )
    genes = [str(row + 1) for row in range(len(values))] if gene is None else text.pop(gene).tolist()
    if dates := list(filter(_WAS_A_NAME.fullmatch, genes)):
        warn(f"A spreadsheet seems to have turned {counted(len(dates), 'gene name')} into dates: {listing(dates, 3)}.")
    expression = as_expression(values, genes, list(sheet.cells.index))
    titles = {at: next((level.cells[at] for level in reversed(levels) if level.cells[at]), "") for at in others}
    kept = [at for at in others if any(text[at].categories) and not numbers_rows(table, at)]
    annotation = pd.DataFrame({at: text[at].astype(object) for at in kept}, range(len(genes)), dtype=object)
    annotation = annotation.set_axis([titles[at] or f"column {at + 1}" for at in kept], axis=1)
    remarks = ["genes have no names, and were numbered"] if gene is None else []
    remarks += [f"the genes' annotation is {listing(annotation.columns, 6)}"] if kept else []
    account = {
        "header": [f"row {level.line}" for level in levels],
        "gene names": named(table, [gene]),
        "values": named(table, columns),
        "skipped": named(table, [*left_out, *(at for at in others if at not in kept)])
        + [f"row {row.line}" for row in table.above if row.line not in (level.line for level in levels)],
    }
    return Matrix("wide", expression, sheet, annotation.set_axis(expression.index), remarks, account)


def _gene_column(table: Table, values: list[int], others: list[int]) -> int | None:
    """The first column that holds no values, unless it only numbers the rows."""
    if values[0] > 1 and others[:2] == [0, 1] and numbers_rows(table, 0):
        # Numbers with gaps may be Entrez identifiers, and then a symbol beside them is only annotation.
        names_genes = is_called(table.header[1], vocabulary.GENE_NAME) and "symbol" not in folded(table.header[1])
        if names_genes or (table.first_cells(0)[0] in ("0", "1") and not table.is_numeric(1)):
            return 1
    if others and is_called(table.header[others[0]], vocabulary.PLACE, vocabulary.MAXQUANT_MARKS):
        return next((at for at in others if is_called(table.header[at], vocabulary.GENE_NAME)), others[0])
    return others[0] if others else None


def _is_measurement(table: Table) -> bool:
    """Whether the first column holds values. Whole numbers that never repeat may be gene identifiers."""
    cells = [cell for cell in table.first_cells(0) if not is_missing(cell)]
    if not cells or not all(map(looks_numeric, cells)) or numbers_rows(table, 0):
        return False
    if all(map(str.isdigit, cells)):
        raise ValueError(
            f"The first column of {table.name}, {table.header[0]!r}, could hold gene identifiers or counts. Name the "
            "column of genes with --gene-column, or the counts with --value-column '*'."
        )
    return True


def _is_annotation(table: Table, at: int, first_sample: int, samples: Sequence[str]) -> bool:
    """Whether a numeric column describes genes, like Length, and is not a sample that failed to match."""
    name, has_digit = folded(table.header[at]), re.compile(r"\d").search
    if vocabulary.GENE_NUMBER.fullmatch(name) or numbers_rows(table, at):
        return True
    if has_digit(name):
        return False
    return all(map(is_missing, table.first_cells(at))) or (
        at < first_sample and bool(name) and all(map(has_digit, samples))
    )
