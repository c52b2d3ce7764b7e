"""A table as delimited text: the bytes of ``DataFrame.to_csv``, several times sooner."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import orjson
import pandas as pd

_ROWS_AT_ONCE = 2**13


def as_text(table: pd.DataFrame, separator: str) -> Iterator[bytes]:
    """In pieces, without the index."""
    yield _lines([_quoted(map(str, table.columns), separator)], separator)
    for start in range(0, len(table), _ROWS_AT_ONCE):
        part = table.iloc[start : start + _ROWS_AT_ONCE]
        yield _lines(zip(*(_cells(column, separator) for _, column in part.items()), strict=True), separator)


def _lines(rows: Iterable[Iterable[str]], separator: str) -> bytes:
    return ("\n".join(map(separator.join, rows)) + "\n").encode()


def _cells(column: pd.Series, separator: str) -> list[str]:
    if column.dtype != np.float64:
        return _quoted(column.astype(str).where(column.notna(), "").tolist(), separator)
    numbers = np.ascontiguousarray(column)
    cells = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY).decode()[1:-1].replace("null", "").split(",")
    for at in np.flatnonzero((abs(numbers) >= 1e16) | ((abs(numbers) < 1e-4) & (numbers != 0))):
        cells[at] = repr(float(numbers[at]))  # JSON spells exponents otherwise, and has no infinity
    return cells


def _quoted(cells: Iterable[str], separator: str) -> list[str]:
    special = re.compile(f'["\n\r{separator}]').search
    return ['"' + cell.replace('"', '""') + '"' if special(cell) else cell for cell in cells]
