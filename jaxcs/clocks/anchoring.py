"""Give the offsets an origin. The panel shows only how they differ. All in radians."""

from typing import NamedTuple

import numpy as np

from jaxcs.clocks.layout import by_person
from jaxcs.clocks.spread import Spread


class Placed(NamedTuple):
    origin: float  # the offset of the person who reads as 0
    mean: float  # of the offsets that are not known
    mean_se: float
    offset: np.ndarray  # by person
    variance: np.ndarray


def anchored(spread: Spread, known: np.ndarray, person: np.ndarray) -> Placed:
    """``known`` is by sample, NaN where it is not."""
    pointers = by_person(np.nan_to_num(np.exp(1j * known)), person)
    is_known, offset = np.bincount(person, np.isfinite(known)) > 0, spread.offset
    if not is_known.any():
        origin = -float(offset[~spread.far_off].mean())
        return Placed(origin, 0.0, 0.0, offset + origin, spread.variance)
    anchors = is_known & ~spread.far_off if (is_known & ~spread.far_off).any() else is_known
    # Raw readings: those that were drawn towards 0 would pull the origin towards the anchors' own offsets.
    gaps, weights = pointers[anchors] * np.exp(-1j * spread.raw[anchors]), 1 / (spread.raw_variance[anchors] + 0.01)
    origin = float(np.angle(weights @ (gaps / np.abs(gaps).clip(1e-12))))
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
    )
