"""Estimate people's offsets from the panel itself."""

import functools
import html
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from jaxcs.analyses.clock_advice import advise_on_people, advise_on_suspects, advise_on_unsampled_hours
from jaxcs.analyses.clock_tables import effect_table, offset_by_sample, people_table, sample_labels, sample_table
from jaxcs.analyses.summary import listed
from jaxcs.clocks.anchoring import Placed, anchored
from jaxcs.clocks.estimate import Estimate, clock_codes, estimate
from jaxcs.clocks.survey import blank_samples, survey
from jaxcs.clocks.untimed import with_untimed
from jaxcs.inputs.panel import Matrix, Panel, Slab, as_panel
from jaxcs.inputs.samples import Covariates, PerSample, Samples, gather, per_sample
from jaxcs.losses import LINKS, Loss, LossLike, as_loss
from jaxcs.offsets import Offset
from jaxcs.offsets.estimated import Estimated
from jaxcs.panels.block_values import check_values
from jaxcs.panels.collecting import naming_bad_values
from jaxcs.panels.panel_fit import PanelFit, with_size_factors
from jaxcs.solver.kernel_loss import KernelLoss, kernel_loss
from jaxcs.support import limits
from jaxcs.support.messages import counted, listing, noting, warn

_NOISY_SAMPLE = 0.4  # a standard error, in radians
_MOST_COLUMNS_SHOWN = 8
_WORDS = {"mean": "mean offset", "log_sd": "log SD of offsets", "log_amplitude": "log amplitude"}
_LINK_NAMES = {LINKS["log"]: "log", LINKS["logit"]: "logit", LINKS["probit"]: "logit"}


