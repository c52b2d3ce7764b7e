"""A file of any format as a header over rows of cells."""

import array
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcs.files.numbers import Notation, find_notation, looks_numeric
from jaxcs.support.clock import tidy
from jaxcs.support.messages import listing, warn

Rows = Callable[[], Iterable[tuple[int, list[str]]]]

HEAD_ROWS = 200
_TITLE_ROWS = 100
_PUNCTUATION = re.compile(r"[\W_]")
_COMMENT_MARKS = ("#", "!")
_SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average", "median")


def folded(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return _PUNCTUATION.sub("", tidy(name).casefold())


def find_column(names: Sequence[str], wanted: str, where: str) -> int:
    for same in (str, lambda name: tidy(name).casefold(), folded):
        found = [at for at, name in enumerate(names) if same(name) == same(wanted)]
        if len(found) > 1:
            raise ValueError(f"More than one column of {where} is named {wanted!r}. Rename all but one.")
        if found:
            return found[0]
    raise ValueError(f"There is no column {wanted!r} in {where}. Its columns are: {listing(names, 15)}.")


class Table:
    """Rows are read anew for each use, so a large matrix is never held as strings."""

    def __init__(
        self,
        path: Path,
        rows: Rows,
        expected: Collection[str] = (),
        delimiter: str | None = None,
        decimal: str | None = None,
    ) -> None:
        self.name, self._rows, self._delimiter, self._decimal = path.name, rows, delimiter, decimal
        head = list(itertools.islice(self._filled_rows(), HEAD_ROWS))
        if len(head) < 2:
            raise ValueError(f"{self.name} has {'no rows below its header' if head else 'no content'}.")
        at = _header_position([cells for _, cells in head], expected)
        self._header_line, header = head[at]
        body = [cells for _, cells in head[at + 1 :] if not _is_comment(cells)]
        if not body:
            raise ValueError(f"{self.name} has no rows below its header.")
        used = max(map(_used_width, body))
        if used == _used_width(header) + 1 and all(len(cells) > len(header) for cells in body):
            header = ["", *header]  # R writes no cell above its row names
        width = max(_used_width(header), min(used, len(header)))
        self._margin = min(_margin(cells) for cells in [header, *body])
        self._given_header = [cell.strip() for cell in header[:width]]
        self.header = self._given_header[self._margin :]
        self.head = [cells for _, cells in itertools.islice(self._body(), HEAD_ROWS)]

    def _filled_rows(self) -> Iterator[tuple[int, list[str]]]:
        return ((line, cells) for line, cells in self._rows() if any(map(str.strip, cells)))

    def _body(self, whole_rows: bool = False) -> Iterator[tuple[int, list[str]]]:
        width = len(self._given_header)
        for line, cells in self._filled_rows():
            if line <= self._header_line or _is_comment(cells):
                continue
            short = whole_rows and self._delimiter is not None and len(cells) < width
            if short or any(map(str.strip, cells[width:])) or any(map(str.strip, cells[: self._margin])):
                raise ValueError(
                    f"Line {line} of {self.name} has {len(cells)} cells, and its header has {width}. Look there for "
                    "a stray separator or quote, a note below the table, or a file that was cut short."
                )
            if cells[:width] == self._given_header:
                continue  # the header again, where two exports were joined
            if (first := cells[self._margin].strip() if len(cells) > self._margin else "").lower() in _SUMMARY_ROWS:
                warn(f"Skipped line {line} of {self.name}, {first!r}, which seems to sum up the other rows.")
                continue
            yield line, (cells + [""] * (width - len(cells)))[self._margin : width]

    def text(self, columns: Sequence[int]) -> pd.DataFrame:
        """These columns, stripped of spaces."""
        cells = [[row[at].strip() for at in columns] for _, row in self._body()]
        return pd.DataFrame(cells, columns=pd.Index([self.header[at] for at in columns], dtype=object), dtype=object)

    def notation(self, rows: Iterable[Sequence[str]]) -> Notation:
        if self._delimiter is None and self._decimal is None:
            return Notation()  # a spreadsheet's numbers are stored as numbers
        return find_notation(rows, self._delimiter, self._decimal, self.name)

    def numbers(self, columns: Sequence[int], label: int | None) -> tuple[np.ndarray, list[str]]:
        """These columns as numbers, and the ``label`` column as text."""
        together = list(columns) == list(range(columns[0], columns[-1] + 1))

        def picked(row: list[str]) -> list[str]:
            return row[columns[0] : columns[-1] + 1] if together else [row[at] for at in columns]

        notation = self.notation(picked(row) for _, row in self._body())
        values = array.array("d")
        labels: list[str] = []
        for line, row in self._body(whole_rows=True):
            labels.append(str(len(labels) + 1) if label is None else row[label].strip())
            try:
                values.extend(notation.read_row(picked(row)))
            except ValueError:
                raise self._stray_word(line, labels[-1], row, columns, notation) from None
        return np.frombuffer(values).reshape(-1, len(columns)), labels

    def _stray_word(
        self, line: int, label: str, row: list[str], columns: Sequence[int], notation: Notation
    ) -> Exception:
        for at in columns:
            try:
                notation.read(row[at])
            except ValueError:
                break
        remedy = "Correct it, or leave it empty."
        if looks_numeric(row[at]):
            remedy = f"The decimal mark was taken to be {notation.decimal!r}; correct the cell, or give --decimal."
        return ValueError(
            f"{self.name} has {row[at].strip()[:40]!r} where a number belongs, in row {label} (line {line}), column "
            f"{self.header[at]}. {remedy}"
        )


def _used_width(cells: list[str]) -> int:
    return next((at + 1 for at in reversed(range(len(cells))) if cells[at].strip()), 0)


def _margin(cells: list[str]) -> int:
    return next(at for at, cell in enumerate(cells) if cell.strip())


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(_COMMENT_MARKS) and not any(map(looks_numeric, cells[1:]))


def _header_position(rows: list[list[str]], expected: Collection[str]) -> int:
    """The row with the most expected names, or else the first that is about as full as the body."""
    wanted = set(map(folded, expected)) - {""}
    filled = [sum(bool(cell.strip()) for cell in cells) for cells in rows]
    if wanted:
        matches = [
            len(wanted.intersection(map(folded, cells))) * (n > 1)
            for cells, n in zip(rows[:_TITLE_ROWS], filled, strict=False)
        ]
        if max(matches) >= min(2, len(wanted)) and not all(map(str.isdigit, wanted)):
            return matches.index(max(matches))
    typical = max(Counter(filled[len(filled) // 2 :]).items(), key=lambda pair: pair[::-1])[0]
    for at, cells in enumerate(rows[:-1]):
        widest = _used_width(cells) + 1 >= max(map(_used_width, rows[at + 1 : at + 4]))
        if filled[at] >= max(min(2, typical), 0.7 * typical) and widest and not _is_title(cells, rows[at + 1]):
            return at
    return 0


def _is_title(cells: list[str], below: list[str]) -> bool:
    return cells[0].startswith(_COMMENT_MARKS) and _used_width(cells) != _used_width(below)
