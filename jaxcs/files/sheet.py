"""A sample sheet, or any small table with named columns."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd

from jaxcs.files.formats import Dialect, cell_text, open_table
from jaxcs.files.numbers import Notation, is_missing, looks_numeric
from jaxcs.files.table import find_column, folded
from jaxcs.support.clock import tidy
from jaxcs.support.messages import listing

# Among labels, "None" may well be a treatment, and "-" a genotype.
_MISSING_LABELS = {"", "na", "n/a", "#n/a", "nan", "<na>", "null"}
_LIKE_A_CODE = r"^0\d|\.\d*[1-9]0+$|^\d{16}"  # 007, 1.10, or more digits than a float holds


@dataclass(frozen=True)
class Sheet:
    cells: pd.DataFrame  # text
    name: str
    notation: Callable[[list[list[str]]], Notation]  # finds the decimal mark of some cells

    @classmethod
    def read(cls, path: Path, dialect: Dialect, expected: str) -> "Sheet":
        table = open_table(path, dialect, [expected])
        return cls(table.text(range(len(table.header))), table.name, table.notation)

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> "Sheet":
        cells = frame.astype(object).map(cell_text).astype(object)
        return cls(cells.set_axis(list(map(str, frame.columns)), axis=1), name, lambda _: Notation())

    def has(self, column: str) -> bool:
        return folded(column) in map(folded, self.cells.columns)

    def text(self, column: str) -> pd.Series:
        return self.cells.iloc[:, find_column(list(self.cells.columns), column, self.name)]

    def labels(self, column: str) -> pd.Series:
        """Text, with NaN where it is missing."""
        return _labels(self.text(column))

    def values(self, column: str) -> pd.Series:
        """Numbers if every cell is one, and otherwise labels."""
        return self._values(self.text(column))

    def _values(self, cells: pd.Series) -> pd.Series:
        if not all(looks_numeric(cell) or is_missing(cell) for cell in cells):
            return _labels(cells)
        return cells.map(self.notation([list(cells)]).read).astype(float)

    def typed(self) -> pd.DataFrame:
        """Every column, as numbers where that keeps distinct cells distinct: 007 and 7 stay text."""
        columns = []
        for _, cells in self.cells.items():
            try:
                values = self._values(cells)
            except ValueError:
                values = _labels(cells)
            merged = values.nunique() < cells[values.notna()].nunique()
            if merged and cells.str.contains(_LIKE_A_CODE).any():
                values = _labels(cells)
            whole = values.dtype == float and (values.abs() < 1e15).all() and (values % 1 == 0).all()
            columns.append(values.astype(int) if whole else values)
        return pd.concat(columns, axis=1) if columns else self.cells

    def rows(self, keep: slice | Sequence[int] | np.ndarray, index: Sequence[str] | None = None) -> "Sheet":
        cells = self.cells.iloc[keep]
        return replace(self, cells=cells if index is None else cells.set_axis(pd.Index(index, name="sample")))

    def matching(self, where: Mapping[str, object]) -> np.ndarray:
        """Rows that have, in every named column, the value or one of the values."""
        keep = np.ones(len(self.cells), bool)
        for column, wanted in where.items():
            cells = self.text(column)
            values = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
            keep &= np.any([_equal(cells, str(value), column, self.name) for value in values], axis=0)
        if not keep.any():
            raise ValueError(f"No row of {self.name} meets every condition on {listing(where)}. Drop one.")
        return keep


def _labels(cells: pd.Series) -> pd.Series:
    return cells.map(lambda cell: np.nan if cell.lower() in _MISSING_LABELS else normalize("NFC", cell)).astype(object)


def _equal(cells: pd.Series, value: str, column: str, name: str) -> np.ndarray:
    for same in (tidy, lambda text: re.sub(r"[.,]0+$", "", tidy(text)).casefold()):
        if (found := (cells.map(same) == same(value)).to_numpy()).any():
            return found
    raise ValueError(f"No row of {name} has {column}={value}. Its values are: {listing(cells.unique(), 12)}.")
