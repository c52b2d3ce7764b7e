"""Match a ``BySample`` to a study. Each sample's mean comes off its time, and its SD goes to the stencil."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import Samples, offset_hours, per_sample
from jaxcs.offsets import BySample, Offset
from jaxcs.offsets.base import parameter
from jaxcs.offsets.by_sample import Mixture, average
from jaxcs.support.messages import listing
from jaxcs.support.plausibility import check_offset_unit
from jaxcs.support.timing import Timing

_SAME_GAIN = 0.005  # the gap between two log gains that is no reason to part a person's samples


def bound(
    offset: Offset | None, panel: Panel, samples: Samples, timing: Timing, study: Samples | None = None
) -> tuple[Offset | None, Samples]:
    """The offset as a fit takes it, and the samples with their own part of it. They may be a group of the ``study``."""
    if not isinstance(offset, BySample):
        return offset, replace(samples, expected_offset=0.0, exact=False)
    period = timing.period
    if panel.samples is None:  # then they go by position
        offset.check_aligned()
    if offset._in_hours:
        check_offset_unit(f"The offset {offset!r}", period)
    means, sds = (
        _by_column(name, values, panel, timing) for name, values in [("mean", offset.mean), ("SD", offset.sd)]
    )
    mean, sd, given = means[samples.columns], sds[samples.columns], ~np.isnan(samples.known_offset)
    if (lacking := np.isnan(mean + sd) & ~given).any():
        raise ValueError(
            f"BySample has no mean or no SD for {listing(map(panel.sample_name, samples.columns[lacking]), 5)}. Where "
            "nothing is known of a person, give the mean and the SD of people like them."
        )
    mean, sd = np.asarray(parameter("mean", np.where(given, 0, mean))), np.where(given, 0, sd)
    unknown = np.asarray(parameter("SD", sd, signed=False)) > 0
    if offset.mean_removed and len(everyone := pd.Series(means[(study or samples).columns]).dropna().to_numpy()):
        mean = mean - average(everyone, period)
    # A mean that all share stays in the offset, so that a finite order expands it as it does that of a Normal.
    common = mean[unknown][0] if unknown.any() and not np.ptp(mean[unknown]) else 0.0
    samples = replace(samples, expected_offset=mean - common * unknown, exact=~unknown)
    like, error = _like(unknown, samples.person), offset.error
    if error is not None:
        place = per_sample(_numbered(offset.sd), "offset SD", panel).to_numpy()[samples.columns[like]]
        error = error._replace(mean=error.mean[:, place], variance=error.variance[:, place])
    shares = unknown / unknown.sum() if unknown.any() else np.full(len(sd), 1 / len(sd))
    sd = _evened(sd[like], samples.person, period)
    return Mixture(np.full(len(sd), common), sd, shares, offset, error), samples


def on_best_time(
    offset: Offset | None, panel: Panel, samples: Samples, timing: Timing
) -> tuple[Offset | None, Samples]:
    """The same for a scan or a plan, which know of no known offset: every mean comes off, and an SD may be 0."""
    own, samples = bound(offset, panel, samples, timing)
    if not isinstance(own, Mixture):
        return own, samples
    time, shares = samples.best_time - own.mean * samples.unknown, np.full(len(samples), 1 / len(samples))
    own = Mixture(0 * own.mean, own.sd * samples.unknown, shares, own.source, own.error)
    return own, replace(samples, time=time, expected_offset=0.0, exact=False)


def as_matched(offset: Offset | None, samples: Samples) -> Offset | None:
    """A bound offset as a user would give it for these samples, in their order."""
    if not isinstance(offset, Mixture):
        return offset
    own = BySample(samples.time - samples.best_time + offset.mean * samples.unknown, offset.sd * samples.unknown)
    own.error = offset.error
    return own


def _by_column(name: str, values: Any, panel: Panel, timing: Timing) -> np.ndarray:
    if np.ndim(values) == 0 and not isinstance(values, str):
        return np.full(panel.width, float(values))
    return offset_hours(values, f"offset {name}", panel, timing)


def _numbered(values: Any) -> Any:
    """Their positions, under the same labels."""
    places = np.arange(len(values))
    return pd.Series(places, values.index) if isinstance(values, pd.Series) else places


def _evened(sd: np.ndarray, person: np.ndarray, period: float) -> np.ndarray:
    """A person whose SDs differ by next to nothing, as by rounding or a few days of age, gets one."""
    by_person = pd.Series(sd).groupby(person)
    low, high = (by_person.transform(end).to_numpy() for end in ("min", "max"))
    return np.where((high**2 - low**2) * (2 * np.pi / period) ** 2 / 2 < _SAME_GAIN, (low + high) / 2, sd)


def _like(unknown: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Whose stencil each sample takes. A known one never shifts, so it goes along with its person's, or anyone's."""
    places = np.arange(len(unknown))
    first = pd.Series(np.where(unknown, places, np.nan)).groupby(person).transform("min").fillna(unknown.argmax())
    return np.where(unknown, places, first.to_numpy().astype(int))
