"""A Parquet file as a Table."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcs.files.reading import Dialect
from jaxcs.files.table import Body, Table, categorical, chunks_of
from jaxcs.files.text import check_unpacked_size
from jaxcs.support.cells import cell_text
from jaxcs.support.messages import import_extra


class ParquetTable(Table):
    """Numeric columns are taken as they are stored, without a detour through text."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self._frame = frame = _frame_in(path)
        # The levels of a MultiIndex are the rows of a header.
        levels = [list(map(cell_text, frame.columns.get_level_values(at))) for at in range(frame.columns.nlevels)]

        def rows() -> Iterator[list[str]]:
            parts = (frame.iloc[start : start + 64].to_numpy(dtype=object) for start in range(0, len(frame), 64))
            return itertools.chain(levels, (list(map(cell_text, row)) for part in parts for row in part))

        lengths = [*frame.select_dtypes("timedelta").to_numpy(dtype=object).ravel(), *frame.columns]
        self._levels, self.durations = len(levels), {cell_text(one) for one in lengths if type(one) is pd.Timedelta}
        super().__init__(path.name, chunks_of(rows), dialect._replace(header_row=dialect.header_row or 1))

    def read(self, text: Sequence[int], numbers: Sequence[int] = ()) -> Body:
        frame = self._frame.iloc[self._last_of_header - self._levels :, self._margin :]
        part = frame.iloc[:, list(numbers)]
        if self._last_of_header < self._levels or any(dtype.kind not in "iuf" for dtype in part.dtypes):
            return super().read(text, numbers)
        return Body({at: _as_text(frame.iloc[:, at]) for at in text}, part.to_numpy(dtype=float, na_value=np.nan))


def _as_text(column: pd.Series) -> pd.Categorical:
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # lists cannot be hashed
        codes, distinct = np.arange(len(column)), pd.Index(column.map(str))
    return categorical(codes, (cell_text(cell).strip() for cell in distinct))


def _frame_in(path: Path) -> pd.DataFrame:
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    unreadable = ValueError(f"{path.name} is not a readable Parquet file: it is damaged, or has a type like Int128.")
    try:
        stored = parquet.read_metadata(path)
        groups = sum(stored.row_group(at).total_byte_size for at in range(stored.num_row_groups))
    except Exception as failure:  # Arrow, and pandas on its metadata, raise many kinds
        raise unreadable from failure
    check_unpacked_size(path, max(groups, 8 * stored.num_rows * stored.num_columns))
    try:
        frame = pd.read_parquet(path, page_checksum_verification=True)
        if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
            frame = frame.reset_index(allow_duplicates=True)
    except Exception as failure:
        raise unreadable from failure
    if frame.empty:
        raise ValueError(f"{path.name} has no rows below its header.")
    return frame
