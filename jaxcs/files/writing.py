"""Write results whole or not at all."""

import gzip
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO

import pandas as pd

from jaxcs.files.delimited import as_text
from jaxcs.support.drafts import atomically, draft_of
from jaxcs.support.messages import import_extra

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_EXTRAS = {".xlsx": ("openpyxl", "xlsx", "Writing xlsx"), ".parquet": ("pyarrow", "parquet", "Writing Parquet")}
_SPREADSHEET_ROWS = 2**20 - 1
_FORMULA = r"(?=\s*[-=+@]|[\t\r])"
_NO_SIGNED_NUMBER = r"(?![-+;\d.]+$)"  # annotation such as a strand stays as it is


def _ending(path: Path) -> str:
    name = path.name.lower()
    ending = Path(name.removesuffix(".gz")).suffix
    if ending not in _SEPARATORS and (ending not in _EXTRAS or name.endswith(".gz")):
        raise ValueError(f"Cannot tell the format of {path.name}. End it in .csv, .tsv, .csv.gz, .xlsx or .parquet.")
    return ending


def files_for(path: Path) -> list[Path]:
    """What writing a table to this path creates. Text has no room for settings, so they go beside it."""
    if (ending := _ending(path)) in _SEPARATORS:
        return [path, path.with_name(path.name + ".json")]
    import_extra(*_EXTRAS[ending])
    return [path]


def check_outputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse now what would fail, or do harm, after the fit."""
    taken = [(path, "an input") for path in inputs]
    for path in outputs:
        for other, role in taken:
            if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"{path} is {role}, and would be overwritten. Choose another name.")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise ValueError(f"Cannot write {path}: it is a folder, a device or read-only. Choose another name.")
        try:
            with draft_of(path):
                pass
        except OSError as failure:
            raise ValueError(
                f"Cannot write {path}: {failure.strerror}. Create its folder, or choose another."
            ) from None
        taken.append((path, "another output"))


def check_room(path: Path, rows: int) -> None:
    if _ending(path) == ".xlsx" and rows > _SPREADSHEET_ROWS:
        raise ValueError(f"A spreadsheet holds {_SPREADSHEET_ROWS:,} rows, not {rows:,}. Write CSV or Parquet.")


def write_table(table: pd.DataFrame, record: Mapping[str, object], path: Path | None, rows: str = "gene") -> None:
    """The table with its ``rows`` named in the first column, and the record of how it was made. None is stdout."""
    table = table.rename_axis(rows).reset_index()
    if path is None:
        _write_text(table, sys.stdout.buffer, ",")
        sys.stdout.flush()
        return
    with atomically(*files_for(path)) as (stream, *beside):
        if (ending := _ending(path)) == ".xlsx":
            _write_spreadsheet(table, record, stream)
        elif ending == ".parquet":
            table.attrs = record
            table.to_parquet(stream, index=False, write_page_checksum=True)
        elif path.name.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=stream, mtime=0) as packed:
                _write_text(table, packed, _SEPARATORS[ending])
        else:
            _write_text(table, stream, _SEPARATORS[ending])
        for settings in beside:
            settings.write(json.dumps(record, indent=2, ensure_ascii=False).encode() + b"\n")


def _write_text(table: pd.DataFrame, stream: IO[bytes] | gzip.GzipFile, separator: str) -> None:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    inert = {}
    for at, (name, cells) in enumerate(table.items()):
        if at == 0 or name in ("group", "reference"):
            inert[name] = _inert(cells, _FORMULA)
        elif cells.dtype.kind == "O" and name != "status":
            inert[name] = _inert(cells, _NO_SIGNED_NUMBER + _FORMULA)
    header = _inert(pd.Series(table.columns), _FORMULA)
    stream.writelines(as_text(table.assign(**inert).set_axis(header, axis=1), separator))


def _inert(cells: pd.Series, start: str) -> pd.Series:
    cells = cells.astype(str)
    if not re.search("\r|\0" + _FORMULA, "\0" + cells.str.cat(sep="\0")):  # one search spares most columns
        return cells
    return cells.str.replace("^" + start, "'", regex=True).str.replace("\r", "\n")


def _write_spreadsheet(table: pd.DataFrame, record: Mapping[str, object], stream: IO[bytes]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    def stored(sheet: object, value: object) -> object:
        if not isinstance(value, str):
            return None if pd.isna(value) or value in (math.inf, -math.inf) else value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        cell.data_type, cell.number_format = "s", "@"  # never a formula, nor a date after an edit
        return cell

    book = Workbook(write_only=True)
    settings = [(name, _as_cell(value)) for name, value in record.items()]
    for title, header, rows in (
        ("results", table.columns, table.itertuples(index=False, name=None)),
        ("settings", ("setting", "value"), settings),
    ):
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "B2"
        sheet.append([stored(sheet, name) for name in header])
        for row in rows:
            sheet.append([stored(sheet, value) for value in row])
    book.save(stream)


def _as_cell(setting: object) -> object:
    if isinstance(setting, list) and all(isinstance(one, str) for one in setting):
        return "\n".join(setting)
    return json.dumps(setting, ensure_ascii=False) if isinstance(setting, dict | list) else setting
