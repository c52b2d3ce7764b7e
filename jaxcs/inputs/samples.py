"""What is known of each sample, matched to the expression's columns."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcs.inputs.coding import Coding
from jaxcs.inputs.formula import covariates_of
from jaxcs.inputs.labelled import as_pandas, indexed_by_names, is_foreign
from jaxcs.inputs.panel import Panel
from jaxcs.support import times
from jaxcs.support.arrays import refuse_tracing
from jaxcs.support.attached import SHEET, Attached
from jaxcs.support.messages import counted, listing, warn
from jaxcs.support.moments import refuse_quantity
from jaxcs.support.timing import Source, Timing

# One value a sample: by label in a Series, by position otherwise, or the name of a column of AnnData's obs.
PerSample: TypeAlias = pd.Series | ArrayLike | str
Covariates: TypeAlias = pd.DataFrame | Mapping[str, PerSample] | PerSample
Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


class Untimed(NamedTuple):
    """The samples that have no time. No fit uses them, but an estimate of offsets reads their times."""

    columns: np.ndarray
    everyone: "Samples | None"  # the timed ones, and those of these that lack nothing else


@dataclass(frozen=True)
class Samples:
    """The samples that are fitted. Every array has one entry for each."""

    columns: np.ndarray  # positions in the expression
    time: np.ndarray
    known_offset: np.ndarray  # NaN where unknown
    subject: np.ndarray | None  # codes
    covariates: pd.DataFrame
    log_depth: np.ndarray
    weights: np.ndarray | None  # with a mean of 1
    expected_offset: np.ndarray | float = 0.0  # what stands in for an unknown one in the best time
    exact: np.ndarray | bool = False  # whether the expected offset has an SD of 0, and so is known too
    modifiers: tuple[str, ...] = ()  # the covariates' columns that have waves of their own
    coding: Coding | None = None  # which made those columns
    untimed: Untimed | None = None
    about: pd.DataFrame | None = None  # their sheet, if there is one, whether or not the model uses it

    @classmethod
    def plain(cls, time: np.ndarray, subject: np.ndarray) -> "Samples":
        columns = np.arange(len(time))
        return cls(columns, time, np.nan * time, subject, pd.DataFrame(index=columns), 0.0 * time, None)

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def unknown(self) -> np.ndarray:
        return np.isnan(self.known_offset) & np.logical_not(self.exact)

    @property
    def on_recorded_time(self) -> bool:
        """Whether no sample has a better time than its recorded one."""
        return bool(self.unknown.all() and not np.any(self.expected_offset))

    @property
    def best_time(self) -> np.ndarray:
        """Internal time where the offset is known, and elsewhere recorded time less the expected offset."""
        return self.time - np.where(np.isnan(self.known_offset), self.expected_offset, self.known_offset)

    @property
    def people(self) -> int:
        return len(self) if self.subject is None else len(np.unique(self.subject))

    @property
    def person(self) -> np.ndarray:
        """Codes. Without subjects, each sample is another person."""
        return np.arange(len(self)) if self.subject is None else self.subject

    @property
    def weights_or_ones(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    def subset(self, keep: np.ndarray) -> "Samples":
        by_sample = {name: field for name, field in vars(self).items() if isinstance(field, np.ndarray | pd.DataFrame)}
        return replace(self, **{name: getattr(field, "iloc", field)[keep] for name, field in by_sample.items()})


def per_sample(values: PerSample, name: str, panel: Panel) -> pd.Series:
    """A Series by label, an array by position, or the name of a column of AnnData's obs."""
    if isinstance(values, str):
        return _obs(panel, [values], name)[values].reset_index(drop=True)
    refuse_quantity(values, name)
    foreign, labelled = is_foreign(values), isinstance(values, pd.Series)
    if np.ndim(values := as_pandas(values)) != 1:
        raise ValueError(f"{name} must hold one value a sample, but its shape is {np.shape(values)}.")
    if not isinstance(values, pd.Series):
        values = pd.Series(np.asarray(values) if hasattr(values, "device") else values)
    by_label = labelled or (foreign and not isinstance(values.index, pd.RangeIndex))
    if (
        by_label
        and panel.foreign
        and values.index.equals(panel.genes)
        and not pd.api.types.is_numeric_dtype(values.index)
    ):
        raise ValueError(f"{name} has the labels of the expression's rows. Transpose that to genes × samples.")
    return matched(values, panel.samples if by_label else None, panel.width, name, "sample", foreign or panel.foreign)


