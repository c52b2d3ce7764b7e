"""The columns of a result, from the fits of a slab of genes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.core.status import Status
from jaxcs.engine.arrays import GeneFit
from jaxcs.offsets.estimated import offset_df
from jaxcs.panels import rhythm
from jaxcs.panels.evidence import Tested
from jaxcs.panels.options import Options
from jaxcs.panels.rhythm import TURN, Uncertainty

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


@np.errstate(all="ignore")
def rhythm_columns(fits: Estimates, tested: Tested, options: Options) -> dict[str, np.ndarray]:
    """The columns that each gene gives by itself. The q-values need the whole panel."""
    waves, hours = fits.theta[:, options.waves], options.period / TURN
    shape, naive = (rhythm.shape_of(waves, fits.theta[:, 0]), rhythm.shape_of(fits.naive[:, options.waves]))
    uncertainty = fits.uncertainty(options)
    errors = [uncertainty.of(feature.gradient) for feature in shape]
    mesor_se, amplitude_se, peak_se = (se for se, _ in errors)
    mesor_margin, amplitude_margin = (rhythm.t_quantile(options.level, df) * se for se, df in errors[:2])
    mesor, amplitude, peak = (feature.value for feature in shape)
    rhythmic = (amplitude > amplitude_margin) & (tested.p_value <= 1 - options.level)
    before, after = rhythm.peak_margins(waves, shape.peak, errors[2], rhythmic, uncertainty, options.level)
    peak_time = rhythm.within_turn(peak * hours, options.period)
    return {
        "mesor": mesor,
        "amplitude": amplitude,
        "peak_time": peak_time,
        "acrophase": rhythm.acrophase(waves[:, 0], waves[:, 1]),
        "mesor_se": mesor_se,
        "mesor_low": mesor - mesor_margin,
        "mesor_high": mesor + mesor_margin,
        "amplitude_se": amplitude_se,
        "amplitude_low": np.where(rhythmic, amplitude - amplitude_margin, 0 * amplitude),
        "amplitude_high": amplitude + amplitude_margin,
        "peak_time_se": np.where(amplitude == 0, np.inf, peak_se * hours),
        "peak_time_low": peak_time - before / TURN * options.period,
        "peak_time_high": peak_time + after / TURN * options.period,
        "naive_amplitude": naive.amplitude.value,
        "naive_peak_time": rhythm.within_turn(naive.peak.value * hours, options.period),
        "statistic": tested.statistic,
        "p_value": tested.p_value,
    }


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
    columns = columns | {"q_value": rhythm.q_values(columns["p_value"]), "status": _LABELS[status]}
    return pd.DataFrame({name: columns[name] for name in names}, genes, copy=False)
