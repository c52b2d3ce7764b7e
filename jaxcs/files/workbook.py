"""A sheet of an xlsx file as a Table."""

import datetime as dt
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxcs.files.reading import Dialect
from jaxcs.files.table import Table, chunks_of
from jaxcs.files.text import check_unpacked_size
from jaxcs.support.cells import cell_text
from jaxcs.support.messages import counted, import_extra, listing, warn
from jaxcs.support.moments import SPREADSHEET_EPOCH


def workbook_table(path: Path, dialect: Dialect, expected: Collection[str], option: str) -> Table:
    """``option`` is the one that names the sheet."""
    with _failing_clearly(path), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_unpacked_size(path, size)
    with _opened(path, stored_values=False) as book:
        titles = [sheet.title for sheet in book.worksheets]
        visible = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"] or titles
        for title in visible if dialect.worksheet is None else [_chosen(titles, dialect.worksheet, path)]:
            rows, formulas, durations = _cells(book, title, path, lambda cell: cell.data_type == "f")
            if any(map(any, rows)):
                break
    if dialect.worksheet is None and len(visible) > 1:
        others = listing(other for other in visible if other != title)
        warn(f"Read the sheet {title!r} of {path.name}, and not: {others}. {option} names the one to read.")
    if formulas:
        with _opened(path, stored_values=True) as book:
            rows, blanks, durations = _cells(book, title, path, _has_no_value)
        if empty := list(filter(set(formulas).__contains__, blanks)):
            warn(
                f"{path.name} has {counted(len(empty), 'formula')} with no stored value, taken as missing: "
                f"{listing(empty, 4)}. Open it in a spreadsheet program and save it, which computes them."
            )
    width = max(map(len, rows), default=0)
    name = path.name if dialect.worksheet is None else f"{path.name} (sheet {title})"
    table = Table(name, chunks_of(lambda: (row + [""] * (width - len(row)) for row in rows)), dialect, expected)
    table.durations = durations
    return table


@contextmanager
def _failing_clearly(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            yield
    except Exception as failure:  # openpyxl lets zip, XML and key errors through
        message = f"{path.name} is not a readable xlsx file. Unzip it, or save it again as xlsx or CSV."
        raise ValueError(message) from failure


@contextmanager
def _opened(path: Path, stored_values: bool) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "xlsx", "Reading xlsx")
    with path.open("rb") as stream:
        with _failing_clearly(path):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=stored_values)
            book.worksheets[0]
        yield book


def _chosen(titles: list[str], wanted: str | int, path: Path) -> str:
    """By name, or else by number from 1."""
    numbered = {str(at): title for at, title in enumerate(titles, start=1)}
    named = {} if isinstance(wanted, int) else {title.strip().casefold(): title for title in titles}
    if title := (numbered | named).get(str(wanted).strip().casefold()):
        return title
    raise ValueError(f"{path.name} has no sheet {wanted!r}. Its sheets are: {listing(titles, 15)}.")


def _cells(book: Any, title: str, path: Path, wanted: Callable) -> tuple[list[list[str]], list[str], set[str]]:
    """The rows as text, the places of the wanted cells, and the text of those that are lengths of time."""
    rows, places, durations = [], list[str](), set[str]()
    with _failing_clearly(path):
        book[title].reset_dimensions()  # some programs state a wrong size
        for row in book[title].iter_rows():
            values = [_as_length(cell.value) if cell.data_type == "d" else cell.value for cell in row]
            rows.append(list(map(cell_text, values)))
            durations.update(cell_text(value) for value in values if type(value) is dt.timedelta)
            places += [cell.coordinate for cell in row if wanted(cell)]
        _fill_merged_rows(rows, book[title])
    return rows, places, durations


def _as_length(value: object) -> object:
    """A clock time of 24:00 or more is stored as a date early in 1900."""
    return value - SPREADSHEET_EPOCH if isinstance(value, dt.datetime) and value < dt.datetime(1900, 2, 1) else value


def _fill_merged_rows(rows: list[list[str]], sheet: Any) -> None:
    """A cell that is merged downwards stands for each of its rows. A sheet that is streamed does not list those."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        merged = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', source.read())
    for column, top, _, bottom in (range_boundaries(one.decode()) for one in merged):
        if top <= len(rows) and column <= len(rows[top - 1]):
            for row in rows[top:bottom]:
                row[len(row) :] = [""] * (column - len(row))
                row[column - 1] = rows[top - 1][column - 1]


def _has_no_value(cell: Any) -> bool:
    """A formula whose result is empty text has one. A cell that the file leaves out has no place."""
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
