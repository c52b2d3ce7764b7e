"""From delimited text to rows of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

from jaxcs.files.reading import Dialect
from jaxcs.files.table import Chunk, Table

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINE_BREAK = re.compile(r"\r\n|\r|\n")
# Few enough rows stay in the processor's cache, and do not wake the garbage collector.
_CHUNK_ROWS, _CHUNK_CELLS = 256, 2**14


def text_table(name: str, text: bytes, dialect: Dialect, expected: Collection[str]) -> Table:
    delimiter = _delimiter(text, dialect.header_row or 1)
    return Table(name, lambda: chunks_in(lines_of(text), delimiter, name), dialect, expected, delimiter)


def lines_of(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")


def chunks_in(lines: Iterable[str], delimiter: str, name: str, first_line: int = 1) -> Iterator[Chunk]:
    reader, size = _reader(lines, delimiter), 8
    while True:
        start = first_line + reader.line_num
        if not (rows := rows_in(reader, size)):
            return
        end = first_line + reader.line_num
        yield Chunk(range(start, end) if end - start == len(rows) else _starts(rows, start, delimiter, name)[:-1], rows)
        size = min(_CHUNK_ROWS, 1 + _CHUNK_CELLS // (1 + max(map(len, rows))))


def rows_in(reader: Iterable[list[str]], most: int) -> list[list[str]]:
    """csv limits the size of a cell, for the whole process."""
    limit = csv.field_size_limit(2**31 - 1)
    try:
        return list(itertools.islice(reader, most))
    finally:
        csv.field_size_limit(limit)


def _reader(lines: Iterable[str], delimiter: str) -> "csv.Reader":  # type: ignore[name-defined]
    return csv.reader(map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)


def _starts(rows: list[list[str]], line: int, delimiter: str, name: str) -> list[int]:
    """The line of each row and of the next, where cells hold line breaks. No cell may have swallowed rows."""
    starts = [line]
    for cells in rows:
        for at, cell in enumerate(cells):
            if "\n" in cell or "\r" in cell:
                first, *later = (part.count(delimiter) for part in _LINE_BREAK.split(cell))
                if at + first >= max(len(cells) - 1, 1) and (later[-1] == at or at + first in later):
                    raise ValueError(f"Line {line} of {name} has a quote that is left open. Remove it.")
                line += len(later)
        starts.append(line := line + 1)
    return starts


def _delimiter(text: bytes, first_line: int) -> str:
    """The one that splits the most lines into the same number of cells."""
    lines, size = [], 0
    for line in filter(str.strip, itertools.islice(lines_of(text), first_line - 1, None)):
        lines.append(line)
        if len(lines) >= 1000 or ((size := size + len(line)) > 2**19 and len(lines) > 10):
            break

    def agreement(delimiter: str, lines: Iterable[str]) -> float:
        widths = Counter(map(len, rows_in((row for row in _reader(lines, delimiter) if any(map(str.strip, row))), 100)))
        del widths[1]
        # A header may be a cell short, and a line that is split at all counts for a little.
        best = max((count + min(widths[width - 1], 1) for width, count in widths.items()), default=0)
        return best + widths.total() / 2

    # An open quote would hide the very lines that its delimiter splits.
    balanced = [line for line in lines if line.count('"') % 2 == 0]
    scores = {mark: max(agreement(mark, lines), agreement(mark, balanced)) for mark in _DELIMITERS}
    spaces = scores.pop(" ")
    best = max(scores, key=scores.__getitem__)
    if spaces > 2 * scores[best] and not re.search(r"\d [AP]M|\d \d+:", "".join(lines)[:4096], re.IGNORECASE):
        return " "
    return best if scores[best] else "\t"
