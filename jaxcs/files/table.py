"""A file of any format as a header over rows of cells."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.files.header_position import COMMENT_MARKS, header_position, used_width
from jaxcs.files.numbers import Notation, find_notation, looks_numeric, mostly_numbers, run_of
from jaxcs.files.reading import Dialect
from jaxcs.files.vocabulary import GENE_NAME, TIME, TOTALS, is_called
from jaxcs.support.messages import warn

_HEAD_ROWS = 200
_HEAD_CELLS = 200_000


class Row(NamedTuple):
    line: int
    cells: list[str]


class Chunk(NamedTuple):
    lines: Sequence[int]
    rows: list[list[str]]


Chunks = Callable[[], Iterable[Chunk]]


def chunks_of(rows: Callable[[], Iterable[list[str]]]) -> Chunks:
    def chunks() -> Iterator[Chunk]:
        stream, line = iter(rows()), 1
        while part := list(itertools.islice(stream, 64)):
            yield Chunk(range(line, line := line + len(part)), part)

    return chunks


class Body(NamedTuple):
    text: dict[int, pd.Categorical]  # by position, stripped of spaces
    numbers: np.ndarray  # rows × columns


class Table:
    """Rows are read a chunk at a time, so a large matrix is never held as strings.

    Attributes:
        above: The rows over the header, which may be titles or a part of it.
        head: The first rows below it, from which the layout is judged.
    """

    durations: Collection[str] = ()  # the cells that were stored as lengths of time

    def __init__(
        self, name: str, chunks: Chunks, dialect: Dialect, expected: Collection[str] = (), delimiter: str | None = None
    ) -> None:
        self.name, self._chunks, self._delimiter, self._decimal = name, chunks, delimiter, dialect.decimal
        filled = (row for chunk in chunks() for row in map(Row, *chunk) if any(map(str.strip, row.cells)))
        if dialect.header_row is None:
            top = _first(filled)
            at = header_position([row.cells for row in top], expected) if len(top) > 1 else 0
        else:
            top = _first(filled, after=dialect.header_row)
            if not (at := sum(row.line <= dialect.header_row for row in top)) or top[at - 1].line != dialect.header_row:
                raise ValueError(f"Row {dialect.header_row} of {name} is empty, and no header. Rows count from 1.")
            at -= 1
        if not (body := [row for row in top[at + 1 :] if not _is_comment(row.cells)]):
            raise ValueError(f"{name} has {'no rows below its header' if top else 'no content'}.")
        self.header_line, header = top[at]
        used, shift = max(used_width(row.cells) for row in body), []
        if used == used_width(header) + 1 and all(len(row.cells) > len(header) for row in body):
            shift = [""]  # R writes no cell above its row names
        header = shift + header
        self._width = max(used_width(header), min(used, len(header)))
        self._margin = min(map(_margin, [header, *(row.cells for row in body)]))
        self._given_header = [cell.strip() for cell in header[: self._width]]
        self.header = self._given_header[self._margin :]
        self.above = [
            Row(line, self._trimmed(shift + cells if len(shift + cells) == len(header) else cells))
            for line, cells in top[:at]
        ]
        self._last_of_header = self.header_line
        self.head = [Row(row.line, self._trimmed(row.cells)) for row in body if self._is_data(row, whole=False)]
        if not self.head:
            raise ValueError(f"{name} has no rows below its header.")

    def first_cells(self, at: int) -> list[str]:
        return [row.cells[at].strip() for row in self.head]

    def is_numeric(self, at: int) -> bool:
        cells = self.first_cells(at)
        return mostly_numbers(cells) and bool(self.header[at] or any(cells))

    def extend_header(self, rows: int) -> list[Row]:
        """Take the first rows out of the body."""
        taken, self.head = self.head[:rows], self.head[rows:]
        self._last_of_header = taken[-1].line if taken else self._last_of_header
        return taken

    def notation(self, runs: Sequence[str]) -> Notation:
        return find_notation(runs, self._delimiter, self._decimal, self.name)

    def frame(self, text: dict[int, pd.Categorical]) -> pd.DataFrame:
        frame = pd.DataFrame({at: np.asarray(cells, dtype=object) for at, cells in text.items()}, dtype=object)
        return frame.set_axis(pd.Index([self.header[at] for at in text], dtype=object), axis=1)

    def read(self, text: Sequence[int], numbers: Sequence[int] = ()) -> Body:
        """Some columns as text and some as numbers, in one pass. The first text column names a row in an error."""
        seen = {at: defaultdict[str, int](itertools.count().__next__) for at in text}
        codes: dict[int, list[np.ndarray]] = {at: [np.empty(0, np.int32)] for at in text}
        runs, lines = [], []
        for chunk in self._body(whole=bool(numbers)):
            for at in text:
                cells = map(itemgetter(self._margin + at), chunk.rows)
                codes[at].append(np.fromiter(map(seen[at].__getitem__, cells), np.int32, len(chunk.rows)))
            lines.append(chunk.lines)
            if numbers:
                runs.append(run_of(_picked(chunk.rows, numbers, self._margin)))
        columns = {at: categorical(np.concatenate(codes[at]), map(str.strip, seen[at])) for at in text}
        values, start = np.empty((sum(map(len, lines)), len(numbers))), 0
        notation = self.notation(runs)
        for run, of_run in zip(runs, lines, strict=False):
            try:
                values[start : start + len(of_run)] = notation.read_run(run).reshape(len(of_run), -1)
            except ValueError:
                at, fault, remedy = _stray_word(run, notation)
                row, column = divmod(at, len(numbers))
                raise ValueError(
                    f"{self.name} has {fault!r} where a number belongs, in row "
                    f"{columns[text[0]][start + row] if text else start + row + 1} (line {of_run[row]}), column "
                    f"{self.header[numbers[column]]}. {remedy}"
                ) from None
            start += len(of_run)
        return Body(columns, values)

    def _body(self, whole: bool) -> Iterator[Chunk]:
        """Rows of the header's width, margin included. Those of a plain chunk are not looked at one by one."""
        plain: set[str] = set()
        for lines, rows in self._chunks():
            if lines[0] > self._last_of_header and not self._margin and set(map(len, rows)) == {self._width}:
                firsts = set(map(itemgetter(0), rows)) - plain
                if not any(map(self._may_start_no_data, firsts)):
                    plain |= firsts
                    yield Chunk(lines, rows)
                    continue
            if kept := [row for row in map(Row, lines, rows) if self._is_data(row, whole)]:
                yield Chunk([row.line for row in kept], [self._padded(row.cells) for row in kept])

    def _may_start_no_data(self, cell: str) -> bool:
        first = cell.strip()
        return first in ("", self._given_header[0]) or first.startswith(COMMENT_MARKS) or bool(TOTALS.fullmatch(first))

    def _is_data(self, row: Row, whole: bool) -> bool:
        line, cells = row
        if line <= self._last_of_header or not any(map(str.strip, cells)) or _is_comment(cells):
            return False
        short = whole and self._delimiter is not None and len(cells) < self._width
        if short or any(map(str.strip, cells[self._width :] + cells[: self._margin])):
            raise ValueError(
                f"Line {line} of {self.name} has {len(cells)} cells, and its header has {self._width}. Look there for "
                "a stray separator or quote, a decimal comma, a note below the table, or a file that was cut short."
            )
        if cells[: self._width] == self._given_header:
            return False  # the header again, where two exports were joined
        if whole and (corner := cells[self._margin].strip()) == self.header[0] and is_called(corner, GENE_NAME, TIME):
            raise ValueError(f"Line {line} of {self.name} starts a second table, under another header. Join the two.")
        if total := TOTALS.fullmatch(cells[self._margin].strip()):
            warn(f"Skipped line {line} of {self.name}, {total[0]!r}, which seems to sum up the other rows.")
        return not total

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (self._width - len(cells))

    def _trimmed(self, cells: list[str]) -> list[str]:
        return self._padded(cells)[self._margin : self._width]