def matched(
    values: Labelled, labels: pd.Index | None, count: int, name: str, noun: str, loose: bool = False
) -> Labelled:
    """The rows of a Series or DataFrame in the order of the labels; with no labels, as they stand.

    ``loose`` labels may be another library's defaults, so they count only where the two sides share some.
    """
    if loose and labels is not None:
        shared = labels.map(str).isin(values.index.map(str))
        numbered = isinstance(values.index, pd.RangeIndex) or isinstance(labels, pd.RangeIndex)
        labels = labels if (shared.all() and labels.is_unique if numbered else shared.any()) else None
    have: pd.Index
    wanted: pd.Index
    if labels is not None and not values.index.equals(labels):
        have, wanted = values.index, labels
        if not wanted.isin(have).all():
            have, wanted = have.map(str), wanted.map(str)
        if not wanted.isin(have).all():
            raise ValueError(
                f"{name} has no value for these {noun}s of the expression: {listing(wanted[~wanted.isin(have)])}. "
                f"Its own labels are {listing(have[~have.isin(wanted)] if len(have.difference(wanted)) else have, 4)}. "
                "Make the names match, or pass an array to match by position."
            )
        values, have = values[have.isin(wanted)], have[have.isin(wanted)]
        if repeated := [*have[have.duplicated()], *wanted[wanted.duplicated()]]:
            raise ValueError(
                f"{name} cannot be matched by name, since these {noun} names repeat: "
                f"{listing(dict.fromkeys(repeated))}. Make them unique, or pass an array to match by position."
            )
        values = values.iloc[have.get_indexer(wanted)]
    if len(values) != count:
        raise ValueError(
            f"{name} has {counted(len(values), 'value')} for {counted(count, noun)}. Give one for each, and "
            "check that the expression is genes × samples."
        )
    return values.reset_index(drop=True)


def _obs(panel: Panel, columns: list[str], name: str) -> pd.DataFrame:
    if panel.obs is None:
        raise TypeError(f"{name} can name a column only when the expression is AnnData. Pass the values.")
    if absent := [column for column in columns if column not in panel.obs]:
        raise ValueError(f"obs has no column {listing(absent)} for {name}. It has: {listing(panel.obs, 20)}.")
    return panel.obs[columns]


def _covariates(covariates: Covariates | None, panel: Panel) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame(index=range(panel.width))
    if isinstance(covariates, str):
        covariates = [covariates]
    if isinstance(covariates, list) and panel.obs is not None and len(covariates) != panel.width:
        covariates = _obs(panel, covariates, "covariates")
    if by_name := isinstance(covariates, Mapping):
        covariates = {name: _labelled_or_plain(column) for name, column in covariates.items()}
    foreign, labelled = is_foreign(covariates), isinstance(covariates, pd.Series | pd.DataFrame)
    given = as_pandas(covariates)
    if isinstance(given, pd.Series) and (labelled or foreign):
        given = given.to_frame(given.name or "covariate")
    frame = pd.DataFrame(given)
    if foreign and panel.samples is not None:
        frame = indexed_by_names(frame, panel.samples)
    elif not (foreign or labelled or by_name):
        frame = frame.rename(columns=lambda at: f"covariate{at + 1}")
    labels = panel.samples if labelled or not isinstance(frame.index, pd.RangeIndex) else None
    return matched(frame, labels, panel.width, "covariates", "sample", foreign or panel.foreign)


def _labelled_or_plain(column: PerSample) -> object:
    series = as_pandas(column)
    return series.array if series is not column and isinstance(series.index, pd.RangeIndex) else series


def _hours(values: PerSample, name: str, panel: Panel, timing: Timing) -> np.ndarray:
    period, attrs = timing.period, getattr(values, "attrs", {})
    labels = [f"sample {label}" for label in panel.samples] if panel.samples is not None else None
    cells = per_sample(values, name, panel)
    source = Source(name, str(cells.name or ""), labels=labels)
    if name != "time":
        hours = (times.durations if name.endswith("SD") else times.known_offsets)(cells, timing, source)
    elif timing.days_for and times.DAYS_LOST in attrs:
        raise ValueError(attrs[times.DAYS_LOST])
    elif attrs.get(times.CHECKED_FOR) == period:
        hours = times.to_hours(cells, period)
    else:
        hours = times.recorded_times(cells, timing, source).hours
    if np.isinf(hours).any():
        raise ValueError(f"{name} is infinite for sample {panel.sample_name(int(np.isinf(hours).argmax()))}.")
    return hours