class Clocks:
    """The offsets of a study's people, as its genes show them. Get one from ``estimate_offsets``.

    Attributes:
        sd: The spread of the offsets, in the unit of time. With ``by``, it is that of all people about their own means.
        sd_low: The lower end of its interval. With one sample a person, noise that all genes share looks like
            differences in amplitude, and this is often 0 for a spread of 1 h or less.
        sd_high: The upper end.
        offset: The offsets' distribution, for ``fit``. It carries its own uncertainty. With ``by``, it is a
            ``BySample`` for this study's samples.
        table: One row a person, in order of first appearance: ``offset``, ``offset_low``, ``offset_high``, ``n`` and
            ``status``. Noisy offsets are drawn towards the mean, and a known one keeps its value, with an interval of
            no width. An interval is stretched to hold a far offset that fits too, as when all genes peak at two
            opposite times of day.
        samples: One row a sample: its recorded ``time``, the internal ``read_time`` that its genes show, ``status``,
            ``read_time_low`` and ``read_time_high``. The interval is the shortest that holds the likeliest times, so it
            holds both if two fit, and its ends may lie outside the cycle.
        effects: How the clocks' "mean", their "log_sd" and the genes' common "log_amplitude" change with each column of
            ``by``: ``estimate``, ``low``, ``high`` and ``p_value``. Each is for one unit of a number, or for a level
            beside the first; with an interaction, at the mean of the other columns.
        genes: The 50 genes that were chosen most often to read the time from, the most often chosen first.
        settings: How the estimate was made.
        notes: The warnings that it gave.

    Suspects:
        A sample is ``suspect`` if its genes contradict its recorded time by over 5 h in 24. The spread leaves it out,
        and its person is ``suspect`` too. So is a person whose clock is over 5 h and three SDs from those of people
        like them, as after night work. In a study of 18 to 24 samples, offsets are good to about an hour, and swapped
        samples can hide among wide offsets.

    Untimed samples:
        A sample whose time is missing is ``untimed``. It is read with the genes of the timed ones, and with its
        person's baseline. Its interval also takes in the spread of the offsets, so that it holds the wall-clock time
        too; if known offsets or ``by`` give a mean offset, add ``offset.mean`` to get there. If over a third of the
        cycle has no timed sample, a warning says so, and a sample from those hours may be misread. The read time is NaN
        for a sample that has no values, lacks a covariate, or is in a batch with no timed sample. Do not fit on read
        times, since flat genes can then look rhythmic.
    """

    def __init__(
        self,
        found: Estimate,
        placed: Placed,
        panel: Panel,
        samples: Samples,
        labels: pd.Index,
        period: float,
        level: float,
        everyone: Samples,
        untimed: np.ndarray,
    ) -> None:
        hours, spread, anchored = period / (2 * np.pi), found.spread, not samples.unknown.all()
        self.sd, self.sd_low, self.sd_high = (float(one * hours) for one in (spread.sd, spread.low, spread.high))
        estimated = Estimated(
            placed.mean * hours, self.sd, placed.mean_se * hours, spread.sd_of_square * hours**2, len(labels)
        )
        self.offset: Offset = estimated
        self._for_terms: Offset = estimated
        if found.effects:
            # Unless known offsets say that a shift is the clocks', a fit leaves it in the terms of its genes.
            self.offset, self._for_terms = (
                offset_by_sample(found.effects, placed, panel, samples, everyone, period, means)
                for means in (True, anchored)
            )
        self.table = people_table(found, placed, samples, period, level).set_axis(labels)
        self.samples = sample_table(found, placed, panel, everyone, untimed, period)
        self.effects = effect_table(found.effects, samples.modifiers, period, level)
        self.genes = panel.genes[found.rows]
        self.settings: dict[str, Any] = {
            "period": float(period),
            "level": float(level),
            "sd": self.sd,
            "sd_low": self.sd_low,
            "sd_high": self.sd_high,
            "mean": float(placed.mean * hours),
            "known_offsets": int((~samples.unknown).sum()),
            "genes_read": [str(name) for name in self.genes],
            "suspect_samples": [str(name) for name in sample_labels(panel, samples.columns[found.suspect])],
            "by": samples.coding.formula if samples.coding else None,
            "effects": self.effects.reset_index().replace([np.inf, -np.inf, np.nan], None).to_dict("records"),
        }
        self.notes: tuple[str, ...] = ()
        self._swaps_may_hide = np.median(spread.raw_variance * np.bincount(clock_codes(samples))) > _NOISY_SAMPLE**2

    def _headlines(self) -> list[str]:
        people, level = counted(len(self.table), "person", "people"), f"{100 * self.settings['level']:g}%"
        origin = (
            f"Known offsets put the mean at {self.settings['mean']:.3g}, so peaks are on internal time."
            if self.settings["known_offsets"]
            else "The panel cannot show their mean, so it is 0, and peaks are on the average person's wall clock."
        )
        lines = [
            f"The offsets of {people}, read from {counted(len(self.genes), 'gene')}, have an SD of {self.sd:.3g} "
            f"({level} interval: {self.sd_low:.3g} to {self.sd_high:.3g}).",
            origin,
        ]
        if self._swaps_may_hide:
            lines.append("Single samples are noisy here, so one with a wrong time may go unnoticed.")
        if untimed := self.samples["read_time"][self.samples["status"] == "untimed"].count():
            lines.append(f"The table of samples has a read time for {counted(untimed, 'sample')} with no recorded one.")
        for column in self.effects.index.unique("column")[:_MOST_COLUMNS_SHOWN]:
            effects = self.effects.xs(column, level="column").itertuples()
            shown = (f"{_WORDS[name]} {one:+.3g} ({low:.3g} to {high:.3g})" for name, one, low, high, _ in effects)
            lines.append(f"For a unit of {column}, with {level} intervals: {'; '.join(shown)}.")
        return lines

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.3g}".format, max_rows=10)
        return "\n".join([*self._headlines(), table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, [*self._headlines(), *(f"Note: {note}" for note in self.notes)]))
        return f"<p>{lines}</p>{self.table.to_html(float_format='{:.3g}'.format, max_rows=10)}"


