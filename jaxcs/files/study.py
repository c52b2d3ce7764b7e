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
        samples: The sample sheet, in the order of the expression, with any parts of the samples' names.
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
    """Read an expression file, and its sample sheet, as the command line does.

    Every row and column becomes data, names, times or annotation, and one that is dropped gets a warning if it might
    have mattered. Where a file can be read in two ways, a ValueError names the option that settles it. A byte-order
    mark, CRLF, decimal commas, titles, comments, empty rows and columns, stray spaces, a trailing separator and a blank
    or absent corner cell make no difference.

    Args:
        expression: CSV or TSV (gzip too), xlsx, Parquet, h5ad, GCT, or GEO's series matrix or SOFT.
        samples: A sample sheet, or a GEO or GCT file whose annotations serve as one. Without it, times come from the
            expression file. featureCounts' ``bam/s1.bam`` matches the sample ``s1``. Among labels, ``None`` and ``-``
            are kept, since they may name a treatment.
        time: The column of times, by name or number, or "date+time" for two columns. For names like ``1_4``, "first" or
            "second" says which number is the time.
        where: Keep the samples that have, in each of these columns, the value or one of the values. A key may end in a
            comparison, as in ``{"age>=": 60, "batch!=": "c"}``, which a missing cell never meets.
        period: The rhythm's period, or several. It decides whether dates matter, and which times are plausible.
        encoding: The code page of a text file that is not UTF-8 or UTF-16. By default it is Windows-1252, with a
            warning.
        decimal: "." or ",", for a file that leaves it unclear, as with ``1,234``, or ``1.234`` beside ``850``.
        layout: "wide" (genes × samples), "transposed" or "long".
        header_row: The row, from 1, that names the columns.
        gene_column: The column of gene names, by name or number.
        value_column: The columns to fit, by name, by number, or by a pattern such as ``"LFQ *"``.
        worksheet: The sheet of a workbook, by name or by number from 1. By default, the first visible one that has
            content.
        samples_worksheet: That of the sample sheet. Without ``samples``, it is in the same workbook.
        layer: The layer of an h5ad file to fit in place of X.
        time_unit: The unit of bare numbers: "hours", "minutes", "seconds", "days", "weeks", "hhmm", "hhmmss" or "unix".
            The times, the period and the offset are then in hours.
        time_zone: The study's zone, such as "Europe/Berlin", for Unix times (by default UTC) and times that have a
            zone.

    Returns:
        A ``Study``.

    Formats:
        - In GCT, -666 is missing. In GEO's files, probes of two platforms share a row only if they have one symbol;
          ``where={"platform": "GPL1"}`` picks one platform.
        - In MaxQuant's tables, an intensity of 0 is missing, unless some are negative, as log ratios are.
        - Parquet has its gene names in the index or the first column. Its checksums are verified, if it has them.
        - In h5ad, ``obs`` is the sample sheet. A sparse matrix's indices are checked before use, and on POSIX the file
          is first tried in another process, since damage can crash HDF5.

    Layouts:
        - In a wide table with a sheet, other numeric columns are skipped with a warning, unless they look like samples.
        - In a transposed table, columns under one merged name are replicates. Columns of words, and those that an
          option names, describe the samples.
        - In a long table, the genes' column may be called ``variable`` or ``id``. Without a column ``sample``, repeats
          within a gene are replicates, and so are columns ``rep1``, ``rep2``.

    Times:
        - A column such as ``time (min)`` becomes hours if the period only makes sense in hours, with a warning if both
          would fit. A cell that is stored as a duration is in its own unit, whatever its column is called.
        - Dates alone serve a long period. Midnight may be ``24:00``, or a date alone among stamps whose schedule has a
          place for it. Where the order of ``01/02/2024`` does not matter, the month is taken first.
        - A column ``Ct``, ``T`` or ``HR`` whose values follow no schedule is a series, if another column has the times
          or it differs within a sample. Otherwise it is the time, with a warning if all its values are over 5.
        - A column ``time`` prevails over a name such as ``ZT4_1``, with a warning if they are over 2 h apart, beyond a
          shift that all share.

    Warnings and errors:
        An infinite value, or a formula with no stored value, counts as missing, with a warning. Totals, means, HTSeq's
        and STAR's summary rows, and rows of replicates or units are skipped, with a warning. Labels such as ``P1``
        beside ``p1`` get one too.

        These are errors: an open quote; two tables side by side whose rows or times differ; half hours written as
        ``ZT1_5``; a header like ``0, 0.1, 3, 3.1``, which may hold tenths or replicates; one like ``ZT-2, ZT-6``, whose
        hyphen may be a minus sign; and, without ``time_unit``, times like ``0830``, ``80000``, ``600, 1000, 1400``,
        seconds since 1970 or a spreadsheet's days.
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
