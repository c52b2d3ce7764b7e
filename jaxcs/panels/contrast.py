"""The differences between two rhythms of each gene: of two groups, or of one model at two values of its covariates.

A shift's interval is the arcsine of t × SE, as a peak's is, plus the *widening*. That is the larger of the two rhythms'
differences between the sides of their peak's interval, which a second peak may have stretched.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcs.core.linalg import first_fault
from jaxcs.core.status import Status
from jaxcs.inference import features
from jaxcs.inference.differences import Error
from jaxcs.inference.p_values import f_tail, q_values
from jaxcs.panels import tables
from jaxcs.panels.options import Options
from jaxcs.panels.rhythms import Rhythm
from jaxcs.support.clock import wrap

_DIFFERENCES = ("mesor_difference", "amplitude_difference", "peak_shift")
COLUMNS = [
    *(name + part for name in _DIFFERENCES for part in ("", "_low", "_high")),
    "p_value",
    "q_value",
    "status",
    *(f"{name}_p_value" for name in _DIFFERENCES),
]
# Two rhythms are the same within these shares of their mean amplitude, and of the period. Each moves a cosine by about
# half of its amplitude.
SAME_WITHIN = {"amplitude": 1 / 2, "period": 1 / 12}
_CHANGES = np.array(["unclear", "gain", "loss", "changed", "arrhythmic", "same"], dtype=object)

# The error of a number, from its gradients in the reference's curve and in the other's. Each is genes × 1 × curve.
ErrorOf: TypeAlias = Callable[[np.ndarray, np.ndarray], Error]


class End(NamedTuple):
    """One of the two rhythms."""

    rhythm: Rhythm
    shape: features.Shape
    peak_widening: np.ndarray  # the angle by which the peak's interval is wider than its standard error would make it

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, rhythm: Rhythm, mesor: np.ndarray, waves: np.ndarray, period: float) -> "End":
        peak, low, high = (rhythm.columns[f"peak_time{part}"] for part in ("", "_low", "_high"))
        widening = np.where(
            high - low >= period * (1 - 1e-9), np.pi, abs(high + low - 2 * peak) * features.TURN / period
        )
        return cls(rhythm, features.shape_of(waves, mesor), widening)


class Contrast(NamedTuple):
    columns: dict[str, np.ndarray]  # without the q-values, which need the whole panel
    status: np.ndarray


@np.errstate(all="ignore")
def contrast(
    reference: End, other: End, p_value: np.ndarray, errors: tuple[ErrorOf, ErrorOf], options: Options
) -> Contrast:
    """The other less the reference. ``p_value`` is that of equal waves, and the errors are of mesors and of waves."""
    columns, (of_mesors, of_waves) = {"p_value": p_value}, errors
    for name, first, second in zip(_DIFFERENCES, reference.shape, other.shape, strict=True):
        error_of = of_mesors if name == "mesor_difference" else of_waves
        error = error_of(-first.gradient[:, None], second.gradient[:, None])
        se, df = np.sqrt(np.maximum(error.covariance[:, 0, 0], 0.0)), np.nan_to_num(error.df, nan=1.0)
        difference, margin = second.value - first.value, features.quantiles(options.level).at(df) * se
        distance = np.abs(difference)
        if name == "peak_shift":
            widening = np.maximum(reference.peak_widening, other.peak_widening)
            difference, margin, distance = _as_shift(difference, margin, widening, options.period)
        own = np.where(distance == 0, 1.0, f_tail((distance / se) ** 2, 1, df)) + 0 * (difference + se)
        columns |= {name: difference, f"{name}_low": difference - margin, f"{name}_high": difference + margin}
        columns[f"{name}_p_value"] = own
    statuses = [(one.rhythm.status != Status.OK, one.rhythm.status) for one in (reference, other)]
    return Contrast(columns, first_fault(*statuses, (np.isnan(p_value), Status.SINGULAR)).astype(np.int8))


def _as_shift(
    angle: np.ndarray, margin: np.ndarray, widening: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A shift and its margin in units of time; then the margin, before its arcsine, that would just reach 0.

    A shift is known only as well as both peaks are: each must be clear, and without a rival.
    """
    half_width = np.where((widening < np.pi) & (margin < 1), np.arcsin(np.minimum(margin, 1.0)) + widening, np.pi)
    distance = np.sin(np.clip(np.abs(wrap(angle, features.TURN)) - widening, 0.0, np.pi / 2))
    hours = period / features.TURN
    return wrap(angle * hours, period), np.minimum(half_width + 0 * margin, np.pi) * hours, distance


def _changes(found: Contrast, reference: Rhythm, other: Rhythm, options: Options) -> np.ndarray:
    """What became of each gene's rhythm. A change needs a significant difference, and likeness narrow intervals."""
    columns, alpha, ok = found.columns, 1 - options.level, found.status == Status.OK
    differs, before, after = (q_values(one.columns["p_value"]) < alpha for one in (found, reference, other))
    low, high = columns["amplitude_difference_low"], columns["amplitude_difference_high"]
    amplitude = (reference.columns["amplitude"] + other.columns["amplitude"]) / 2
    alike = np.maximum(-low, high) < SAME_WITHIN["amplitude"] * amplitude
    alike &= np.maximum(-columns["peak_shift_low"], columns["peak_shift_high"]) < SAME_WITHIN["period"] * options.period
    flat = (reference.status == Status.CONSTANT) & (other.status == Status.CONSTANT)
    kinds = [
        differs & after & ~before & (low > 0),
        differs & before & ~after & (high < 0),
        differs,
        ok & ~before & ~after | flat,
        ok & before & after & alike,
    ]
    return _CHANGES[np.select(kinds, range(1, len(_CHANGES)))]


def table_of(
    found: Contrast, reference: Rhythm, other: Rhythm, options: Options, genes: pd.Index, more: dict[str, np.ndarray]
) -> pd.DataFrame:
    more = more | {"change": _changes(found, reference, other, options)}
    return tables.as_table(found.columns | more, found.status, genes, [*COLUMNS, *more])
