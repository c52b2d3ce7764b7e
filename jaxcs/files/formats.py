"""Open delimited text, a spreadsheet or Parquet as a Table."""

import csv
import datetime as dt
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.files.table import Table
from jaxcs.files.text import check_unpacked_size, read_text
from jaxcs.support.messages import import_extra, listing, warn

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_DELIMITERS = ("\t", ";", "|", ",", " ")


class Dialect(NamedTuple):
    """What the user states, where a file cannot."""

    encoding: str | None = None
    decimal: str | None = None


def signature(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    if not path.is_file():
        return b""  # a pipe can be read only once
    with path.open("rb") as stream:
        return stream.read(4)


def open_table(path: Path, dialect: Dialect, expected: Collection[str] = ()) -> Table:
    """The format comes from the content, since endings often lie. ``expected`` helps to find the header."""
    start = signature(path)
    if start == b"PK\x03\x04":
        rows = _spreadsheet_rows(path)
        return Table(path, lambda: enumerate(rows, start=1), expected, decimal=dialect.decimal)
    if start == b"PAR1":
        return _ParquetTable(path, dialect)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path.name} is an old or locked Excel file. Save it as xlsx or CSV, without a password.")
    text = read_text(path, dialect.encoding)
    delimiter = _delimiter(text, path)
    return Table(path, lambda: _text_rows(text, delimiter, path), expected, delimiter, dialect.decimal)


def _text_rows(text: str, delimiter: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    lines = (match[0].strip() if delimiter == " " else match[0] for match in _LINE.finditer(text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"Line {line} of {path.name} cannot be read. Look there for a quote left open.") from None


def _delimiter(text: str, path: Path) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(delimiter: str) -> float:
        try:
            rows = (cells for _, cells in _text_rows(text, delimiter, path) if any(map(str.strip, cells)))
            widths = Counter(len(cells) for cells in itertools.islice(rows, 100))
        except ValueError:
            return 0
        del widths[1]
        # A header may be a cell short, and a line that is split at all counts for a little.
        best = max((count + min(widths[width - 1], 1) for width, count in widths.items()), default=0)
        return best + widths.total() / 2

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    spaces = scores.pop(" ")
    best = max(scores, key=scores.__getitem__)
    if spaces > 2 * scores[best] and not re.search(r"\d [AP]M|\d \d+:", text[:4096], re.IGNORECASE):
        return " "
    return best if scores[best] else "\t"


def cell_text(cell: object) -> str:
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    if isinstance(cell, dt.timedelta):
        return repr(cell / dt.timedelta(hours=1))
    if isinstance(cell, dt.datetime):
        return cell.isoformat(" ")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else str(cell)


def _spreadsheet_rows(path: Path) -> list[list[str]]:
    unreadable = ValueError(f"{path.name} is not a readable xlsx file. Unzip it, or save it again as xlsx or CSV.")
    try:
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(path, sum(member.file_size for member in archive.infolist()))
    except zipfile.BadZipFile:
        raise unreadable from None
    openpyxl = import_extra("openpyxl", "xlsx", "Reading xlsx")
    try:
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in sheets:
                sheet.reset_dimensions()  # some programs state a wrong size
                rows = [list(map(cell_text, row)) for row in sheet.iter_rows(values_only=True)]
                if any(map(any, rows)):
                    break
    except Exception as failure:  # openpyxl lets zip, XML and key errors through
        raise unreadable from failure
    if len(sheets) > 1:
        others = listing(other.title for other in sheets if other is not sheet)
        warn(f"Read the sheet {sheet.title!r} of {path.name}, and not: {others}.")
    width = max(map(len, rows), default=0)
    return [row + [""] * (width - len(row)) for row in rows]


class _ParquetTable(Table):
    """Numeric columns are taken as they are stored, without a detour through text."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
        unreadable = ValueError(f"{path.name} is not a readable Parquet file. Copy or write it again.")
        try:
            stored = parquet.read_metadata(path)
        except (OSError, ValueError) as failure:
            raise unreadable from failure
        groups = sum(stored.row_group(at).total_byte_size for at in range(stored.num_row_groups))
        check_unpacked_size(path, max(groups, 8 * stored.num_rows * stored.num_columns))
        try:
            frame = pd.read_parquet(path)
        except (OSError, ValueError) as failure:
            raise unreadable from failure
        if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
            frame = frame.reset_index(allow_duplicates=True)
        if frame.empty:
            raise ValueError(f"{path.name} has no rows below its header.")
        self._frame, header = frame, list(map(cell_text, frame.columns))

        def rows() -> Iterator[tuple[int, list[str]]]:
            body = (list(map(cell_text, row)) for row in frame.itertuples(index=False, name=None))
            return enumerate(itertools.chain([header], body))

        super().__init__(path, rows, header, decimal=dialect.decimal)

    def numbers(self, columns: Sequence[int], label: int | None) -> tuple[np.ndarray, list[str]]:
        part = self._frame.iloc[:, list(columns)]
        if label is None or any(dtype.kind not in "iuf" for dtype in part.dtypes):
            return super().numbers(columns, label)
        labels = [cell_text(cell).strip() for cell in self._frame.iloc[:, label]]
        return part.to_numpy(dtype=float, na_value=np.nan), labels
