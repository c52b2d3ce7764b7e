"""Read an expression file, and its sample sheet, into what ``fit`` takes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcs.files import marks
from jaxcs.files.formats import HDF5, open_file, signature
from jaxcs.files.h5ad import read_h5ad
from jaxcs.files.layouts import read_deposit, read_table
from jaxcs.files.matrix import Matrix
from jaxcs.files.names import SampleNames
from jaxcs.files.reading import Dialect, Reading
from jaxcs.files.sample_times import times_in_names, times_in_sheet
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table
from jaxcs.support.attached import SHEET, Attached
from jaxcs.support.clock import strictest
from jaxcs.support.limits import fitted_periods
from jaxcs.support.messages import counted, listing, noting, warn
from jaxcs.support.times import CHECKED_FOR, DAYS_LOST
from jaxcs.support.timing import Timing


class _Fields(NamedTuple):
    expression: Any
    time: pd.Series
    samples: pd.DataFrame
    description: str


class Study(_Fields):
    """What ``read_study`` found: a tuple of the first four of these.

    Attributes:
        expression: A DataFrame of genes × samples or, for h5ad, AnnData that stays on disk.
        time: Each sample's time, NaN where it has none.
        samples: The sample sheet, in the order of the expression.
        description: What was read, in a line.
        annotation: What the file says of each gene, such as its symbol, as text.
    """

    annotation: pd.DataFrame | None = None


def read_study(
    expression: str | os.PathLike[str],
    samples: str | os.PathLike[str] | None = None,
    *,
    time: str = "time",
    where: Mapping[str, object] | None = None,
    period: float | Sequence[float] = 24,
    encoding: str | None = None,
    decimal: str | None = None,
    layout: str | None = None,
    header_row: int | None = None,
    gene_column: str | None = None,
    value_column: str | Sequence[str] | None = None,
    worksheet: str | int | None = None,
    samples_worksheet: str | int | None = None,
    layer: str | None = None,
    time_unit: str | None = None,
    time_zone: str | None = None,
) -> Study:
    """Read files as the command line does.

    Args:
        expression: CSV or TSV (gzip too), xlsx, Parquet, h5ad, GCT, or GEO's series matrix or SOFT.
        samples: A sample sheet. Without one, times come from the file itself.
        time: The column of times, or "date+time" for two columns.
        where: Keep the samples that have, in each of these columns, the value or one of the values. A key may
            end in a comparison, as in {"age>=": 60, "batch!=": "c"}.
        period: Of the rhythm, or several, which decides whether dates matter, and which times are plausible.
        encoding: The code page of a text file that is not Unicode.
        decimal: "." or ",", for a file that leaves it unclear.
        layout: "wide" (genes × samples), "transposed" or "long".
        header_row: The row, from 1, that names the columns.
        gene_column: The column of gene names.
        value_column: The columns to fit, by name or by a pattern with *.
        worksheet: The sheet of a workbook, by name or by number from 1.
        samples_worksheet: That of the sample sheet. Without ``samples``, it is in the same workbook.
        layer: The layer of an h5ad file to fit in place of X.
        time_unit: Of bare numbers: "hours", "minutes", "seconds", "days", "weeks", "hhmm", "hhmmss" or "unix".
        time_zone: Such as "Europe/Berlin", on whose wall clock to put times that have a zone.
    """
    listed = [value_column] if isinstance(value_column, str | int) else [] if value_column is None else value_column
    reading = Reading(
        time=time,
        where=where or {},
        timing=Timing(strictest(fitted_periods(period)), time_unit, time_zone),
        dialect=Dialect(encoding, decimal, worksheet, header_row),
        layout=layout,
        gene_column=None if gene_column is None else str(gene_column),
        value_columns=tuple(map(str, listed)),
        samples_worksheet=samples_worksheet,
        layer=layer,
    )
    with noting():  # rows are passed over several times, and each warning should come once
        return read_files(Path(expression), None if samples is None else Path(samples), reading)[0]


def read_files(path: Path, sheet_path: Path | None, reading: Reading) -> tuple[Study, Matrix]:
    """The study, and all that was found on the way."""
    sheet_path = sheet_path or (None if reading.samples_worksheet is None else path)
    sheet = None if sheet_path is None else Sheet.read(sheet_path, reading.sheet_dialect, reading.time)
    matrix = _read_matrix(path, sheet, reading)
    hours = times_in_names(matrix, reading)
    kept = matrix.sheet.matching(reading.where)
    _keep(matrix, marks.true_genes(matrix, path.name), kept)
    hours = times_in_sheet(matrix, reading) if hours is None else hours[kept]
    used = [matrix.sheet.text(name) for name in reading.used if name.startswith("part") and matrix.sheet.has(name)]
    for column in list(matrix.groups):
        if reading.uses(column) or any(_follows(matrix.sheet.text(column), cells) for cells in used):
            matrix.groups.remove(column)
        elif len(groups := matrix.sheet.text(column).unique()) > 1:
            warn(
                f"The samples of {path.name} seem to be groups ({listing(groups)}), which one fit would have pooled. "
                f"Choose one with --where '{column}={groups[0]}', or compare them with --group '{column}'."
            )
    time = pd.Series(hours, matrix.sheet.cells.index, name="time")
    time.attrs[CHECKED_FOR] = reading.timing.period
    time.attrs[SHEET] = Attached(path.name, _not_yet_named(matrix))
    if matrix.days_lost:
        time.attrs[DAYS_LOST] = matrix.days_lost
    untimed = f" ({time.isna().sum():,} with no time)" if time.isna().any() else ""
    description = (
        f"Read {counted(len(matrix.annotation), 'gene')} × {counted(len(time), 'sample')}{untimed} from {path.name}, "
        f"at {counted(len({round(one, 6) for one in time.dropna()}), 'time')} from {time.min():g} to {time.max():g}"
    )
    remarks = matrix.remarks + ([f"kept {kept.sum():,} of its {len(kept):,} samples"] if reading.where else [])
    study = Study(matrix.expression, time, matrix.sheet.typed(), "; ".join([description, *remarks]) + ".")
    study.annotation = matrix.annotation
    return study, matrix


def _read_matrix(path: Path, sheet: Sheet | None, reading: Reading) -> Matrix:
    if signature(path) == HDF5:
        return read_h5ad(path, sheet, reading)
    if reading.layer is not None:
        raise ValueError(f"{path.name} is no h5ad file, so it has no layers. Drop --layer.")
    expected = [] if sheet is None else SampleNames.best(sheet, []).listed
    opened = open_file(path, reading.dialect, expected, "--worksheet")
    return read_table(opened, sheet, reading) if isinstance(opened, Table) else read_deposit(opened, sheet, reading)


def _not_yet_named(matrix: Matrix) -> pd.DataFrame:
    """The sheet, less the times and what a warning of pooled groups has covered."""
    cells, told = matrix.sheet.cells, list(map(matrix.sheet.text, matrix.groups))
    covered = [name in ("", matrix.time) or any(_follows(one, group) for group in told) for name, one in cells.items()]
    return cells.loc[:, ~np.array(covered, bool)]


def _follows(column: pd.Series, other: pd.Series) -> bool:
    return len(set(zip(column, other, strict=True))) == other.nunique()


def _keep(matrix: Matrix, genes: np.ndarray, samples: np.ndarray) -> None:
    if "platform" in matrix.groups and not samples.all():
        genes = genes & matrix.expression.loc[:, samples].notna().any(axis=1).to_numpy()
    if not (genes.all() and samples.all()):
        whole = matrix.expression
        in_table = isinstance(whole, pd.DataFrame)
        matrix.expression = (
            whole.loc[genes, samples] if in_table else whole[samples, slice(None) if genes.all() else genes]
        )
        matrix.sheet, matrix.annotation = matrix.sheet.rows(samples), matrix.annotation[genes]