def estimate_offsets(
    expression: Matrix,
    time: PerSample,
    *,
    subject: PerSample | None = None,
    covariates: Covariates | None = None,
    known_offsets: PerSample | None = None,
    loss: LossLike = "squared",
    size_factors: PerSample | None = None,
    period: float = 24,
    genes: Iterable[Hashable] | None = None,
    level: float = 0.95,
    by: str | None = None,
) -> Clocks:
    """Estimate how far each person's clock is from the wall clock, and the spread of those offsets.

    Each person is read with rhythmic genes that were chosen and fitted on the other people. A sample whose time is
    missing takes no part, but gets a read time. A sample with no values is left out, with a warning.

    Args:
        expression: Genes × samples, of any kind that ``fit`` takes.
        time: Each sample's recorded time, as for ``fit``.
        subject: Each sample's person. Without it, each sample is a person.
        covariates: Columns to adjust for, as for ``fit``.
        known_offsets: Each sample's own offset, or NaN where it is unknown. They fix the mean, which is otherwise 0.
            Give several, since tissues follow them only in part. A warning names one that the genes contradict by over
            5 h, or says that all seem to have the wrong sign.
        loss: Only its link and its range count: counts are read as logs, and proportions as logits.
        size_factors: Each sample's depth, as for ``fit``.
        period: The rhythm's period. A wrong one reads as offsets.
        genes: Choose among these alone, such as known clock genes. Pass the result's ``offset`` to ``fit``.
        level: The confidence level of the intervals.
        by: A formula over the covariates, as for ``rhythm_by``. The clocks' mean, their log SD and the genes' common
            log amplitude may change with each of its columns, and ``effects`` tests all three.

    Returns:
        The ``Clocks`` of the study.

    Raises:
        ValueError: If the genes do not tell a sample's recorded time, the spread passes 4 h in 24, or over a quarter of
            the samples are suspect. If there are under 4 people, under 7 samples besides any one person's (more with
            covariates), or under 3 genes that vary and have half their values. If the times, given the covariates, are
            only two, or span under 6 h in 24, or 8 h with under 15 people. Under 10 h gets a warning.

    Limits of the effects:
        - They are linear in the formula's columns. For a spread that rises and falls, use a spline or groups.
        - A weaker or noisier rhythm does not read as a spread. But where readings are noisier than the spread,
          ``log_sd`` leans low, by up to about its standard error.
        - If only some genes fade, the clearest are mostly the others, and ``log_amplitude`` misses it. Test the genes
          with ``rhythm_by``.
        - People of a kind that has no clear rhythm take the others' mean and spread. The effects on ``mean`` and
          ``log_sd`` that involve them are NaN, with a warning, so make a readable level the first.
        - One set of genes must read all groups. If large groups lie 6 h apart or more, or most people have no rhythm,
          the study may be refused; use ``compare``.
        - A person whose covariate changes has a clock for each of its values, and their row of ``table`` is the mean of
          those. Errors are still over people.
    """
    limits.number_between("period", period, 0)
    limits.number_between("level", level, 0, 1)
    with noting() as notes:
        before, panel, given = len(notes), as_panel(expression), as_loss(loss)
        with _named_by():
            samples = gather(panel, period, time, subject, covariates, known_offsets, None, rhythm_by=by)
        read_loss = kernel_loss(given, len(samples), "float64")
        samples = with_size_factors(samples, size_factors, panel, given, read_loss)
        everyone = _timed_and_not(panel, samples, given, size_factors)
        if genes is not None:
            panel = panel.subset(_rows_of(genes, panel.genes))
        clocks = _clocks(panel, everyone, subject, given, read_loss, period, level)
    clocks.notes = tuple(notes[before:])
    return clocks


def is_to_be_estimated(offset: object) -> TypeGuard[str]:
    if isinstance(offset, str) and offset != "estimate":
        raise TypeError(f"offset must come from jaxcs.offsets, or be None or 'estimate'; got {offset!r}.")
    return isinstance(offset, str)


@contextmanager
def _named_by() -> Iterator[None]:
    """The formula's faults are worded for ``fit``."""
    try:
        yield
    except (TypeError, ValueError) as fault:
        if "rhythm_by" not in str(fault):
            raise
        raise type(fault)(str(fault).replace("rhythm_by", "by")) from None


