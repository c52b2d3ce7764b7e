"""A sample sheet, or any small table with named columns."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd

from jaxcs.files import conditions
from jaxcs.files.formats import open_file
from jaxcs.files.numbers import Notation, looks_numeric, run_of
from jaxcs.files.reading import Dialect
from jaxcs.files.table import Table
from jaxcs.files.vocabulary import find_column
from jaxcs.support.cells import SPREADSHEET_ERRORS, cell_text, folded, is_missing, tidy
from jaxcs.support.messages import listing, warn
from jaxcs.support.timing import Source

# Among labels, "None" may well be a treatment, and "-" a genotype.
_MISSING_LABELS = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", *SPREADSHEET_ERRORS}
_LIKE_A_CODE = r"^0\d|\.\d*[1-9]0+$|^\d{16}"  # 007, 1.10, or more digits than a float holds


@dataclass(frozen=True)
class Sheet:
    cells: pd.DataFrame  # text
    name: str
    notation: Callable[[Sequence[str]], Notation] = lambda _: Notation()  # finds the decimal mark of some runs
    durations: Collection[str] = ()  # the cells that were stored as lengths of time, and are in hours

    @classmethod
    def within(cls, table: Table, cells: pd.DataFrame) -> "Sheet":
        return cls(cells, table.name, table.notation, table.durations)

    @classmethod
    def read(cls, path: Path, dialect: Dialect, expected: str) -> "Sheet":
        opened = open_file(path, dialect, [expected], "--samples-worksheet")
        if isinstance(opened, Table):
            return cls.within(opened, opened.frame(opened.read(range(len(opened.header))).text))
        return cls(opened.samples.rename_axis("sample").reset_index(allow_duplicates=True), path.name)

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> "Sheet":
        cells = frame.astype(object).map(cell_text).astype(object)
        return cls(cells.set_axis(list(map(str, frame.columns)), axis=1), name)

    def has(self, column: str) -> bool:
        return folded(column) in map(folded, self.cells.columns)

    def text(self, column: str, remedy: str = "") -> pd.Series:
        return self.cells.iloc[:, find_column(list(self.cells.columns), column, self.name, remedy)]

    def times(self, column: str, remedy: str = "") -> pd.Series:
        return self.with_durations(self.text(column, remedy))

    def with_durations(self, cells: pd.Series) -> pd.Series:
        """They state their unit, so that no other is applied to them."""
        return cells.where(~cells.isin(self.durations), cells + " h")

    def source(self, column: str, what: str) -> Source:
        """Of the times in a column."""
        noun = "row" if isinstance(self.cells.index[0], int | np.integer) else "sample"
        labels = [f"{noun} {label + 1 if noun == 'row' else label}" for label in self.cells.index]
        return Source(what, str(self.text(column).name), f" in {self.name}", labels)

    def labels(self, column: str) -> pd.Series:
        """Text, with NaN where it is missing."""
        return self._distinct(_labels(self.text(column)))

    def values(self, column: str) -> pd.Series:
        """Numbers if every cell is one, and otherwise labels."""
        return self._distinct(self._values(self.text(column)))

    def _distinct(self, labels: pd.Series) -> pd.Series:
        spellings: dict[str, str] = {}
        for label in labels.dropna().unique() if labels.dtype == object else ():
            if (first := spellings.setdefault(label.casefold(), label)) != label:
                warn(f"In the column {labels.name} of {self.name}, {first!r} and {label!r} count as two, not as one.")
                break
        return labels

    def _values(self, cells: pd.Series) -> pd.Series:
        distinct = cells.unique()
        if not all(looks_numeric(cell) or is_missing(cell) for cell in distinct):
            return _labels(cells)
        read = self.notation([run_of(distinct)]).read
        try:
            return cells.map(dict(zip(distinct, map(read, distinct), strict=True))).astype(float)
        except ValueError as failure:
            raise ValueError(
                f"Cannot read {str(failure)[-40:]!r} in the column {cells.name} of {self.name} as a number. Correct "
                "it, or give --decimal."
            ) from None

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

    def beside(self, more: pd.DataFrame) -> "Sheet":
        """With those columns of ``more`` that it lacks. Rows go by position."""
        new = more.loc[:, [bool(column) and not self.has(column) for column in more.columns]]
        if new.empty:
            return self
        return replace(self, cells=pd.concat([self.cells, new.set_axis(self.cells.index)], axis=1))

    def split(self, key: str) -> tuple[str, str]:
        """The column and the sign of a condition. A column may itself have a name such as "dose>"."""
        return (key, "=") if str(key) in self.cells.columns else conditions.split(key)

    def matching(self, where: Mapping[str, object]) -> np.ndarray:
        """Rows that meet every condition. A cell that is missing meets no comparison."""
        keep = np.ones(len(self.cells), bool)
        for key, wanted in where.items():
            column, sign = self.split(key)
            cells = self.text(column)
            values = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
            if sign in conditions.ORDERS:
                keep &= np.all([self._compared(column, sign, str(value)) for value in values], axis=0)
                continue
            equal = np.any([_equal(cells, str(value), column, self.name) for value in values], axis=0)
            keep &= equal if sign == "=" else ~equal & _labels(cells).notna().to_numpy()
            self._distinct(cells)
        if not keep.any():
            raise ValueError(f"No row of {self.name} meets every condition on {listing(where)}. Drop one.")
        return keep

    def _compared(self, column: str, sign: str, bound: str) -> np.ndarray:
        cells = self.text(column)
        if (numbers := self._values(cells)).dtype != float:
            words = [cell for cell in cells.unique() if not (looks_numeric(cell) or is_missing(cell))]
            raise ValueError(
                f"The column {column} of {self.name} holds {listing(map(repr, words), 3)}, so it has no order. Choose "
                "its values with = or !=."
            )
        if not np.isfinite(limit := pd.to_numeric(bound, errors="coerce")):
            raise ValueError(f"Cannot read {column}{sign}{bound} for {self.name}. Compare with a number, such as 0.5.")
        return np.asarray(conditions.ORDERS[sign](numbers.to_numpy(), float(limit)))


def _labels(cells: pd.Series) -> pd.Series:
    return cells.map(lambda cell: np.nan if cell.lower() in _MISSING_LABELS else normalize("NFC", cell)).astype(object)


def _equal(cells: pd.Series, value: str, column: str, name: str) -> np.ndarray:
    for same in (tidy, lambda text: re.sub(r"[.,]0+$", "", tidy(text)).casefold()):
        if (found := (cells.map(same) == same(value)).to_numpy()).any():
            return found
    raise ValueError(f"No row of {name} has {column}={value}. Its values are: {listing(cells.unique(), 12)}.")
