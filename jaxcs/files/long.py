"""A long table, with one row for each value."""

import numpy as np
import pandas as pd

from jaxcs.files.matrix import Matrix
from jaxcs.files.names import SAMPLE_HEADERS, SampleNames
from jaxcs.files.sheet import Sheet
from jaxcs.files.table import Table, folded
from jaxcs.support.clock import tidy
from jaxcs.support.messages import listing

_GENE_HEADERS = ("gene", "geneid", "genename", "genesymbol", "symbol", "probe", "probeid", "feature", "id")
_VALUE_HEADERS = ("value", "values", "expression", "expr", "count", "counts", "abundance", "y")


def _position(table: Table, wanted: tuple[str, ...]) -> int | None:
    headers = list(map(folded, table.header))
    return next((headers.index(name) for name in wanted if name in headers), None)


def is_long(table: Table, time: str) -> bool:
    kinds = _GENE_HEADERS, _VALUE_HEADERS, (folded(time), "time", *SAMPLE_HEADERS)
    return all(_position(table, headers) is not None for headers in kinds)


def read_long(table: Table, sheet: Sheet | None) -> Matrix:
    gene, value, sample = (_position(table, names) for names in (_GENE_HEADERS, _VALUE_HEADERS, SAMPLE_HEADERS))
    assert gene is not None and value is not None
    values, labels = table.numbers([value], gene)
    rows, genes = pd.factorize(pd.Series(labels, dtype=object))
    others = [at for at in range(len(table.header)) if at not in (gene, value)]
    cells = table.text(others).apply(_tidied)
    if sample is None:
        if sheet is not None:
            raise ValueError(f"{table.name} is a long table with no sample column, so it takes no sample sheet.")
        columns = _columns_without_names(cells, rows)
        names = [f"sample{number + 1}" for number in range(columns.max() + 1)]
    else:
        columns, found = pd.factorize(cells.iloc[:, others.index(sample)])
        names = list(found)
        if (twice := pd.DataFrame({"gene": rows, "sample": columns}).duplicated().to_numpy()).any():
            at = int(twice.argmax())
            raise ValueError(
                f"{table.name} has more than one value for gene {labels[at]} in sample {names[columns[at]]}. Give each "
                "sample its own name, or rename that column if it holds people."
            )
    matrix = np.full((len(genes), len(names)), np.nan)
    matrix[rows, columns] = values[:, 0]
    steady = (cells.groupby(columns).nunique() == 1).all().to_numpy()
    own = Sheet(cells.iloc[:, steady], table.name, table.notation).rows(np.unique(columns, return_index=True)[1], names)
    matched = own if sheet is None else SampleNames.best(sheet, names).sheet_for(table.name)
    skipped = [f"skipped {listing(cells.columns[~steady])}, which varies within a sample"] if not steady.all() else []
    expression = pd.DataFrame(matrix, pd.Index(genes, name="gene", dtype=object), matched.cells.index, copy=False)
    return Matrix(expression, matched, ["it is a long table", *skipped])


def _tidied(column: pd.Series) -> pd.Series:
    return column.map({cell: tidy(cell) for cell in column.unique()})


def _columns_without_names(cells: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Rows are one sample if they agree on all that describes samples; repeats within a gene are replicates."""
    keys = []
    for header, column in cells.items():
        codes, distinct = pd.factorize(column)
        describes_genes = pd.Series(codes).groupby(rows).nunique().max() == 1
        describes_values = len(distinct) > 2 * np.bincount(rows).max() and "time" not in folded(str(header))
        if not describes_genes and not describes_values:
            keys.append(codes)
    replicate = pd.Series(rows).groupby([rows, *keys]).cumcount()
    return replicate.groupby([*keys, replicate], sort=False).ngroup().to_numpy()
