"""One rhythm of each gene, with its test: a group's own, or the model's at some values of the covariates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.inference import features
from jaxcs.inference.columns import curve_columns, naive_columns
from jaxcs.inference.p_values import Tested
from jaxcs.panels import tables
from jaxcs.panels.options import Options


class Rhythm(NamedTuple):
    columns: dict[str, np.ndarray]  # of a result's table, without the q-values, which need the whole panel
    status: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, estimates: tables.Estimates, tested: Tested, options: Options, mesor_df: np.ndarray | None = None
    ) -> "Rhythm":
        """The rhythm of the first few coefficients. The mesor may have degrees of freedom of its own."""
        rows, error, mesor = options.waves.first, estimates.uncertainty(options), estimates.theta[:, 0]
        columns = curve_columns(estimates.theta[:, rows], error, options.reporting)._asdict()
        columns |= naive_columns(estimates.naive[:, rows], options.period)._asdict()
        margin = columns.pop("mesor_margin")
        if mesor_df is not None:
            se, df = error._replace(df=mesor_df).of(np.eye(1, rows.stop))
            margin = features.quantiles(options.level).at(df) * se
        columns |= {"mesor": mesor, "mesor_low": mesor - margin, "mesor_high": mesor + margin, "n": estimates.n}
        tables.add_test(columns, tested, options)
        for end in ("amplitude_low", "peak_time_low", "peak_time_high"):
            columns[end] += 0 * columns["amplitude_high"]  # an interval has both ends or neither
        return cls(columns, estimates.status)

    def table(self, genes: pd.Index) -> pd.DataFrame:
        return tables.as_table(self.columns, self.status, genes, tables.COLUMNS)
