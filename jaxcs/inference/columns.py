"""The numbers of a result's table that each gene's curve gives by itself. ``panels/tables.py`` adds the test."""

from typing import Any, NamedTuple

import numpy as np

from jaxcs.inference import features
from jaxcs.inference.errors import Errors
from jaxcs.inference.features import TURN, Quantiles, Uncertainty
from jaxcs.support.arrays import namespace


class Reporting(NamedTuple):
    """What the columns need beyond a fit. It is data, so another level or period compiles nothing."""

    t: Quantiles
    period: float
    offset_df: float
    turns: bool  # see Uncertainty

    def uncertainty(self, errors: Errors[Any]) -> Uncertainty:
        return Uncertainty(errors.covariance, errors.df, errors.offset_influence, self.offset_df, self.turns)


class CurveColumns(NamedTuple):
    """The intervals are those of a gene whose test finds a rhythm."""

    amplitude: np.ndarray
    peak_time: np.ndarray
    acrophase: np.ndarray
    mesor_se: np.ndarray
    mesor_margin: np.ndarray  # the mesor itself waits for its baseline, which float32 would round
    amplitude_se: np.ndarray
    amplitude_low: np.ndarray
    amplitude_high: np.ndarray
    peak_time_se: np.ndarray
    peak_time_low: np.ndarray
    peak_time_high: np.ndarray


def curve_columns(waves: np.ndarray, error: Uncertainty, reporting: Reporting) -> CurveColumns:
    """Those of a cosinor."""
    shape = features.shape_of(waves)
    return read_columns(waves, shape, features.rivals_of(waves, shape.peak.value), error, reporting)


def read_columns(
    waves: np.ndarray,
    shape: features.Shape,
    rivals: features.Rivals | None,
    error: Uncertainty,
    reporting: Reporting,
    periodic: bool = True,
) -> CurveColumns:
    """Those of any curve. Its own ``waves`` give only the acrophase."""
    xp, t, period = namespace(waves), reporting.t, reporting.period
    (mesor_se, mesor_df), (amplitude_se, amplitude_df), (peak_se, _) = (error.of(one.gradient) for one in shape)
    amplitude, margin = shape.amplitude.value, t.at(amplitude_df) * amplitude_se
    before, after = features.peak_margins(shape.peak, rivals, amplitude > margin, error, t)
    peak_time = _peak_time(shape, period, periodic)
    return CurveColumns(
        amplitude=amplitude,
        peak_time=peak_time,
        acrophase=features.acrophase(waves),
        mesor_se=mesor_se,
        mesor_margin=t.at(mesor_df) * mesor_se,
        amplitude_se=amplitude_se,
        amplitude_low=xp.where(amplitude > margin, amplitude - margin, 0 * amplitude),
        amplitude_high=amplitude + margin,
        peak_time_se=xp.where(amplitude == 0, np.inf, peak_se * (period / TURN)),
        peak_time_low=peak_time - xp.where(before < np.pi, before / TURN, 0.5) * period,
        peak_time_high=peak_time + xp.where(after < np.pi, after / TURN, 0.5) * period,
    )


class NaiveColumns(NamedTuple):
    naive_amplitude: np.ndarray
    naive_peak_time: np.ndarray


def naive_columns(waves: np.ndarray, period: float) -> NaiveColumns:
    return naive_from(features.shape_of(waves), period)


def naive_from(shape: features.Shape, period: float, periodic: bool = True) -> NaiveColumns:
    return NaiveColumns(shape.amplitude.value, _peak_time(shape, period, periodic))


def _peak_time(shape: features.Shape, period: float, periodic: bool) -> np.ndarray:
    """A curve that does not repeat need have no peak a period later."""
    time = shape.peak.value * (period / TURN)
    return features.within_turn(time, period) if periodic else time
