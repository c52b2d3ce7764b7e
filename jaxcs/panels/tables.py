"""The columns of a result, from the fits of a slab of genes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcs.core.status import Status
from jaxcs.inference.errors import Errors, errors_in
from jaxcs.inference.features import Uncertainty
from jaxcs.inference.p_values import Tested, q_values
from jaxcs.kernels.arrays import CurveFit, GeneFit
from jaxcs.panels.options import Options

FEATURES = ("mesor", "amplitude", "peak_time")
COLUMNS = [
    *FEATURES,
    "acrophase",
    *(f"{feature}_{part}" for feature in FEATURES for part in ("se", "low", "high")),
    "naive_amplitude",
    "naive_peak_time",
    "statistic",
    "p_value",
    "q_value",
    "n",
    "status",
]
_LABELS = np.array([status.label for status in Status], dtype=object)


class Estimates(NamedTuple):
    """What a result keeps for each gene, in float64. What failed is NaN."""

    theta: np.ndarray
    errors: Errors[np.ndarray]
    naive: np.ndarray
    published: np.ndarray
    parameter: np.ndarray
    nuisance: np.ndarray
    n: np.ndarray
    status: np.ndarray
    curve: CurveFit[np.ndarray] | None = None  # if one was fitted. Theta then holds its mean and its own waves.
    naive_curve: np.ndarray | None = None  # its parameters

    @classmethod
    def of(cls, fits: GeneFit[np.ndarray]) -> "Estimates":
        naive = fits.naive
        found = fits.theta, fits.errors, naive.theta, fits.published, naive.parameter, fits.nuisance
        return cls(*found, fits.n, fits.status, fits.curve, naive.parameters)

    def uncertainty(self, options: Options) -> Uncertainty:
        """That of the curve which the table describes."""
        return options.reporting.uncertainty(errors_in(self.errors, slice(options.waves.first.stop)))

    def rows(self, rows: slice | np.ndarray) -> "Estimates":
        return jax.tree.map(lambda field: field[rows], self)


def fitted_columns(fits: GeneFit[np.ndarray]) -> dict[str, np.ndarray]:
    """By name, the columns that need no test."""
    assert fits.columns is not None and fits.naive.columns is not None
    columns, mesor = fits.columns._asdict() | fits.naive.columns._asdict(), fits.theta[:, 0]
    margin = columns.pop("mesor_margin")
    return columns | {"mesor": mesor, "mesor_low": mesor - margin, "mesor_high": mesor + margin}


def add_test(columns: dict[str, np.ndarray], tested: Tested, options: Options) -> None:
    """Add the test in place. Where it finds no rhythm, the intervals take in an amplitude of 0 and every peak."""
    columns |= {"statistic": tested.statistic, "p_value": tested.p_value}
    unclear = ~(tested.p_value <= 1 - options.level)
    np.multiply(columns["amplitude"], 0.0, out=columns["amplitude_low"], where=unclear)
    np.subtract(columns["peak_time"], options.period / 2, out=columns["peak_time_low"], where=unclear)
    np.add(columns["peak_time"], options.period / 2, out=columns["peak_time_high"], where=unclear)


def by_gene(parts: list[pd.DataFrame], name: str, labels: Sequence[object]) -> pd.DataFrame:
    """Tables of the same genes, interleaved so that each gene's rows stand together, with a column of labels."""
    columns = {column: np.stack([part[column] for part in parts], axis=1).ravel() for column in parts[0]}
    table = pd.DataFrame(columns, parts[0].index.repeat(len(parts)), copy=False)
    table.insert(0, name, list(labels) * len(parts[0]))
    return table


def as_table(columns: dict[str, np.ndarray], status: np.ndarray, genes: pd.Index, names: list[str]) -> pd.DataFrame:
    """The named columns for a whole panel, which settles the q-values."""
    columns = columns | {"q_value": q_values(columns["p_value"]), "status": _LABELS[status]}
    return pd.DataFrame({name: columns[name] for name in names}, genes, copy=False)
