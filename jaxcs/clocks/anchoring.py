"""Give the offsets an origin. The panel shows only how they differ. All in radians."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.clocks.spread import FAR, Spread
from jaxcs.support.arrays import by_person


class Placed(NamedTuple):
    origin: float  # the offset of the person who reads as 0
    mean: float  # of the offsets that are not known
    mean_se: float
    offset: np.ndarray  # by person
    variance: np.ndarray
    contradicted: np.ndarray  # by person: the known offset is far from the one that was read
    reversed: bool  # the known offsets fall where the read ones rise


def anchored(spread: Spread, known: np.ndarray, person: np.ndarray) -> Placed:
    """``known`` is by sample, NaN where it is not."""
    pointers = by_person(np.nan_to_num(np.exp(1j * known)), person)
    is_known, offset = np.bincount(person, np.isfinite(known)) > 0, spread.offset
    if not is_known.any():
        origin = -float(offset[~spread.far_off].mean())
        return Placed(origin, 0.0, 0.0, offset + origin, spread.variance, is_known, False)
    anchors = is_known & ~spread.far_off if (is_known & ~spread.far_off).any() else is_known
    # Raw readings: those that were drawn towards 0 would pull the origin towards the anchors' own offsets.
    gaps = np.exp(1j * (np.angle(pointers) - spread.raw))
    apart = np.abs(np.angle(gaps * np.conj(_middle(gaps[anchors]))))
    contradicted = is_known & (apart > np.maximum(FAR, 3 * np.sqrt(spread.raw_variance)))
    anchors = anchors & ~contradicted
    gaps, weights = gaps[anchors], 1 / (spread.raw_variance[anchors] + 0.01)
    origin = float(np.angle(weights @ gaps))
    scatter, shares = np.angle(gaps * np.exp(-1j * origin)), weights / weights.sum()
    # A tissue follows melatonin only in part, which shows as scatter beyond the readings' noise.
    variance = max(shares**2 @ spread.raw_variance[anchors], shares @ scatter**2 / max(anchors.sum() - 1, 1))
    others = ~is_known & ~spread.far_off
    mean = origin + (offset[others].mean() if others.any() else 0.0)
    return Placed(
        origin,
        float(np.angle(np.exp(1j * mean))),
        float(np.sqrt(variance)),
        np.where(is_known, np.angle(pointers), offset + origin),
        np.where(is_known, 0.0, spread.variance + variance),
        contradicted,
        _opposed(pointers[is_known & ~spread.far_off], spread.raw[is_known & ~spread.far_off]),
    )


def _middle(pointers: np.ndarray) -> complex:
    """The one that is nearest to their mean direction."""
    return complex(pointers[np.argmax((pointers * np.conj(pointers.sum())).real)])


def _opposed(known: np.ndarray, raw: np.ndarray) -> bool:
    """By a one-sided test of their correlation, at 2%."""
    angles = np.angle(known * np.conj(known.sum()))
    if len(raw) < 4 or min(np.ptp(angles), np.ptp(raw)) < 1e-6:
        return False
    correlation = np.corrcoef(angles, raw)[0, 1]
    return bool(correlation * np.sqrt(len(raw) - 2) < special.stdtrit(len(raw) - 2, 0.02) * np.sqrt(1 - correlation**2))
