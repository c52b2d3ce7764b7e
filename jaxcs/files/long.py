"""A long table, with one row for each value."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.files import vocabulary
from jaxcs.files.header_rows import skip_units
from jaxcs.files.matrix import (
    Matrix,
    as_expression,
    describes_samples,
    holds_times,
    named,
    numbered_samples,
    numbers_rows,
    stated_gene_column,
    stated_value_columns,
    time_column,
)
from jaxcs.files.names import SampleNames
from jaxcs.files.reading import Reading
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table, categorical
from jaxcs.files.vocabulary import position_of
from jaxcs.support.cells import folded, is_missing, tidy
from jaxcs.support.messages import counted, listing, warn
from jaxcs.support.moments import spelled

_MOST_EMPTY_CELLS = 2**28
_MOST_COLUMNS = 20  # in which to look for the sheet's samples


class Roles(NamedTuple):
    gene: int
    values: list[int]  # several, if it is unclear which
    sample: int | None
    time: int | None


def roles_in(table: Table, sheet: Sheet | None, reading: Reading) -> Roles | None:
    """None if the table is not long."""
    stated = reading.layout == "long"
    gene, values = stated_gene_column(table, reading), stated_value_columns(table, reading) or []
    free = ["" if at in (gene, *values) else name for at, name in enumerate(table.header)]

    def take(at: int | None) -> int | None:
        if at is None or not free[at]:
            return None
        free[at] = ""
        return at

    time, sample = take(time_column(table, reading)), take(position_of(free, vocabulary.SAMPLES))
    if time is not None and folded(table.header[time]) in vocabulary.SAMPLES and not spelled(table.head[0].cells[time]):
        sample = time  # its names hold the times
    values = values or [at for at in [take(position_of(free, vocabulary.VALUES))] if at is not None]
    if time is None and sample is None and values:  # as melt and pivot_longer name the columns that they stack
        sample = take(position_of(free, ("variable", "name", "key", "var2")))
    if sample is None and sheet is not None and values and len(free) < _MOST_COLUMNS:
        listed = (at for at, name in enumerate(free) if name and _repeats_samples(table.first_cells(at), sheet))
        sample = take(next(listed, None))
    if time is None and sample is None:
        return None
    free = ["" if reading.uses(name) or numbers_rows(table, at) else name for at, name in enumerate(free)]
    gene = take(position_of(free, vocabulary.GENES)) if gene is None else gene
    if not (sure := gene is not None or stated):
        gene = take(position_of(free, [*vocabulary.VARIABLES, "id", *(("name", "key") if values else ())]))
    elif gene is None:
        gene = take(position_of(free, vocabulary.VARIABLES))
    if gene is None and (stated or (time is None and values)):
        gene = take(next((at for at, name in enumerate(free) if name), None))
    if gene is None or (not sure and _names_rows(table, gene, time)):
        return None
    keyed = (time is not None and holds_times(table, time)) or (sample is not None and not table.is_numeric(sample))
    if not (values or keyed or stated):
        return None
    values = values or [at for at, name in enumerate(free) if name and _may_hold_values(table, at)]
    # A column of numbers called protein is a series of its own, as one called id is not.
    names_series = folded(table.header[gene]) == "id" or not table.is_numeric(gene)
    return Roles(gene, values, sample, time) if sure or (len(values) == 1 and names_series) else None


def _repeats_samples(cells: list[str], sheet: Sheet) -> bool:
    return len(set(cells)) < len(cells) and set(cells) <= set(SampleNames.best(sheet, cells).listed)


def _may_hold_values(table: Table, at: int) -> bool:
    describes = describes_samples(table, at) or vocabulary.is_called(table.header[at], vocabulary.GENE_NUMBER)
    return not describes and table.is_numeric(at)


def _names_rows(table: Table, gene: int, time: int | None) -> bool:
    """An id that never repeats while the times change is the sample's."""
    if folded(table.header[gene]) != "id" or time is None or len(set(table.first_cells(gene))) < len(table.head):
        return False
    return len(set(table.first_cells(time))) > 1 and not table.read([gene]).text[gene].value_counts().gt(1).any()