def _sheet(panel: Panel, time: PerSample) -> pd.DataFrame | None:
    """That which ``read_study`` attached to the times, or else AnnData's."""
    if isinstance(attached := getattr(time, "attrs", {}).get(SHEET), Attached) and panel.samples is not None:
        with suppress(ValueError):  # the samples have since been renamed
            return matched(attached.cells, panel.samples, panel.width, "The sheet", "sample")
    return panel.obs


def offset_hours(values: PerSample, name: str, panel: Panel, timing: Timing) -> np.ndarray:
    """The mean or the SD of an offset, for each column of the expression."""
    return _hours(values, name, panel, timing)


def gather(
    panel: Panel,
    period: float,
    time: PerSample,
    subject: PerSample | None,
    covariates: Covariates | None,
    known_offsets: PerSample | None,
    weights: np.ndarray | None,
    group: pd.Series | None = None,
    days_for: str = "",
    rhythm_by: str | None = None,
) -> Samples:
    """Match everything to the panel, and leave out samples that lack a time, a covariate, a weight or their group."""
    refuse_tracing(time, covariates, known_offsets)
    timing = Timing(period, days_for=days_for)
    hours, table = _hours(time, "time", panel, timing), _covariates(covariates, panel)
    if rhythm_by is not None and panel.obs is not None:
        more = [name for name in covariates_of(rhythm_by) if name not in table and name in panel.obs]
        table = pd.concat([table, panel.obs[more].reset_index(drop=True)], axis=1)
    lacking = {"time": np.isnan(hours), "covariate value": table.isna().any(axis=1).to_numpy()}
    if group is not None:
        lacking["group"] = group.isna().to_numpy()
    keep = np.ones(panel.width, bool) if weights is None else weights > 0
    untimed = keep & lacking["time"]
    complete = keep & ~np.any([lacks for what, lacks in lacking.items() if what != "time"], axis=0)
    for what, lacks in lacking.items():
        if (dropped := np.flatnonzero(lacks & keep)).size == keep.sum():
            raise ValueError(f"No sample has a {what}, so there is nothing to fit.")
        if dropped.size:
            names = listing(map(panel.sample_name, dropped), 5)
            warn(f"Left out {counted(dropped.size, 'sample')} with no {what}: {names}.")
        keep = keep & ~lacks
    columns = np.flatnonzero(keep)
    known = np.full(panel.width, np.nan)
    if known_offsets is not None:
        known = _hours(known_offsets, "known_offsets", panel, timing)
    people = None if subject is None else per_sample(subject, "subject", panel)
    codes = None if people is None else pd.factorize(people[keep])[0]
    if codes is not None and (codes < 0).any():
        raise ValueError(
            f"These samples have no subject: {listing(map(panel.sample_name, columns[codes < 0]))}. Give each "
            "one, a new one if it is a person's only sample."
        )
    weights = None if weights is None else weights[keep] / weights[keep].mean()
    coding = Coding.of(table[keep], rhythm_by)
    samples = Samples(columns, hours[keep], known[keep], codes, coding.frame, np.zeros(len(columns)), weights)
    about, everyone = _sheet(panel, time), None
    samples = replace(samples, modifiers=coding.modifiers, coding=coding, about=None if about is None else about[keep])
    if not untimed.any():
        return samples
    columns = np.flatnonzero(complete)
    codes = None if people is None else pd.factorize(people[complete])[0]
    codes = None if codes is None else np.where(codes < 0, -1 - columns, codes)
    with suppress(ValueError):  # a sample that is not fitted must stop no fit
        frame = Coding.of(table[complete], rhythm_by).frame
        everyone = Samples(columns, hours[complete], known[complete], codes, frame, np.zeros(len(columns)), None)
    return replace(samples, untimed=Untimed(np.flatnonzero(untimed), everyone))
