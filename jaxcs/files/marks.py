"""What the programs that write tables mark as no gene, or as no value."""

import numpy as np

from jaxcs.files.matrix import Matrix
from jaxcs.files.vocabulary import MAXQUANT, MAXQUANT_MARKS, MAXQUANT_TALLY, TOTALS, UNCOUNTED, is_called
from jaxcs.support.cells import folded
from jaxcs.support.messages import counted, listing, warn


def true_genes(matrix: Matrix, name: str) -> np.ndarray:
    """Totals, and the reads that a counter gave to no gene, are no genes. A single series may have any name."""
    genes = matrix.annotation.index.astype(str)
    sums = np.array([bool(UNCOUNTED.fullmatch(gene) or TOTALS.fullmatch(gene)) for gene in genes])
    if (sums := sums & (not sums.all())).any():
        warn(f"Skipped what sums up other values of {name}, and is no gene: {listing(genes[sums], 6)}.")
    if (left_out := sums | _of_maxquant(matrix)).all():
        raise ValueError(f"Every row of {name} is marked as a decoy or a contaminant. To fit some, remove their marks.")
    matrix.account.setdefault("skipped", []).extend(genes[left_out])
    return ~left_out


def _of_maxquant(matrix: Matrix) -> np.ndarray:
    """Its decoys and contaminants. An intensity of 0 was not measured, and is made missing."""
    about, values = matrix.annotation, matrix.account["values"]
    flags = about.loc[:, [is_called(name, MAXQUANT_MARKS) for name in about]]
    flags = flags.loc[:, flags.isin(["+", "", "NA"]).all().to_numpy()]
    marked = flags.eq("+").any(axis=1).to_numpy() | about.index.astype(str).str.startswith(("REV__", "CON__"))
    titles = " ".join(map(folded, [*matrix.account.get("gene names", []), values[0]]))
    if matrix.layout == "h5ad" or not (len(flags.columns) or marked.any() or MAXQUANT.search(titles)):
        return np.zeros(len(about), bool)
    are_intensities = not (MAXQUANT_TALLY.search(folded(values[0])) or matrix.expression.min().min() < 0)
    zeros = (matrix.expression == 0) & are_intensities
    matrix.expression, count = matrix.expression.mask(zeros), zeros[~marked].sum().sum()
    left_out = counted(marked.sum(), "decoy or contaminant", "decoys and contaminants")
    matrix.remarks.append(f"as MaxQuant marks them, {counted(count, 'zero')} taken as missing and {left_out} left out")
    return marked