def clocks_for(
    panel_fit: PanelFit, subject: PerSample | None, size_factors: PerSample | None, among: np.ndarray | None = None
) -> Clocks:
    """``among`` marks the columns of one group."""
    options, panel = panel_fit.options, panel_fit.panel
    everyone = _timed_and_not(panel, panel_fit.samples, options.loss, size_factors, among)
    return _clocks(panel, everyone, subject, options.loss, panel_fit.loss, options.period, options.level)


class _Everyone(NamedTuple):
    timed: Samples
    untimed: np.ndarray  # columns
    readable: Samples  # the timed ones, and then those of the others that can be read


def _timed_and_not(
    panel: Panel, samples: Samples, loss: Loss, size_factors: PerSample | None, among: np.ndarray | None = None
) -> _Everyone:
    untimed = samples.untimed.columns if samples.untimed else np.zeros(0, int)
    untimed = untimed if among is None else untimed[among[untimed]]
    readable = with_untimed(panel, samples, untimed, size_factors)
    if len(readable) > len(samples):
        try:
            _check_range(panel, readable, loss)
        except ValueError:
            readable = samples
    if (unread := np.setdiff1d(untimed, readable.columns)).size:
        warn(
            f"There is no read time for {listing(sample_labels(panel, unread), 5)}. A sample without a time needs "
            "values that the loss allows, a size factor if others have one, and covariates like those of timed samples."
        )
    return _Everyone(samples, untimed, readable)


def _clocks(
    panel: Panel,
    everyone: _Everyone,
    subject: PerSample | None,
    loss: Loss,
    read_loss: KernelLoss,
    period: float,
    level: float,
) -> Clocks:
    """For inputs that have been matched already."""
    link = "identity" if read_loss.link is None else _LINK_NAMES.get(read_loss.link, "identity")
    samples, untimed, readable = everyone
    with noting() as notes:
        before, surveyed = len(notes), survey(panel, samples)
        if (blank := blank_samples(surveyed)).any():
            names = listing(sample_labels(panel, samples.columns[blank]))
            warn(f"The offsets leave out {counted(blank.sum(), 'sample')} with no values to read: {names}.")
            readable = readable.subset(~np.isin(readable.columns, samples.columns[blank]))
            samples, surveyed = samples.subset(~blank), surveyed[:, ~blank]
        labels = sample_labels(panel, samples.columns)
        if subject is not None:
            codes, names = pd.factorize(per_sample(subject, "subject", panel).iloc[samples.columns])
            samples, labels = replace(samples, subject=codes), pd.Index(np.asarray(names), name="subject")
        _check_range(panel, samples, loss)
        found, clock = estimate(panel, surveyed, readable, samples, period, link, level), clock_codes(samples)
        placed = anchored(found.spread, 2 * np.pi * samples.known_offset / period, clock)
        clocks = Clocks(found, placed, panel, samples, labels, period, level, readable, untimed)
        advise_on_suspects(clocks.samples, period)
        advise_on_people(found, placed, labels[samples.person[np.unique(clock, return_index=True)[1]]])
        if len(readable) > len(samples):
            advise_on_unsampled_hours(samples.time, period)
    clocks.notes = tuple(notes[before:])
    return clocks


def _check_range(panel: Panel, samples: Samples, loss: Loss) -> None:
    if loss.y_range != (-np.inf, np.inf):
        with naming_bad_values(panel):
            list(panel.slabs(functools.partial(_check_slab, samples.columns, loss), max(2**19 // panel.width, 1)))


def _check_slab(columns: np.ndarray, loss: Loss, slab: Slab) -> None:
    check_values(slab, np.arange(len(slab.values)), columns, loss)


def _rows_of(names: Iterable[Hashable], genes: pd.Index) -> np.ndarray:
    wanted = pd.Index(listed(names)).unique()
    if wanted.empty:
        raise ValueError("genes names no gene. Leave it out to choose among all.")
    if not (rows := np.flatnonzero(genes.isin(wanted))).size:
        raise ValueError(
            f"The expression has none of the genes {listing(wanted, 4)}. Its own are {listing(genes[:4])}."
        )
    if len(absent := wanted[~wanted.isin(genes)]):
        warn(f"The expression lacks {counted(len(absent), 'named gene')}: {listing(absent)}.")
    return rows
