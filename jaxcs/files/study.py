"""Read an expression file, and its sample sheet, into what ``fit`` takes."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcs.files.formats import Dialect, open_table, signature
from jaxcs.files.long import is_long, read_long
from jaxcs.files.matrix import Matrix, with_header_times, with_sheet
from jaxcs.files.names import SampleNames
from jaxcs.files.sheet import Sheet
from jaxcs.support.clock import to_hours
from jaxcs.support.messages import counted, import_extra, noting

_SERIAL_DATES = 32_874, 73_051  # 1990 to 2100


class Study(NamedTuple):
    """What ``read_study`` found.

    Attributes:
        expression: A DataFrame of genes × samples or, for h5ad, AnnData that stays on disk.
        time: Each sample's time, NaN where it has none.
        samples: The sample sheet, in the order of the expression.
        description: What was read, in a line.
    """

    expression: Any
    time: pd.Series
    samples: pd.DataFrame
    description: str


def read_study(
    expression: str | os.PathLike[str],
    samples: str | os.PathLike[str] | None = None,
    *,
    time: str = "time",
    where: Mapping[str, object] | None = None,
    period: float = 24,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Study:
    """Read files as the command line does.

    Args:
        expression: CSV or TSV (gzip too), xlsx, Parquet or h5ad; wide, transposed or long.
        samples: A sample sheet. Without one, times come from the header, a long table or ``obs``.
        time: The column of times.
        where: Keep the samples that have, in each of these columns, the value or one of the values.
        period: Of the rhythm, which decides whether an ambiguous date matters.
        encoding: The code page of a text file that is not Unicode.
        decimal: "." or ",", for a file that leaves it unclear.
    """
    sheet_path = None if samples is None else Path(samples)
    with noting():  # rows are passed over several times, and each warning should come once
        return read_with_sheet(Path(expression), sheet_path, time, where or {}, period, Dialect(encoding, decimal))[0]


def read_with_sheet(
    path: Path, sheet_path: Path | None, time: str, where: Mapping[str, object], period: float, dialect: Dialect
) -> tuple[Study, Sheet]:
    """The study, and its sheet as text."""
    sheet = None if sheet_path is None else Sheet.read(sheet_path, dialect, time)
    backed = signature(path) == b"\x89HDF"
    expression, sheet, remarks = _read_h5ad(path, sheet) if backed else _read_table(path, sheet, time, dialect)
    if where:
        keep = sheet.matching(where)
        remarks.append(f"kept {keep.sum():,} of its {len(keep):,} samples")
        expression, sheet = expression[keep] if backed else expression.loc[:, keep], sheet.rows(keep)
    cells = sheet.text(time)
    labels = [f"sample {name} in {sheet.name}" for name in cells.index]
    hours = pd.Series(to_hours(cells, period=period, labels=labels), cells.index, name="time")
    if hours.isna().all():
        raise ValueError(f"No sample has a time in the column {cells.name!r} of {sheet.name}.")
    if period == 24 and hours.dropna().between(*_SERIAL_DATES).all() and pd.to_numeric(cells, "coerce").notna().any():
        raise ValueError(
            f"The time {hours.max():g} in {sheet.name} looks like a spreadsheet's count of days. Format the column "
            "as date and time, or give hours from the start of the study."
        )
    genes = expression.shape[int(backed)]
    untimed = f" ({hours.isna().sum():,} with no time)" if hours.isna().any() else ""
    description = (
        f"Read {counted(genes, 'gene')} × {counted(len(hours), 'sample')}{untimed} from {path.name}, at "
        f"{counted(len(np.unique(hours.dropna().round(6))), 'time')} from {hours.min():g} to {hours.max():g}"
    )
    return Study(expression, hours, sheet.typed(), "; ".join([description, *remarks]) + "."), sheet


def _read_table(path: Path, sheet: Sheet | None, time: str, dialect: Dialect) -> Matrix:
    table = open_table(path, dialect, [] if sheet is None else SampleNames.best(sheet, []).listed)
    if is_long(table, time):
        return read_long(table, sheet)
    return with_header_times(table, time) if sheet is None else with_sheet(table, sheet)


def _read_h5ad(path: Path, sheet: Sheet | None) -> Matrix:
    anndata = import_extra("anndata", "anndata", "Reading h5ad")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # repeated names get a warning of our own
            data = anndata.read_h5ad(path, backed="r")
            data.X  # noqa: B018 (fails here, and not in the fit, if the file has no matrix)
    except Exception as failure:  # h5py and anndata raise many kinds
        raise ValueError(f"{path.name} is not a readable h5ad file with a matrix X. Write it again.") from failure
    if sheet is None:
        return Matrix(data, Sheet.of(data.obs, f"the obs of {path.name}"), [])
    matched = SampleNames.best(sheet, list(data.obs_names)).sheet_for(path.name)
    return Matrix(data, matched.rows(slice(None), list(data.obs_names)), [])