def read_long(table: Table, roles: Roles, sheet: Sheet | None, reading: Reading) -> Matrix:
    gene, candidates, sample, time = roles
    are_replicates = reading.value_columns or all(re.search(r"(?i)rep", name) for name in named(table, candidates))
    if not candidates or (len(candidates) > 1 and (sample is not None or not are_replicates)):
        raise ValueError(
            f"{table.name} is a long table, whose values could be in any of: "
            f"{listing(named(table, candidates) or table.header)}. Name one with --value-column."
        )
    skip_units(table)
    others = [at for at in range(len(table.header)) if at not in (gene, *candidates) and not numbers_rows(table, at)]
    text, values = table.read([gene, *others], candidates)
    if len(candidates) > 1:
        text = {at: column.repeat(len(candidates)) for at, column in text.items()}
    rows, genes = _in_order(text.pop(gene))
    cells = {at: categorical(column.codes, map(tidy, column.categories)) for at, column in text.items()}
    if sample is not None:
        columns, names = _in_order(cells[sample])
    elif sheet is None:
        columns = _columns_without_names(table, cells, rows, time)
        names = numbered_samples(columns.max() + 1)
    else:
        raise ValueError(f"{table.name} is a long table with no sample column, so it takes no sample sheet.")
    expression = as_expression(_spread(table, values.ravel(), rows, columns, genes, names), genes, names)

    of_samples, of_genes, varying = {}, {}, []
    for at, column in cells.items():
        needed = (at == time or reading.uses(table.header[at])) and not (sheet and sheet.has(table.header[at]))
        if not (clash := _clash(column, columns)) or not (clash := _clash(_by_meaning(column), columns)):
            of_samples[at] = column[_firsts(columns)]
        elif not needed and not _clash(column, rows):
            of_genes[at] = column[_firsts(rows)]
        else:
            varying.append(at)
            first, other, share = clash
            fault = (
                f"In {table.name}, sample {names[columns[first]]} has the {table.header[at]} {column[first]!r} for "
                f"{genes[rows[first]]}, but {repr(column[other]) if column[other] else 'a blank'} "
                f"for {genes[rows[other]]}."
            )
            if needed:
                raise ValueError(f"{fault} Make them the same.")
            if share < 0.2 or describes_samples(table, at):
                warn(f"{fault} That column was skipped.")
    if not of_samples:
        raise ValueError(f"{table.name} has no column of times. Name it with --time.")
    own = Sheet.within(table, table.frame(of_samples)).rows(slice(None), names)
    matched = own
    if sheet is not None:
        about = own.cells.drop(columns=named(table, [sample]), errors="ignore")
        matched = SampleNames.best(sheet, names).sheet_for(table.name).beside(about)
        expression.columns = matched.cells.index
    annotation = table.frame(of_genes).set_axis(expression.index) if of_genes else expression.iloc[:, :0]
    remarks = [f"it is a long table, with {listing(named(table, candidates))} for each {table.header[gene]}"]
    remarks += [f"skipped {listing(named(table, varying))}, which varies within a sample"] if varying else []
    account = {"gene names": named(table, [gene]), "values": named(table, candidates), "skipped": named(table, varying)}
    found_time = table.header[time] if time is not None and sheet is None else None
    return Matrix("long", expression, matched, annotation, remarks, account, time=found_time)


def _in_order(column: pd.Categorical) -> tuple[np.ndarray, list[str]]:
    """Codes and names, by their first appearance."""
    codes, order = pd.factorize(column.codes)
    return codes, column.categories[order].tolist()


def _by_meaning(column: pd.Categorical) -> pd.Categorical:
    """2, 2.0 and 02:00 all become the one that came first."""
    if len(column.categories) > 50_000:
        return column
    first: dict[object, str] = {}

    def meaning(cell: str) -> object:
        return None if is_missing(cell) else moment.value if (moment := spelled(cell)) else cell

    return categorical(column.codes, [first.setdefault(meaning(cell), cell) for cell in column.categories])


def _firsts(owners: np.ndarray) -> np.ndarray:
    """The first row of each owner. They are numbered in the order of those rows."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(owners), prepend=-1))


def _clash(column: pd.Categorical, owners: np.ndarray) -> tuple[int, int, float] | None:
    """Two rows of one owner that differ, the first of them not blank, and the share of rows that differ."""
    firsts = _firsts(owners)
    if not (differs := column.codes != column.codes[firsts][owners]).any():
        return None
    first, other = int(firsts[owners[differs.argmax()]]), int(differs.argmax())
    return (first, other, differs.mean()) if column[first] else (other, first, differs.mean())


def _spread(
    table: Table, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, genes: list[str], names: list[str]
) -> np.ndarray:
    if len(genes) * len(names) > _MOST_EMPTY_CELLS + len(values):
        raise ValueError(
            f"{table.name} would be a nearly empty matrix of {counted(len(genes), 'gene')} × "
            f"{counted(len(names), 'sample')}. Round its times, so that the series share them, or split the file."
        )
    places = rows * len(names) + columns
    matrix = np.full(len(genes) * len(names), np.nan)
    matrix[places] = order = np.arange(len(values))
    if (twice := matrix[places] != order).any():
        at = int(twice.argmax())
        raise ValueError(
            f"{table.name} has more than one value for gene {genes[rows[at]]} in sample {names[columns[at]]}. Give "
            "each sample its own name, or rename that column if it holds people."
        )
    matrix[places] = values
    return matrix.reshape(len(genes), len(names))


def _columns_without_names(
    table: Table, cells: dict[int, pd.Categorical], rows: np.ndarray, time: int | None
) -> np.ndarray:
    """Rows are one sample if they agree on all that describes samples; repeats within a gene are replicates."""
    key, most = np.zeros(len(rows), np.int64), np.bincount(rows).max()
    for at, column in cells.items():
        is_time = at == time or "time" in folded(table.header[at]) or folded(table.header[at]) in vocabulary.DAYS
        describes_values = len(column.categories) > 2 * most and not is_time
        if at == time or (not describes_values and _clash(column, rows)):
            codes = (_by_meaning(column) if at == time else column).codes
            key = pd.factorize(key * len(column.categories) + codes)[0]
    replicate = pd.Series(rows).groupby(key * (rows.max() + 1) + rows, sort=False).cumcount().to_numpy()
    return pd.factorize(key * most + replicate)[0]
