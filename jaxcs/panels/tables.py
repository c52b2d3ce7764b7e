"""The columns of a result, from the fits of a slab of genes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.core.status import Status
from jaxcs.engine import rhythm
from jaxcs.engine.arrays import GeneFit
from jaxcs.engine.columns import CurveColumns
from jaxcs.engine.rhythm import TURN, Uncertainty
from jaxcs.offsets.estimated import offset_df
from jaxcs.panels.evidence import Tested
from jaxcs.panels.options import Options
from jaxcs.panels.p_values import q_values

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
    covariance: np.ndarray
    df: np.ndarray
    offset_influence: np.ndarray
    naive: np.ndarray
    published: np.ndarray
    parameter: np.ndarray
    nuisance: np.ndarray
    n: np.ndarray
    status: np.ndarray

    def uncertainty(self, options: Options) -> Uncertainty:
        return Uncertainty(self.covariance, self.df, self.offset_influence, offset_df(options.offset))

    def rows(self, rows: slice | np.ndarray) -> "Estimates":
        return Estimates(*(field[rows] for field in self))


def estimates_of(fits: GeneFit[np.ndarray]) -> Estimates:
    return Estimates(*(getattr(fits, name) for name in Estimates._fields))


def fitted_columns(fits: GeneFit[np.ndarray]) -> dict[str, np.ndarray]:
    """By name, the columns that need no test."""
    columns, mesor = dict(zip(CurveColumns._fields, fits.columns.T, strict=True)), fits.theta[:, 0]
    margin, naive = columns.pop("mesor_margin"), fits.naive_columns
    mesors = {"mesor": mesor, "mesor_low": mesor - margin, "mesor_high": mesor + margin}
    return columns | mesors | {"naive_amplitude": naive[:, 0], "naive_peak_time": naive[:, 1]}


def add_test(columns: dict[str, np.ndarray], tested: Tested, options: Options) -> None:
    """In place. Where the test finds no rhythm, the amplitude's interval includes 0 and the peak's the whole cycle."""
    columns |= {"statistic": tested.statistic, "p_value": tested.p_value}
    unclear = ~(tested.p_value <= 1 - options.level)
    np.multiply(columns["amplitude"], 0.0, out=columns["amplitude_low"], where=unclear)
    np.subtract(columns["peak_time"], options.period / 2, out=columns["peak_time_low"], where=unclear)
    np.add(columns["peak_time"], options.period / 2, out=columns["peak_time_high"], where=unclear)


@np.errstate(all="ignore")
def harmonic_table(estimates: Estimates, options: Options, genes: pd.Index) -> pd.DataFrame:
    parts = []
    for k in range(1, options.harmonics + 1):
        pair, hours = [2 * k - 1, 2 * k], options.period / k / TURN
        _, amplitude, peak = rhythm.shape_of(estimates.theta[:, pair])
        embed = np.eye(len(options.curve_names))[[0, *pair]]
        amplitude_se, peak_se = (estimates.uncertainty(options).of(f.gradient @ embed)[0] for f in (amplitude, peak))
        peak_time = rhythm.within_turn(peak.value * hours, options.period / k)
        phase = rhythm.acrophase(*estimates.theta[:, pair].T)
        sizes = {"amplitude": amplitude.value, "amplitude_se": amplitude_se}
        parts.append(
            pd.DataFrame(sizes | {"acrophase": phase, "peak_time": peak_time, "peak_time_se": peak_se * hours}, genes)
        )
    return by_gene(parts, "harmonic", list(range(1, options.harmonics + 1)))


def by_gene(parts: list[pd.DataFrame], name: str, labels: Sequence[object]) -> pd.DataFrame:
    """Tables of the same genes, interleaved so that each gene's rows stand together, with a column of labels."""
    genes = len(parts[0])
    table = pd.concat(parts).iloc[np.arange(genes * len(parts)).reshape(-1, genes).T.ravel()].copy()
    table.insert(0, name, list(labels) * genes)
    return table


def as_table(columns: dict[str, np.ndarray], status: np.ndarray, genes: pd.Index, names: list[str]) -> pd.DataFrame:
    """The named columns for a whole panel, which settles the q-values."""
    columns = columns | {"q_value": q_values(columns["p_value"]), "status": _LABELS[status]}
    return pd.DataFrame({name: columns[name] for name in names}, genes, copy=False)
