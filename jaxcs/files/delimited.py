"""A table as delimited text: the bytes of ``DataFrame.to_csv``, several times sooner."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import orjson
import pandas as pd

_ROWS_AT_ONCE = 2**13


def as_text(table: pd.DataFrame, separator: str) -> Iterator[bytes]:
    """In pieces, without the index."""
    yield _lines([_quoted(list(map(str, table.columns)), separator)], separator)
    is_float = (table.dtypes == np.float64).tolist()
    runs = [(floats, list(run)) for floats, run in itertools.groupby(range(len(is_float)), is_float.__getitem__)]
    for start in range(0, len(table), _ROWS_AT_ONCE):
        part, pieces = table.iloc[start : start + _ROWS_AT_ONCE], []
        for floats, run in runs:
            if floats:
                pieces.append(_numbers(np.ascontiguousarray(part.iloc[:, run]), separator))
            else:
                pieces += [_words(part.iloc[:, at], separator) for at in run]
        yield _lines(zip(*pieces, strict=True), separator)


def _lines(rows: Iterable[Iterable[str]], separator: str) -> bytes:
    return ("\n".join(map(separator.join, rows)) + "\n").encode()


def _words(column: pd.Series, separator: str) -> list[str]:
    return _quoted(column.astype(str).where(column.notna(), "").tolist(), separator)


def _numbers(numbers: np.ndarray, separator: str) -> list[str]:
    """Each row as one piece."""
    odd = (abs(numbers) >= 1e16) | ((abs(numbers) < 1e-4) & (numbers != 0))  # JSON spells these otherwise
    text = orjson.dumps(np.where(odd, np.nan, numbers), option=orjson.OPT_SERIALIZE_NUMPY).decode()[2:-2]
    gaps = np.full(np.count_nonzero(odd | np.isnan(numbers)), "", object)
    gaps[odd[odd | np.isnan(numbers)]] = list(map(repr, numbers[odd].tolist()))
    text = text.replace("null", "%s") % tuple(gaps)
    return text.replace(",", separator).split(f"]{separator}[")


def _quoted(cells: list[str], separator: str) -> list[str]:
    special = re.compile(f'["\n\r{separator}]').search
    if not special("".join(cells)):
        return cells
    return ['"' + cell.replace('"', '""') + '"' if special(cell) else cell for cell in cells]
