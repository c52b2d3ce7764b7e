"""A header of several rows: which belong to it, which holds the times, and what the others say of the samples."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.files import vocabulary
from jaxcs.files.header_position import COMMENT_MARKS, counts_up
from jaxcs.files.header_times import are_groups, counter, is_bare_number, is_time
from jaxcs.files.numbers import are_round, as_numbers, looks_numeric
from jaxcs.files.reading import Reading
from jaxcs.files.table import Row, Table
from jaxcs.files.vocabulary import is_called
from jaxcs.support.cells import folded, is_missing
from jaxcs.support.messages import listing, warn
from jaxcs.support.moments import Kind, spelled

_MOST_ROWS = 12


class Level(NamedTuple):
    """One row of a header."""

    line: int
    cells: list[str]

    def name(self, columns: Sequence[int]) -> str:
        """The last cell left of the values."""
        return next((cell for cell in reversed(self.cells[: columns[0]]) if cell), "")

    def has_spans(self, columns: Sequence[int]) -> bool:
        """A few blanks are only gaps."""
        return 3 * sum(not self.cells[at] for at in columns) >= len(columns)

    def over(self, columns: Sequence[int]) -> list[str]:
        """A merged cell is saved as its text, and then blanks."""
        cells = [self.cells[at] for at in columns]
        if not self.has_spans(columns):
            return cells
        filled: Iterator[str] = itertools.accumulate(cells, lambda last, cell: cell or last)
        return list(filled)


def levels_of(table: Table, reading: Reading) -> list[Level]:
    """The header, with the rows above and below that are a part of it. Those below leave the table's body."""
    numeric = [at for at, cell in enumerate(table.head[-1].cells) if at and (looks_numeric(cell) or is_missing(cell))]
    below = 0
    while below < min(_MOST_ROWS, len(table.head) - 1) and _describes_samples(
        table.head[below].cells, numeric, reading
    ):
        below += 1
    rows = [Row(table.header_line, table.header), *table.extend_header(below)]
    return levels_above(table) + [Level(line, [cell.strip() for cell in cells]) for line, cells in rows]


def levels_above(table: Table) -> list[Level]:
    rows = [Level(line, [cell.strip() for cell in cells]) for line, cells in table.above[-_MOST_ROWS:]]
    return [level for level in rows if _spans_samples(level.cells)]


def skip_units(table: Table) -> None:
    """Where every row has a time or a value, a first row with no digit holds units."""
    if len(table.head) > 1 and not any(map(str.isdigit, "".join(table.head[0].cells))):
        warn(f"Row {table.extend_header(1)[0].line} of {table.name} has no number, and was skipped as a row of units.")


def _describes_samples(cells: list[str], numeric: list[int], reading: Reading) -> bool:
    name, given = cells[0].strip(), [cells[at].strip() for at in numeric if not is_missing(cells[at])]
    if reading.uses(name) and not looks_numeric(name):
        return True
    known = not name or vocabulary.describes_samples(name) or is_called(name, vocabulary.GENE_NAME)
    if not given:
        return known and bool(numeric)
    if not any(map(looks_numeric, given)):
        return known or len(given) > len(numeric) / 2
    numbers = as_numbers(list(filter(looks_numeric, given)))
    if not name or len(name) < 3:  # a gene may have lost its name, and flies have the genes h, t and ct
        spans_or_repeats = len(set(given)) <= len(numeric) / 2 and len(set(given)) > 1
        return known and (counts_up(numbers) or ((spans_or_repeats or name.isupper()) and are_round(numbers)))
    return known and (are_round(numbers) or is_called(name, vocabulary.TIME, vocabulary.TECHNICAL))


def _spans_samples(cells: list[str]) -> bool:
    """A title starts in the first cell and runs on from there."""
    name, filled = cells[0].strip(), [at for at, cell in enumerate(cells) if at and cell.strip()]
    if len(filled) < 2 or name.startswith(COMMENT_MARKS):
        return False
    return not name or vocabulary.describes_samples(name) or np.diff(filled).min() > 1 or len(filled) == len(cells) - 1


def time_level(table: Table, levels: list[Level], numeric: Sequence[int], reading: Reading) -> Level:
    """The row of times. One that says so beats bare numbers, and those beat numbers that only count."""

    def evidence(level: Level) -> int:
        cells, name = [level.cells[at] for at in numeric if level.cells[at]], level.name(numeric)
        if folded(name) == folded(reading.time) and any(map(is_time, cells)):
            return 4
        if sum(map(is_time, cells)) < max(2, len(cells) / 2) or _is_days(cells):
            return 0
        if is_called(name, vocabulary.TIME) or sum(map(is_bare_number, cells)) < len(cells) / 2:
            return 3
        if level.line != table.header_line and vocabulary.describes_samples(name) and folded(name) != "id":
            return 0
        return 1 if all(map(str.isdecimal, cells)) and counts_up(list(map(int, cells))) else 2

    scores = list(map(evidence, levels)) if len(levels) > 1 and numeric and reading.dialect.header_row is None else [0]
    best = [level for level, score in zip(levels, scores, strict=False) if score == max(scores)]
    if not max(scores):
        return next(level for level in levels if level.line == table.header_line)
    if len(best) > 1:
        raise ValueError(
            f"Rows {best[0].line} and {best[1].line} of {table.name} could each hold the times. Say which, with "
            "--header-row."
        )
    return best[0]


def _is_days(cells: Sequence[str]) -> bool:
    return all((moment := spelled(cell)) and moment.kind is Kind.DAY for cell in cells)


def described_by(table: Table, levels: list[Level], columns: Sequence[int]) -> tuple[pd.DataFrame, list[str]]:
    """What these rows say of the samples, and which of those columns are groups."""
    described: dict[str, list[str]] = {}
    groups = []
    for level in levels:
        cells, name = level.over(columns), level.name(columns)
        ends_the_header = is_called(name, vocabulary.GENE_NAME)
        if level.line > table.header_line and not ends_the_header:
            warn(
                f"Row {level.line} of {table.name}{f', {name!r},' if name else ''} was skipped as no gene, since it "
                "seems to describe the samples."
            )
        if all(map(is_missing, cells)):
            continue
        if not cells[0] and level.has_spans(columns):
            warn(
                f"Row {level.line} of {table.name} was skipped, since it is unclear which columns its names stand "
                f"over: {listing(filter(None, dict.fromkeys(cells)))}. Repeat each in all its columns."
            )
            continue
        name = "" if ends_the_header else name
        is_group = _holds_groups(name, cells)
        name = name or ("day" if _is_days(cells) else "group" if is_group else "label")
        name = f"{name} (row {level.line})" if name in described else name
        described[name] = cells
        groups += [name] if is_group else []
    return pd.DataFrame(described, range(len(columns)), dtype=object), groups


def _holds_groups(name: str, cells: list[str]) -> bool:
    if is_called(name, vocabulary.GROUPING):
        return len(set(cells)) > 1
    counts = all(not cell or counter(cell.replace(" ", "")) or looks_numeric(cell) for cell in cells)
    return are_groups(cells) and not counts and not _is_days(cells) and not vocabulary.describes_samples(name)
