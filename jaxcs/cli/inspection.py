"""``jaxcs inspect``: how the files are read. It must not load JAX."""

from collections.abc import Sequence

import click
import pandas as pd

from jaxcs.cli.reading_options import ReadingOptions
from jaxcs.files.header_times import are_groups
from jaxcs.files.study import read_files
from jaxcs.support.messages import listing, noting

_LAYOUTS = {
    "wide": "genes × samples",
    "transposed": "samples × genes",
    "long": "a row for each value",
    "h5ad": "on disk",
}
_MOST_GROUPS = 12


def run_inspection(options: ReadingOptions) -> None:
    with noting():
        study, matrix = read_files(options.expression, options.samples, options.reading())
    account, cells = matrix.account, matrix.sheet.cells
    samples = [f"{name} at {time:g}" if pd.notna(time) else f"{name} (no time)" for name, time in study.time.items()]
    time = matrix.time or options.time
    lines = {
        "layout": f"{matrix.layout} ({_LAYOUTS[matrix.layout]})",
        "header": listing(account.get("header", [])),
        "genes": _counted(matrix.annotation.index) + _from(account.get("gene names")),
        "values": listing(account["values"], 6),
        "first gene": _first_values(study.expression),
        "samples": _counted(samples),
        "times": _counted([f"{time:g}" for time in sorted(study.time.dropna().round(6).unique())], 12)
        + _from(account["times"]),
        "groups": "; ".join(_groups(column) for name, column in cells.items() if name != time and _splits(column)),
        "sample annotation": listing(filter(None, cells.columns), 20),
        "gene annotation": listing(matrix.annotation.columns, 20),
        "skipped": listing(account.get("skipped", []), 20),
    }
    click.echo(study.description)
    for name, text in lines.items():
        click.echo(f"{name + ':':<19}{text or 'none'}")


def _splits(column: pd.Series) -> bool:
    return are_groups(list(column)) and column.nunique() <= _MOST_GROUPS


def _groups(column: pd.Series) -> str:
    sizes = ", ".join(f"{level or '(blank)'}: {count}" for level, count in column.value_counts(sort=False).items())
    return f"{column.name} ({sizes})"


def _counted(items: Sequence[object] | pd.Index, most: int = 5) -> str:
    return f"{len(items):,} ({', '.join(map(str, items[:most]))}{', ...' if len(items) > most else ''})"


def _from(places: list[str] | None) -> str:
    return f", from {' and '.join(places)}" if places else ""


def _first_values(expression: object) -> str:
    if not isinstance(expression, pd.DataFrame):
        return "not read"
    return listing((f"{value:.10g}" for value in expression.iloc[0]), 6)
