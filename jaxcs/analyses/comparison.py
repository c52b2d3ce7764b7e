"""Compare rhythms between groups, each corrected for its own offsets."""

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcs.analyses.clocks import Clocks, clocks_for, is_to_be_estimated
from jaxcs.analyses.summary import Settings, Summarised, settings_of
from jaxcs.analyses.views import View
from jaxcs.core.status import Status
from jaxcs.inference.p_values import q_values
from jaxcs.inputs.panel import Matrix, Slab, as_panel
from jaxcs.inputs.samples import Covariates, PerSample, gather, per_sample
from jaxcs.inputs.weights import read_weights
from jaxcs.kernels.arrays import GeneFit
from jaxcs.losses import LossLike, as_loss
from jaxcs.offsets import BySample, Offset
from jaxcs.panels import tables
from jaxcs.panels.advice import advise, advise_on_mesors
from jaxcs.panels.between_groups import between, end_of, overall_p_value
from jaxcs.panels.block_fitter import BlockFitter
from jaxcs.panels.collecting import collect
from jaxcs.panels.contrast import COLUMNS, SAME_WITHIN, Contrast, table_of
from jaxcs.panels.contrast_errors import Side
from jaxcs.panels.findings import advise_on_moderation, warn_about_genes
from jaxcs.panels.groups import Group, split_into_groups
from jaxcs.panels.noise_by_time import weighed_by_noise
from jaxcs.panels.options import Options
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.panels.rhythms import Rhythm
from jaxcs.panels.screening import screen_depth, screen_fit
from jaxcs.solver.minimisers import SolverLike, as_solver
from jaxcs.support.clock import strictest
from jaxcs.support.messages import counted, listing, noting, warn

GroupOffset: TypeAlias = Offset | Literal["estimate"] | None
Pairs: TypeAlias = list[tuple[int, int]]  # the places of a reference and of another group


