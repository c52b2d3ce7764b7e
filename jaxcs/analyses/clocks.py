"""Estimate people's offsets from the panel itself."""

import functools
import html
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from scipy import special

from jaxcs.analyses.summary import listed
from jaxcs.clocks.anchoring import Placed, anchored
from jaxcs.clocks.estimate import Estimate, blank_samples, estimate, survey
from jaxcs.inputs.panel import Matrix, Panel, Slab, as_panel
from jaxcs.inputs.samples import Covariates, PerSample, Samples, gather, per_sample
from jaxcs.losses import LINKS, Loss, LossLike, as_loss
from jaxcs.offsets.estimated import Estimated
from jaxcs.panels.block_values import check_values
from jaxcs.panels.collecting import naming_bad_values
from jaxcs.panels.panel_fit import PanelFit, with_size_factors
from jaxcs.solver.kernel_loss import KernelLoss, kernel_loss
from jaxcs.support import limits
from jaxcs.support.clock import wrap
from jaxcs.support.messages import counted, listing, noting, warn

_NOISY_SAMPLE = 0.4  # a standard error, in radians
_LINK_NAMES = {LINKS["log"]: "log", LINKS["logit"]: "logit", LINKS["probit"]: "logit"}


class Clocks:
    """The offsets of a study's people, as its genes show them. Get one from ``estimate_offsets``.

    Attributes:
        sd, sd_low, sd_high: The spread of the offsets, with its interval, in the unit of time.
        offset: Their distribution, for ``fit``. It carries its own uncertainty.
        table: One row a person, in order of first appearance: offset, offset_low, offset_high, n, status.
        samples: One row a sample: its recorded ``time``, the internal ``read_time`` that it shows, and ``status``.
        genes: Those that the time was read from, the most often chosen first.
        settings: How the estimate was made.
        notes: The warnings that it gave.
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
    ) -> None:
        hours, spread, person = period / (2 * np.pi), found.spread, samples.person
        self.sd, self.sd_low, self.sd_high = (float(one * hours) for one in (spread.sd, spread.low, spread.high))
        self.offset = Estimated(
            placed.mean * hours, self.sd, placed.mean_se * hours, spread.sd_of_square * hours**2, len(labels)
        )
        offset = wrap(placed.offset * hours, period)
        margin = np.minimum(
            special.stdtrit(len(labels) - 1, 0.5 + level / 2) * np.sqrt(placed.variance) * hours, period / 2
        )
        columns = {
            "offset": offset,
            "offset_low": offset - margin,
            "offset_high": offset + margin,
            "n": np.bincount(person),
        }
        self.table = pd.DataFrame({**columns, "status": _status(np.bincount(person, found.suspect) > 0)}, labels)
        read_time = ((found.read_angle - placed.origin) * hours) % period
        columns = {"time": samples.time, "read_time": read_time, "status": _status(found.suspect)}
        self.samples = pd.DataFrame(columns, _sample_labels(panel, samples))
        self.genes = panel.genes[found.rows]
        self.settings: dict[str, Any] = {
            "period": float(period),
            "level": float(level),
            "sd": self.sd,
            "sd_low": self.sd_low,
            "sd_high": self.sd_high,
            "mean": float(self.offset.mean),
            "known_offsets": int((~samples.unknown).sum()),
            "genes_read": [str(name) for name in self.genes],
            "suspect_samples": [str(name) for name in self.samples.index[found.suspect]],
        }
        self.notes: tuple[str, ...] = ()
        self._swaps_may_hide = np.median(spread.raw_variance * np.bincount(person)) > _NOISY_SAMPLE**2

    def _headlines(self) -> list[str]:
        people = counted(len(self.table), "person", "people")
        origin = (
            f"Known offsets put the mean at {self.offset.mean:.3g}, so peaks are on internal time."
            if self.settings["known_offsets"]
            else "The panel cannot show their mean, so it is 0, and peaks are on the average person's wall clock."
        )
        lines = [
            f"The offsets of {people}, read from {counted(len(self.genes), 'gene')}, have an SD of {self.sd:.3g} "
            f"({100 * self.settings['level']:g}% interval: {self.sd_low:.3g} to {self.sd_high:.3g}).",
            origin,
        ]
        if self._swaps_may_hide:
            lines.append("Single samples are noisy here, so one with a wrong time may go unnoticed.")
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
) -> Clocks:
    """Estimate how far each person's clock is from the wall clock, and the spread of those offsets.

    Each person is read with rhythmic genes that were chosen and fitted on the other people. A panel with too little
    rhythm raises a ValueError.

    Args:
        subject: Each sample's person. Without it, each sample is a person.
        known_offsets: Each sample's own offset, NaN where it is unknown. They fix the mean, which is otherwise 0.
        loss: Only its link and its range count: counts are read as logs, and proportions as logits.
        genes: Choose among these alone, such as known clock genes.
        level: Of the intervals.

    The other arguments are those of ``fit``.
    """
    limits.number_between("period", period, 0)
    limits.number_between("level", level, 0, 1)
    with noting() as notes:
        before, panel, given = len(notes), as_panel(expression), as_loss(loss)
        samples = gather(panel, period, time, subject, covariates, known_offsets, None)
        read_loss = kernel_loss(given, len(samples), "float64")
        samples = with_size_factors(samples, size_factors, panel, given, read_loss)
        if genes is not None:
            panel = panel.subset(_rows_of(genes, panel.genes))
        clocks = _clocks(panel, samples, subject, given, read_loss, period, level)
    clocks.notes = tuple(notes[before:])
    return clocks


def is_to_be_estimated(offset: object) -> TypeGuard[str]:
    if isinstance(offset, str) and offset != "estimate":
        raise TypeError(f"offset must come from jaxcs.offsets, or be None or 'estimate'; got {offset!r}.")
    return isinstance(offset, str)


def clocks_for(panel_fit: PanelFit, subject: PerSample | None) -> Clocks:
    options = panel_fit.options
    return _clocks(
        panel_fit.panel, panel_fit.samples, subject, options.loss, panel_fit.loss, options.period, options.level
    )


def _clocks(
    panel: Panel,
    samples: Samples,
    subject: PerSample | None,
    loss: Loss,
    read_loss: KernelLoss,
    period: float,
    level: float,
) -> Clocks:
    """For inputs that have been matched already."""
    link = "identity" if read_loss.link is None else _LINK_NAMES.get(read_loss.link, "identity")
    with noting() as notes:
        before, surveyed = len(notes), survey(panel, samples)
        if (blank := blank_samples(surveyed)).any():
            names = listing(_sample_labels(panel, samples)[blank])
            warn(f"The offsets leave out {counted(blank.sum(), 'sample')} with no values to read: {names}.")
            samples, surveyed = samples.subset(~blank), surveyed[:, ~blank]
        labels = _sample_labels(panel, samples)
        if subject is not None:
            codes, names = pd.factorize(per_sample(subject, "subject", panel).iloc[samples.columns])
            samples, labels = replace(samples, subject=codes), pd.Index(np.asarray(names), name="subject")
        angles = 2 * np.pi * (samples.time % period / period)
        _check_range(panel, samples, loss)
        found = estimate(panel, surveyed, samples, samples.person, angles, link, level)
        placed = anchored(found.spread, 2 * np.pi * samples.known_offset / period, samples.person)
        clocks = Clocks(found, placed, panel, samples, labels, period, level)
        _warn_of_suspects(clocks, period)
        _warn_of_known_offsets(placed, labels)
    clocks.notes = tuple(notes[before:])
    return clocks


def _check_range(panel: Panel, samples: Samples, loss: Loss) -> None:
    if loss.y_range != (-np.inf, np.inf):
        with naming_bad_values(panel):
            list(panel.slabs(functools.partial(_check_slab, samples.columns, loss), max(2**19 // panel.width, 1)))


def _check_slab(columns: np.ndarray, loss: Loss, slab: Slab) -> None:
    check_values(slab, np.arange(len(slab.values)), columns, loss)


def _warn_of_suspects(clocks: Clocks, period: float) -> None:
    if len(suspects := clocks.samples[clocks.samples["status"] == "suspect"]):
        gaps = wrap((suspects["read_time"] + float(clocks.offset.mean) - suspects["time"]).to_numpy(), period)
        names = listing((f"{name} ({gap:+.3g})" for name, gap in zip(suspects.index, gaps, strict=True)), 12)
        some = counted(len(suspects), "sample contradicts its recorded time", "samples contradict their recorded times")
        warn(
            f"{some}, as after a swap or an AM for a PM: {names}. The spread leaves out such samples, but a fit uses "
            "them, so correct or drop them. A person whose samples are all off alike may have a shifted clock, as from "
            "night work."
        )


def _warn_of_known_offsets(placed: Placed, people: pd.Index) -> None:
    advice = "An offset is recorded time - internal time, in the unit of time, so a late clock's is positive."
    if placed.reversed:
        warn(f"The known offsets run against those that the genes show. Check their sign. {advice}")
    elif placed.contradicted.any():
        warn(
            f"The genes contradict the known offset of {listing(people[placed.contradicted])}, beside the others'. The "
            f"mean does without it, but a fit uses it, so check it. {advice}"
        )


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


def _sample_labels(panel: Panel, samples: Samples) -> pd.Index:
    return (pd.Index(samples.columns) if panel.samples is None else panel.samples[samples.columns]).rename("sample")


def _status(suspect: np.ndarray) -> np.ndarray:
    return np.where(suspect, "suspect", "ok").astype(object)
