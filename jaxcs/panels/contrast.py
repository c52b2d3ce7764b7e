"""The differences between groups' fits of the same genes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcs.core.status import Status
from jaxcs.inference import features
from jaxcs.inference.columns import curve_columns
from jaxcs.inference.differences import p_value_of
from jaxcs.inference.p_values import f_tail
from jaxcs.panels import tables
from jaxcs.panels.contrast_errors import Side, error_of
from jaxcs.support.clock import wrap

_DIFFERENCES = ("mesor_difference", "amplitude_difference", "peak_shift")
COLUMNS = [
    *(name + part for name in _DIFFERENCES for part in ("", "_low", "_high")),
    "p_value",
    "q_value",
    "status",
    *(f"{name}_p_value" for name in _DIFFERENCES),
]


class Contrast(NamedTuple):
    columns: dict[str, np.ndarray]  # without the q-values, which need the whole panel
    status: np.ndarray


@np.errstate(all="ignore")
def contrast(reference: Side, other: Side) -> Contrast:
    """The other group less the reference."""
    options, sides = reference.options, (reference, other)
    shapes = [features.shape_of(side.fits.theta[:, options.waves.rows], side.fits.theta[:, 0]) for side in sides]
    columns = {"p_value": same_rhythm(sides)}
    for name, first, second in zip(_DIFFERENCES, *shapes, strict=True):
        error = error_of(sides, [-first.gradient[:, None], second.gradient[:, None]])
        se, df = np.sqrt(np.maximum(error.covariance[:, 0, 0], 0.0)), np.nan_to_num(error.df, nan=1.0)
        difference, margin = second.value - first.value, features.quantiles(options.level).at(df) * se
        distance = np.abs(difference)
        if name == "peak_shift":
            difference, margin, distance = _as_shift(sides, difference, margin)
        elif name == "mesor_difference":
            # A gene that lacks a covariate's level has its mesor at other covariate values.
            difference = difference + 0 * sum(side.fits.theta.sum(axis=1) for side in sides)
        p_value = np.where(distance == 0, 1.0, f_tail((distance / se) ** 2, 1, df)) + 0 * difference
        columns |= {name: difference, f"{name}_low": difference - margin, f"{name}_high": difference + margin}
        columns[f"{name}_p_value"] = p_value
    status = np.where(reference.fits.status != Status.OK, reference.fits.status, other.fits.status)
    status = np.where((status == Status.OK) & np.isnan(columns["p_value"]), Status.SINGULAR, status).astype(np.int8)
    return Contrast({name: np.where(status == Status.OK, column, np.nan) for name, column in columns.items()}, status)


@np.errstate(all="ignore")
def same_rhythm(sides: Sequence[Side]) -> np.ndarray:
    """The p-value that all these groups have the same waves."""
    at = sides[0].options.waves.rows
    picker, others = np.eye(at.stop)[1:], np.eye(len(sides) - 1)
    maps = [np.kron(column[:, None], picker)[None] for column in (-others.sum(axis=1), *others)]
    difference = np.hstack([side.fits.theta[:, at] - sides[0].fits.theta[:, at] for side in sides[1:]])
    return p_value_of(difference, error_of(sides, maps))


def overall_p_value(sides: Sequence[Side]) -> np.ndarray:
    """``same_rhythm`` among the groups in which a gene has a fit. It is NaN unless there are two."""
    fitted, p_values = np.array([side.fits.status == Status.OK for side in sides]), same_rhythm(sides)
    partly = np.flatnonzero(~fitted.all(axis=0) & (fitted.sum(axis=0) > 1))
    patterns, pattern_of = np.unique(fitted[:, partly], axis=1, return_inverse=True)
    for at, pattern in enumerate(patterns.T):
        rows = partly[pattern_of.ravel() == at]
        p_values[rows] = same_rhythm([side.rows(rows) for side, kept in zip(sides, pattern, strict=True) if kept])
    return p_values


def _as_shift(
    sides: Sequence[Side], angle: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A shift and its margin in units of time; then the margin, before its arcsine, that would just reach 0.

    A shift is known only as well as both peaks are: each must be clear, and without a rival.
    """
    period, widening = sides[0].options.period, np.maximum(*map(_peak_widening, sides))
    half_width = np.where((widening < np.pi) & (margin < 1), np.arcsin(np.minimum(margin, 1.0)) + widening, np.pi)
    distance = np.sin(np.clip(np.abs(wrap(angle, features.TURN)) - widening, 0.0, np.pi / 2))
    return (
        wrap(angle * (period / features.TURN), period),
        np.minimum(half_width, np.pi) * (period / features.TURN),
        distance,
    )


def _peak_widening(side: Side) -> np.ndarray:
    """The angle by which a peak's interval is wider than its standard error alone would make it."""
    options, error = side.options, tables.Estimates.of(side.fits).uncertainty(side.options)
    columns = curve_columns(side.fits.theta[:, options.waves.rows], error, options.reporting)._asdict()
    tables.add_test(columns, side.tested, options)
    before, after = (columns["peak_time"] - columns["peak_time_low"], columns["peak_time_high"] - columns["peak_time"])
    whole = before + after >= options.period * (1 - 1e-9)
    return np.where(whole, np.pi, np.abs(after - before) * features.TURN / options.period)