class Comparison(Summarised):
    """Differences between groups' rhythms. Get one from ``compare``.

    Attributes:
        table: One row for each gene and pair: the column ``group`` less the column ``reference``. A feature's p-value
            is under 0.05 just when its 95% interval leaves out 0. ``overall_p_value`` leaves out, with a warning, a
            group whose fit failed, and is NaN if under two remain.
        groups: One row for each gene and group, with that group's own fit.
        settings: How the comparison was made.
        notes: The warnings that it gave.
        clocks: By group, the estimates behind ``offset="estimate"``.
    """

    _shown = ("group", "reference", "amplitude_difference", "peak_shift", "p_value", "q_value", "change")
    _finding = "different from the reference"

    def __init__(
        self,
        table: pd.DataFrame,
        settings: Settings,
        notes: list[str],
        clocks: dict[Hashable, Clocks] | None = None,
        groups: pd.DataFrame | None = None,
    ) -> None:
        self.groups = pd.DataFrame() if groups is None else groups
        self.table, self.settings, self.notes, self.clocks = table, settings, tuple(notes), clocks or {}
        self._views: list[View] = []

    def __getstate__(self) -> dict[str, Any]:
        """A stored comparison holds its tables, and neither the expression nor the loss."""
        return vars(self) | {"_views": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_views": []} | state)

    def _about_the_offset(self) -> list[str]:
        return [f"Group {name}: {one._headlines()[0]}" for name, one in self.clocks.items()]


def compare(
    expression: Matrix,
    time: PerSample,
    group: PerSample,
    *,
    offset: GroupOffset | Mapping[Any, GroupOffset],
    reference: Hashable = None,
    order: int | None = None,
    error_model: str = "auto",
    period: float | Sequence[float] = 24,
    harmonics: int = 1,
    loss: LossLike = "squared",
    subject: PerSample | None = None,
    covariates: Covariates | None = None,
    size_factors: PerSample | None = None,
    known_offsets: PerSample | None = None,
    solver: SolverLike = "newton",
    level: float = 0.95,
    dtype: str = "float64",
    max_gain: float | None = None,
    weights: PerSample | Matrix | None = None,
    moderate: bool = False,
    noise_by_time: bool = False,
    pairs: str = "reference",
) -> Comparison:
    """Test whether each group's rhythm, on internal time, is that of the reference group.

    Args:
        group: Each sample's group.
        offset: One for all groups, or a dict with one for each. "estimate" reads a spread from each group. A
            ``BySample`` has a value for every sample of the study.
        reference: The group that the others are compared with. By default the first in sorted order,
            or the first category.
        subject: A person may be in several groups, and is then compared with themselves.
        pairs: "reference" compares each other group with the reference, and "all" each with every earlier one.

    The other arguments are those of ``fit``.
    """
    if not isinstance(pairs, str) or pairs not in ("reference", "all"):
        raise ValueError(f"pairs must be 'reference' or 'all', not {pairs!r}.")
    minimiser = as_solver(solver, np.zeros(3))
    options = Options.of(
        period,
        offset=None,
        order=order,
        error_model=error_model,
        harmonics=harmonics,
        loss=as_loss(loss),
        solver=minimiser,
        level=level,
        dtype=dtype,
        max_gain=max_gain,
        moderate=moderate,
        noise_by_time=noise_by_time,
    )
    with noting() as notes:
        by_sample, panel = read_weights(weights, as_panel(expression), expression)
        labels = per_sample(group, "group", panel)
        samples = gather(panel, strictest(options.periods), time, subject, covariates, known_offsets, by_sample, labels)
        whole, of_columns, labels = (
            PanelFit.of(options.precise_enough_for(samples), panel, samples, size_factors),
            labels,
            labels.iloc[samples.columns],
        )
        asked = _offsets_by_group(offset, _groups(labels, reference))
        clocks = {
            name: _clocks_of_group(whole, of_columns, name, subject, size_factors)
            for name in asked
            if is_to_be_estimated(asked[name])
        }
        offsets = {name: clocks[name].offset if isinstance(one, str) else one for name, one in asked.items()}
        _check_origins(clocks, offsets)
        whole = weighed_by_noise(whole)
        groups = split_into_groups(whole, labels, offsets)
        places = [pair for pair in itertools.combinations(range(len(groups)), 2) if pairs == "all" or pair[0] == 0]
        compared = _compared(whole, groups, places)
        warn_about_genes(panel.genes, compared.infinite)
        for one in groups:
            advise(one.panel_fit.options, one.panel_fit.samples)
            screen_fit(one.panel_fit)
        advise_on_mesors([(one.panel_fit.options, one.panel_fit.samples) for one in groups])
        if size_factors is None:
            screen_depth(whole)
        table = _table(compared, groups, places, panel.genes)
        advise_on_moderation(options, table["p_value"].notna().sum() // len(places))
    first = groups[0].name
    settings = settings_of(replace(whole, options=groups[0].panel_fit.options), table)
    if clocks:
        settings["estimated_offsets"] = {str(name): one.settings for name, one in clocks.items()}
    if isinstance(offset, Mapping) or clocks:
        settings["offset"] = ", ".join(f"{name}: {one!r}" for name, one in offsets.items())
    settings |= {"reference": str(first), "pairs": pairs, "same_within": dict(SAME_WITHIN)}
    own = tables.by_gene([one.table(panel.genes) for one in compared.rhythms], "group", [one.name for one in groups])
    comparison = Comparison(table, settings, notes, clocks, own)
    comparison._views = [
        _view(one, compared.estimates[at], own.iloc[at :: len(groups)]) for at, one in enumerate(groups)
    ]
    return comparison


def _view(group: Group, estimates: tables.Estimates, table: pd.DataFrame) -> View:
    """Its covariates are already centred where the mesors are compared."""
    samples, columns = group.panel_fit.samples.covariates.shape
    return View(str(group.name), group.panel_fit, estimates, table, np.zeros(columns), np.ones(samples, bool))


def _groups(labels: pd.Series, reference: Hashable) -> list[Hashable]:
    """The reference first."""
    names = pd.Categorical(labels).remove_unused_categories().categories.tolist()
    if len(names) < 2:
        raise ValueError(f"A comparison needs two groups or more, and every sample is in {listing(names)}.")
    if reference is not None and reference not in names:
        raise ValueError(f"The reference {reference!r} is not a group. Choose one of: {listing(names, 20)}.")
    return sorted(names, key=lambda name: name != reference)


def _clocks_of_group(
    whole: PanelFit, labels: pd.Series, name: Hashable, subject: PerSample | None, size_factors: PerSample | None
) -> Clocks:
    members = (labels == name).to_numpy(bool, na_value=False)
    try:
        return clocks_for(whole.of_samples(members[whole.samples.columns]), subject, size_factors, members)
    except ValueError as fault:
        raise ValueError(
            f"In group {name}: {fault} A dict of offsets may give 'estimate' to some groups alone."
        ) from None


def _check_origins(clocks: dict[Hashable, Clocks], offsets: Mapping[Hashable, Offset | None]) -> None:
    """A group on the wall clock and one on internal time differ by the mean offset, in every peak."""
    anchored = [name for name, one in clocks.items() if one.settings["known_offsets"]]
    if not (adrift := [name for name in clocks if name not in anchored]):
        return
    if anchored:
        raise ValueError(
            f"Known offsets put {listing(anchored)} on internal time, but {listing(adrift)} has none, so every peak "
            "would seem shifted. Leave out the known offsets, give some in each group, or state that group's offset."
        )
    if moved := [name for name, one in offsets.items() if one is not None and _has_a_mean(one)]:
        warn(
            f"The estimated offset of {listing(adrift)} has a mean of 0, and the offset of {listing(moved)} has not. "
            "Every peak_shift includes that difference. If it is not meant, use zero_mean()."
        )


def _has_a_mean(offset: Offset) -> bool:
    if isinstance(offset, BySample):  # which is not yet matched to the samples
        return not offset.mean_removed and bool(np.any(np.asarray(offset.mean) != 0))
    return abs(float(offset.moments()[0])) > 1e-9


def _offsets_by_group(
    offset: GroupOffset | Mapping[Hashable, GroupOffset], names: list[Hashable]
) -> dict[Hashable, GroupOffset]:
    if not isinstance(offset, Mapping):
        return dict.fromkeys(names, offset)
    if absent := [name for name in names if name not in offset]:
        raise ValueError(f"offset has no entry for the group {listing(map(repr, absent))}. Give each group one.")
    return {name: offset[name] for name in names}


class _OfGroup(NamedTuple):
    fits: GeneFit[np.ndarray]
    infinite: np.ndarray
    patterns: np.ndarray


class _Compared(NamedTuple):
    contrasts: list[Contrast]
    rhythms: list[Rhythm]  # by group
    overall: np.ndarray | None  # the p-value over three groups or more
    infinite: np.ndarray
    estimates: list[tables.Estimates]  # by group


def _compared(whole: PanelFit, groups: list[Group], pairs: Pairs) -> _Compared:
    fitters = [one.fitter for one in groups]
    rows = min(fitter.block_rows() for fitter in fitters)
    if whole.options.moderate:  # which needs every gene's fit first
        return _contrasts(fitters, pairs, collect(whole.panel, functools.partial(_fit_slab, fitters), rows))
    return collect(whole.panel, functools.partial(_compare_slab, fitters, pairs), rows)


def _fit_slab(fitters: list[BlockFitter], slab: Slab) -> list[_OfGroup]:
    return [_OfGroup(*fitter(slab), fitter.patterns(slab)) for fitter in fitters]


def _compare_slab(fitters: list[BlockFitter], pairs: Pairs, slab: Slab) -> _Compared:
    return _contrasts(fitters, pairs, _fit_slab(fitters, slab))


def _contrasts(fitters: list[BlockFitter], pairs: Pairs, fitted: list[_OfGroup]) -> _Compared:
    sides = [Side.of(one.fits, one.patterns, fitter) for fitter, one in zip(fitters, fitted, strict=True)]
    overall, ends = overall_p_value(sides) if sides[2:] else None, [end_of(side) for side in sides]
    contrasts = [between([sides[at] for at in pair], [ends[at] for at in pair]) for pair in pairs]
    infinite, estimates = (
        np.sum([one.infinite for one in fitted], axis=0),
        [tables.Estimates.of(one.fits) for one in fitted],
    )
    return _Compared(contrasts, [end.rhythm for end in ends], overall, infinite, estimates)


def _warn_of_groups_left_out(contrasts: list[Contrast], overall: np.ndarray, genes: pd.Index) -> None:
    failed = np.array([one.status for one in contrasts]) != Status.OK
    if (partly := failed.any(axis=0) & np.isfinite(overall)).any():
        warn(
            f"Some groups have no fit for {counted(int(partly.sum()), 'gene')}, as when a gene is constant there, so "
            f"overall_p_value compares the other groups: {listing(genes[partly], 4)}. The column status has the reason."
        )


def _table(compared: _Compared, groups: list[Group], pairs: Pairs, genes: pd.Index) -> pd.DataFrame:
    overall, parts = {}, []
    if compared.overall is not None:
        overall = {"overall_p_value": compared.overall, "overall_q_value": q_values(compared.overall)}
        _warn_of_groups_left_out(compared.contrasts, compared.overall, genes)
    for group in groups:
        if not group.mesor_compares:
            warn(f"The covariates tell {group.name} from {groups[0].name}, so their mesors cannot be compared.")
    for (first, second), found in zip(pairs, compared.contrasts, strict=True):
        if not (groups[first].mesor_compares and groups[second].mesor_compares):
            found.columns.update({name: np.full(len(genes), np.nan) for name in COLUMNS if name.startswith("mesor")})
        rhythms = compared.rhythms[first], compared.rhythms[second]
        parts.append(table_of(found, *rhythms, groups[0].fitter.options, genes, overall))
    table = tables.by_gene(parts, "group", [groups[second].name for _, second in pairs])
    table.insert(table.shape[1] - 1, "reference", [groups[first].name for first, _ in pairs] * len(genes))
    return table
