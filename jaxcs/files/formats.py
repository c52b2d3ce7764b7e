"""Open a file as a Table. The format comes from the content, since endings often lie."""

from collections.abc import Collection
from pathlib import Path

from jaxcs.files.parquet import ParquetTable
from jaxcs.files.reading import Dialect
from jaxcs.files.repositories import Deposit, deposit_in
from jaxcs.files.separated import text_table
from jaxcs.files.table import Table
from jaxcs.files.text import read_text
from jaxcs.files.workbook import workbook_table

HDF5 = b"\x89HDF"
_WORKBOOK = b"PK\x03\x04"


def signature(path: Path) -> bytes:
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    if not path.is_file():
        return b""  # a pipe can be read only once
    with path.open("rb") as stream:
        return stream.read(4)


def open_file(path: Path, dialect: Dialect, expected: Collection[str], sheet_option: str) -> Table | Deposit:
    """``expected`` helps to find the header, and ``sheet_option`` is the one that names a workbook's sheet."""
    start = signature(path)
    if start == _WORKBOOK:
        return workbook_table(path, dialect, expected, sheet_option)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path.name} is an old or locked Excel file. Save it as xlsx or CSV, without a password.")
    if dialect.worksheet is not None:
        raise ValueError(f"{path.name} is no xlsx workbook, so it has no sheets. Drop {sheet_option}.")
    if start == b"PAR1":
        return ParquetTable(path, dialect)
    text = read_text(path, dialect.encoding)
    if text.startswith(b"%%MatrixMarket"):
        raise ValueError(
            f"{path.name} is a Matrix Market file, which has no names of genes or samples. Read it with "
            "anndata.io.read_mtx or scanpy.read_10x_mtx, and save it as h5ad."
        )
    return deposit_in(path.name, text, dialect) or text_table(path.name, text, dialect, expected)
