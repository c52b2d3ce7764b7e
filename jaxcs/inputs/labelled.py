"""Tables and columns of other libraries as those of pandas, with their labels, zones and masks."""

import re
from typing import Any

import numpy as np
import pandas as pd

_IDENTIFIERS = re.compile(r"(entrez|gene|probe|feature)?[ _.]?(gene)?[ _.]?(id)?", re.IGNORECASE)


def _kind(value: object) -> tuple[str, str]:
    return type(value).__module__.partition(".")[0], type(value).__name__


def is_foreign(value: object) -> bool:
    library, name = _kind(value)
    return library in ("polars", "pyarrow", "xarray") or (library.startswith("dask") and name != "Array")


def as_pandas(value: Any) -> Any:
    """A Series or DataFrame, of another library's column or table or of a masked array. All else stays as it is."""
    library, name = _kind(value)
    if isinstance(value, np.ma.MaskedArray) and value.ndim in (1, 2):
        frame = pd.DataFrame(value.data).mask(np.ma.getmaskarray(value).reshape(len(value), -1))
        return frame if value.ndim == 2 else frame[0].rename(None)
    if not is_foreign(value):
        return value
    if library in ("xarray", "pyarrow"):
        return value.to_pandas()
    if library.startswith("dask"):
        return _with_one_numbering(value.compute())
    if name == "Series":  # to_pandas would need pyarrow, and to_numpy drops a zone
        kind = type(value.dtype).__name__
        plain = (value.dtype.is_integer() or value.dtype.is_float()) and not kind.endswith("128")  # NumPy has none such
        levels = pd.CategoricalDtype(value.dtype.categories.to_list()) if kind == "Enum" else None
        dtype = "category" if kind == "Categorical" else levels
        return pd.Series(value.to_numpy() if plain else value.to_list(), name=value.name or None, dtype=dtype)
    frame = value.collect() if name == "LazyFrame" else value
    return pd.DataFrame({column.name: as_pandas(column) for column in frame.get_columns()})


def _with_one_numbering(table: Any) -> Any:
    """Each partition of Dask's numbers its own rows, and such numbers are no names."""
    index = getattr(table, "index", None)
    if index is None or index.name is not None or index.dtype.kind != "i" or not len(index):
        return table
    restarts = (index[1:] == 0) | (np.diff(index) == 1)
    return table.reset_index(drop=True) if not index.is_unique or (index[0] == 0 and restarts.all()) else table


def indexed_by_names(frame: pd.DataFrame, labels: pd.Index | None = None) -> pd.DataFrame:
    """A frame that has no index keeps its names in a column: the first, or the one that holds these labels."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.shape[1] < 2:
        return frame
    for name, column in (frame.iloc[:, :1] if labels is None else frame).items():
        holds_names = pd.api.types.is_string_dtype(column) or _IDENTIFIERS.fullmatch(str(name))
        if holds_names and (labels is None or labels.isin(column).all()):
            return frame.set_index(name)
    return frame