def _first(rows: Iterable[Row], after: int = 0) -> list[Row]:
    taken, counted, cells = [], 0, 0
    for row in rows:
        taken.append(row)
        if row.line > after:
            counted, cells = counted + 1, cells + len(row.cells)
        if counted >= _HEAD_ROWS or (cells > _HEAD_CELLS and counted > 12):
            break
    return taken


def _picked(rows: list[list[str]], columns: Sequence[int], margin: int) -> Iterator[str]:
    first, last = columns[0] + margin, columns[-1] + margin
    if len(columns) == 1:
        return map(itemgetter(first), rows)
    together = last - first + 1 == len(columns)
    pick = itemgetter(slice(first, last + 1)) if together else itemgetter(*(at + margin for at in columns))
    return map("\0".join, map(pick, rows))


def categorical(codes: np.ndarray, names: Iterable[str]) -> pd.Categorical:
    """Each code takes its name, and codes that share a name become one."""
    merged, distinct = pd.factorize(np.fromiter(names, object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=object))


def _stray_word(run: str, notation: Notation) -> tuple[int, str, str]:
    """Its position, its text and the remedy."""
    for at, cell in enumerate(run[1:-1].split("\0")):  # noqa: B007
        try:
            notation.read(cell)
        except ValueError:
            break
    remedy = "Correct it, or leave it empty."
    if looks_numeric(cell):
        remedy = f"The decimal mark was taken to be {notation.decimal!r}; correct the cell, or give --decimal."
    return at, cell.strip()[:40], remedy


def _margin(cells: list[str]) -> int:
    return next(at for at, cell in enumerate(cells) if cell.strip())


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(COMMENT_MARKS) and not any(map(looks_numeric, cells[1:]))
