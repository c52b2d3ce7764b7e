"""The difference between two groups' fits of the same genes."""

from typing import NamedTuple

import numpy as np

from jaxcs.core.status import Status
from jaxcs.engine.arrays import GeneFit
from jaxcs.offsets import Empirical
from jaxcs.panels import rhythm, tables
from jaxcs.panels.options import Options
from jaxcs.support.clock import wrap

_DIFFERENCES = ("mesor_difference", "amplitude_difference", "peak_shift")
COLUMNS = [*(name + part for name in _DIFFERENCES for part in ("", "_low", "_high")), "p_value", "q_value", "status"]


class Side(NamedTuple):
    fits: GeneFit[np.ndarray]
    options: Options
    people: np.ndarray | None  # whose influence the fits hold


class Contrast(NamedTuple):
    columns: dict[str, np.ndarray]  # without the q-values, which need the whole panel
    status: np.ndarray


class _Part(NamedTuple):
    """An independent source of error in a difference."""

    covariance: np.ndarray
    df: np.ndarray | float


@np.errstate(all="ignore")
def contrast(reference: Side, other: Side) -> Contrast:
    """The other group less the reference."""
    options, sides = reference.options, (reference, other)
    shapes = [rhythm.shape_of(side.fits.theta[:, options.waves], side.fits.theta[:, 0]) for side in sides]
    differences, margins = {}, {}
    for name, first, second in zip(_DIFFERENCES, *shapes, strict=True):
        parts = _error_parts(sides, first.gradient[:, None], second.gradient[:, None])
        variance = sum(part.covariance[:, 0, 0] for part in parts)
        df = variance**2 / np.sum([part.covariance[:, 0, 0] ** 2 / part.df for part in parts], axis=0)
        differences[name] = second.value - first.value
        margins[name] = rhythm.t_quantile(options.level, df) * np.sqrt(np.maximum(variance, 0.0))

    # A shift is known only as well as both peaks are: each must be clear, and without a rival.
    widening, margin = np.maximum(*map(_peak_widening, sides)), margins["peak_shift"]
    angle = np.where((widening < np.pi) & (margin < 1), np.arcsin(np.minimum(margin, 1.0)) + widening, np.pi)
    hours = options.period / rhythm.TURN
    differences["peak_shift"] = wrap(differences["peak_shift"] * hours, options.period)
    margins["peak_shift"] = np.minimum(angle, np.pi) * hours

    p_value = _same_rhythm(sides, (other.fits.theta - reference.fits.theta)[:, options.waves])
    columns = {"p_value": p_value}
    for name, value in differences.items():
        columns |= {name: value, f"{name}_low": value - margins[name], f"{name}_high": value + margins[name]}
    status = np.where(reference.fits.status != Status.OK, reference.fits.status, other.fits.status)
    status = np.where((status == Status.OK) & np.isnan(p_value), Status.SINGULAR, status).astype(np.int8)
    return Contrast({name: np.where(status == Status.OK, column, np.nan) for name, column in columns.items()}, status)


def _peak_widening(side: Side) -> np.ndarray:
    """The angle by which a peak's interval is wider than its standard error alone would make it."""
    columns = tables.rhythm_columns(side.fits, side.options)
    before, after = (columns["peak_time"] - columns["peak_time_low"], columns["peak_time_high"] - columns["peak_time"])
    whole = before + after >= side.options.period * (1 - 1e-9)
    return np.where(whole, np.pi, np.abs(after - before) * rhythm.TURN / side.options.period)


def _error_parts(sides: tuple[Side, Side], *maps: np.ndarray) -> list[_Part]:
    """For maps[1] @ second curve - maps[0] @ first curve. Each map is genes × outputs × curve."""

    def outer(rows: np.ndarray) -> np.ndarray:
        return rows @ rows.swapaxes(1, 2)

    fits = [side.fits for side in sides]
    parts = [_Part(a @ fit.covariance @ a.swapaxes(1, 2), fit.df) for a, fit in zip(maps, fits, strict=True)]
    first, second = (side.people for side in sides)
    if first is not None and second is not None and all(fit.influence.size for fit in fits):
        both, *places = np.intersect1d(first, second, return_indices=True)
        if both.size:
            # People in both groups count once, by their difference. The rest stay with their group.
            paired = [a @ fit.influence[..., at] for a, fit, at in zip(maps, fits, places, strict=True)]
            shares = [len(both) / fit.influence.shape[-1] for fit in fits]
            df = np.minimum(fits[0].df * shares[0], fits[1].df * shares[1])
            parts = [
                _Part(part.covariance - outer(own), np.maximum(part.df * (1 - share), 1.0))
                for part, own, share in zip(parts, paired, shares, strict=True)
            ] + [_Part(outer(paired[1] - paired[0]), np.maximum(df, 1.0))]

    offset_influences = [a @ fit.offset_influence.swapaxes(1, 2) for a, fit in zip(maps, fits, strict=True)]
    dfs = [tables.estimates_of(side.fits).uncertainty(side.options).offset_df for side in sides]
    if _same_people(sides[0].options.offset, sides[1].options.offset):
        return [
            *parts,
            _Part(outer(offset_influences[1] - offset_influences[0]), dfs[0]),
        ]  # one offset errs alike in both groups
    return [*parts, *(_Part(outer(influence), df) for influence, df in zip(offset_influences, dfs, strict=True))]


def _same_people(first: object, second: object) -> bool:
    if not (isinstance(first, Empirical) and isinstance(second, Empirical)):
        return False
    return first.mean_removed == second.mean_removed and np.array_equal(first.values, second.values)


def _same_rhythm(sides: tuple[Side, Side], difference: np.ndarray) -> np.ndarray:
    """Hotelling's test of the waves, with the degrees of freedom of Krishnamoorthy and Yu (2004)."""
    waves = difference.shape[1]
    picker = np.eye(1 + waves)[None, 1:]
    parts = _error_parts(sides, picker, picker)
    total = sum(part.covariance for part in parts)
    scale = np.trace(total, axis1=1, axis2=2)[:, None, None]
    scaled = np.nan_to_num(total / scale)
    usable = np.linalg.eigvalsh(scaled)[:, 0] > 1e-13
    precision = np.linalg.inv(np.where(usable[:, None, None], scaled, np.eye(waves))) / scale
    noise = 0.0
    for part in parts:
        share = precision @ part.covariance
        noise += (np.einsum("gab,gba->g", share, share) + np.einsum("gaa->g", share) ** 2) / part.df
    df = np.maximum(waves * (waves + 1) / noise, waves - 0.5)
    statistic = rhythm.quadratic(precision, difference, difference) * (df - waves + 1) / (df * waves)
    p_value = np.where(usable, rhythm.f_tail(statistic, waves, df - waves + 1), np.nan)
    return np.where((difference == 0).all(axis=1), 1.0, p_value)
