"""Compare rhythms between groups, each corrected for its own offsets."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.analyses.summary import Settings, Summarised, settings_of
from jaxcs.core.minimisers import SolverLike, as_solver
from jaxcs.inputs.panel import Matrix, Slab, as_panel
from jaxcs.inputs.samples import Covariates, PerSample, gather, per_sample
from jaxcs.inputs.weights import read_weights
from jaxcs.losses import LossLike, as_loss
from jaxcs.offsets import Offset
from jaxcs.panels import tables
from jaxcs.panels.advice import advise
from jaxcs.panels.block_fitter import BlockFitter
from jaxcs.panels.contrast import COLUMNS, Contrast, Side, contrast
from jaxcs.panels.options import Options
from jaxcs.panels.panel_fit import PanelFit, warn_about_genes
from jaxcs.support.messages import listing, noting


class Comparison(Summarised):
    """Differences between groups' rhythms. Get one from ``compare``.

    Attributes:
        table: One row for each gene and group other than the reference.
        settings: How the comparison was made.
        notes: The warnings that it gave.
    """

    _shown = ("group", "mesor_difference", "amplitude_difference", "peak_shift", "p_value", "q_value")
    _finding = "different from the reference"

    def __init__(self, table: pd.DataFrame, settings: Settings, notes: list[str]) -> None:
        self.table, self.settings, self.notes = table, settings, tuple(notes)


def compare(
    expression: Matrix,
    time: PerSample,
    group: PerSample,
    *,
    offset: Offset | Mapping[Any, Offset | None] | None,
    reference: Hashable = None,
    order: int | None = None,
    error_model: str = "classical",
    period: float = 24,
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
) -> Comparison:
    """Test whether each group's rhythm, on internal time, is that of the reference group.

    Args:
        group: Each sample's group.
        offset: One for all groups, or a dict with one for each.
        reference: The group that the others are compared with. By default the first in sorted order,
            or the first category.
        subject: A person may be in several groups, and is then compared with themselves.

    The other arguments are those of ``fit``.
    """
    minimiser = as_solver(solver, np.zeros(3))
    options = Options(None, order, error_model, period, harmonics, as_loss(loss), minimiser, level, dtype, max_gain)
    with noting() as notes:
        by_sample, panel = read_weights(weights, as_panel(expression), expression)
        labels = per_sample(group, "group", panel)
        samples = gather(panel, period, time, subject, covariates, known_offsets, by_sample, labels)
        # Mesors are then compared at the same, typical, covariate values.
        samples = replace(samples, covariates=samples.covariates - samples.covariates.mean())
        whole, labels = PanelFit.of(options, panel, samples, size_factors), labels.iloc[samples.columns]
        offsets = _offsets_by_group(offset, _groups(labels, reference))
        fitters = [_fitter(whole, (labels == name).to_numpy(), name, one) for name, one in offsets.items()]
        rows = min(fitter.block_rows() for fitter in fitters)
        contrasts, infinite = whole.collect(functools.partial(_compare_slab, fitters), rows)
        warn_about_genes(panel.genes, infinite)
        for fitter in fitters:
            advise(fitter.options, fitter.samples)
    first, *others = offsets
    table = tables.by_gene([tables.as_table(*one, panel.genes, COLUMNS) for one in contrasts], "group", others)
    settings = settings_of(whole.changed(offset=offsets[first]), table)
    if isinstance(offset, Mapping):
        settings["offset"] = ", ".join(f"{name}: {one!r}" for name, one in offsets.items())
    return Comparison(table, {**settings, "reference": str(first)}, notes)


def _groups(labels: pd.Series, reference: Hashable) -> list[Hashable]:
    """The reference first."""
    names = pd.Categorical(labels).remove_unused_categories().categories.tolist()
    if len(names) < 2:
        raise ValueError(f"A comparison needs two groups or more, and every sample is in {listing(names)}.")
    if reference is not None and reference not in names:
        raise ValueError(f"The reference {reference!r} is not a group. Choose one of: {listing(names, 20)}.")
    return sorted(names, key=lambda name: name != reference)


def _offsets_by_group(
    offset: Offset | Mapping[Hashable, Offset | None] | None, names: list[Hashable]
) -> dict[Hashable, Offset | None]:
    if not isinstance(offset, Mapping):
        return dict.fromkeys(names, offset)
    if absent := [name for name in names if name not in offset]:
        raise ValueError(f"offset has no entry for the group {listing(map(repr, absent))}. Give each group one.")
    return {name: offset[name] for name in names}


def _fitter(whole: PanelFit, members: np.ndarray, name: Hashable, offset: Offset | None) -> BlockFitter:
    samples = whole.samples.subset(members)
    shared = (
        samples.subject is not None and samples.people + whole.samples.subset(~members).people > whole.samples.people
    )
    try:
        return whole.changed(offset=offset).of_samples(members).fitter(keep_influence=shared)
    except ValueError as fault:
        raise ValueError(f"In group {name}: {fault}") from None


def _compare_slab(fitters: list[BlockFitter], slab: Slab) -> tuple[list[Contrast], np.ndarray]:
    sides, infinite = [], np.zeros(len(slab.values), int)
    for fitter in fitters:
        fits, count = fitter(slab)
        people = fitter.design.people.labels if fitter.design.people else fitter.samples.subject
        sides.append(Side(fits, fitter.options, people))
        infinite += count
    reference, *others = sides
    return [contrast(reference, side) for side in others], infinite
