"""The tests and contrasts between groups that were fitted apart."""

from collections.abc import Sequence

import numpy as np

from jaxcs.core.status import Status
from jaxcs.inference.differences import Error, p_value_of
from jaxcs.panels.contrast import Contrast, End, contrast
from jaxcs.panels.contrast_errors import Side, error_of
from jaxcs.panels.rhythms import Rhythm
from jaxcs.panels.tables import Estimates


def end_of(side: Side) -> End:
    fits, options = side.fits, side.options
    # A gene that lacks a covariate's level has its mesor at other covariate values.
    mesor = fits.theta[:, 0] + 0 * fits.theta.sum(axis=1)
    rhythm = Rhythm.of(Estimates.of(fits), side.tested, options)
    return End.of(rhythm, mesor, fits.theta[:, options.waves.rows], options.period)


def between(sides: Sequence[Side], ends: Sequence[End]) -> Contrast:
    """The second of two groups less the first."""

    def error(*maps: np.ndarray) -> Error:
        return error_of(sides, maps)

    columns, status = contrast(ends[0], ends[1], same_rhythm(sides), (error, error), sides[0].options)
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
