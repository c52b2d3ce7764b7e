"""The columns of a result, from the fits of a slab of genes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.core.status import Status
from jaxcs.engine.arrays import GeneFit
from jaxcs.offsets import Empirical
from jaxcs.panels import rhythm
from jaxcs.panels.model import Model
from jaxcs.panels.rhythm import TURN, Uncertainty

FEATURES = ("mesor", "amplitude", "peak_time")
NUMBERS = [
    *FEATURES,
    "acrophase",
    *(f"{feature}_{part}" for feature in FEATURES for part in ("se", "low", "high")),
    "naive_amplitude",
    "naive_peak_time",
    "statistic",
    "p_value",
    "q_value",
]
_LABELS = np.array([status.label for status in Status], dtype=object)


class Estimates(NamedTuple):
    """What a result keeps for each gene, in float64. A gene that failed has NaN."""

    theta: np.ndarray
    covariance: np.ndarray
    df: np.ndarray
    drift: np.ndarray
    naive: np.ndarray
    published: np.ndarray
    parameter: np.ndarray
    n: np.ndarray
    status: np.ndarray

    def uncertainty(self, model: Model) -> Uncertainty:
        people = model.offset.people if isinstance(model.offset, Empirical) else 0
        return Uncertainty(self.covariance, self.df, self.drift, max(people - 1, 1))


def estimates_of(fits: GeneFit) -> Estimates:
    return Estimates(*(getattr(fits, name) for name in Estimates._fields))


@np.errstate(all="ignore")
def rhythm_columns(fits: GeneFit, model: Model) -> np.ndarray:
    """Genes × NUMBERS. The q-values need the whole panel, and are left to the caller."""
    waves, hours = fits.theta[:, 1 : 1 + 2 * model.harmonics], model.period / TURN
    shape, naive = (rhythm.shape_of(waves, fits.theta[:, 0]), rhythm.shape_of(fits.naive[:, 1 : 1 + waves.shape[1]]))
    uncertainty = estimates_of(fits).uncertainty(model)
    p_value = rhythm.f_tail(fits.statistic, waves.shape[1], fits.test_df)
    errors = [uncertainty.of(feature.gradient) for feature in shape]
    mesor_se, amplitude_se, peak_se = (se for se, _ in errors)
    mesor_margin, amplitude_margin, peak_margin = (rhythm.t_quantile(model.level, df) * se for se, df in errors)
    mesor, amplitude, peak = (feature.value for feature in shape)
    rhythmic = (amplitude > amplitude_margin) & (p_value <= 1 - model.level)
    before, after = rhythm.peak_margins(waves, peak, peak_margin, rhythmic, uncertainty, model.level)
    peak_time = rhythm.within_turn(peak * hours, model.period)
    columns = {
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
        "peak_time_low": peak_time - before / TURN * model.period,
        "peak_time_high": peak_time + after / TURN * model.period,
        "naive_amplitude": naive.amplitude.value,
        "naive_peak_time": rhythm.within_turn(naive.peak.value * hours, model.period),
        "statistic": fits.statistic,
        "p_value": p_value,
        "q_value": p_value,
    }
    return np.stack([columns[name] for name in NUMBERS]).T


@np.errstate(all="ignore")
def harmonic_table(estimates: Estimates, model: Model, genes: pd.Index) -> pd.DataFrame:
    parts = []
    for k in range(1, model.harmonics + 1):
        pair, hours = [2 * k - 1, 2 * k], model.period / k / TURN
        _, amplitude, peak = rhythm.shape_of(estimates.theta[:, pair])
        embed = np.eye(len(model.curve_names))[[0, *pair]]
        amplitude_se, peak_se = (estimates.uncertainty(model).of(f.gradient @ embed)[0] for f in (amplitude, peak))
        peak_time = rhythm.within_turn(peak.value * hours, model.period / k)
        phase = rhythm.acrophase(*estimates.theta[:, pair].T)
        parts.append([amplitude.value, amplitude_se, phase, peak_time, peak_se * hours])
    columns = ["amplitude", "amplitude_se", "acrophase", "peak_time", "peak_time_se"]
    table = pd.DataFrame(np.transpose(parts, (2, 0, 1)).reshape(-1, 5), genes.repeat(model.harmonics), columns)
    table.insert(0, "harmonic", np.tile(np.arange(1, model.harmonics + 1), len(genes)))
    return table


def status_labels(codes: np.ndarray) -> np.ndarray:
    return _LABELS[codes]
