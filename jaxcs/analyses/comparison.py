"""Compare rhythms between groups, each corrected for its own offsets."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.analyses.summary import Summarised, settings_of
from jaxcs.inputs.panel import as_panel
from jaxcs.inputs.samples import gather, per_sample
from jaxcs.losses import as_loss
from jaxcs.offsets import Offset
from jaxcs.panels import rhythm, tables
from jaxcs.panels.advice import advise
from jaxcs.panels.contrast import NUMBERS, Side, contrast
from jaxcs.panels.fitter import Fitter
from jaxcs.panels.model import Model
from jaxcs.panels.running import Problem, warn_about_genes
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

    def __init__(self, table: pd.DataFrame, settings: dict[str, Any], notes: list[str]) -> None:
        self.table, self.settings, self.notes = table, settings, tuple(notes)


def compare(
    expression: Any,
    time: Any,
    group: Any,
    *,
    offset: Offset | Mapping[Any, Offset | None] | None,
    reference: Any = None,
    order: int | None = None,
    error_model: str = "classical",
    period: float = 24,
    harmonics: int = 1,
    loss: Any = "squared",
    subject: Any = None,
    covariates: Any = None,
    size_factors: Any = None,
    known_offsets: Any = None,
    solver: Any = "newton",
    level: float = 0.95,
    dtype: str = "float64",
    max_gain: float | None = None,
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
    model = Model(None, order, error_model, period, harmonics, as_loss(loss), solver, level, dtype, max_gain)
    with noting() as notes:
        panel = as_panel(expression)
        labels = per_sample(group, "group", panel)
        samples = gather(panel, period, time, subject, covariates, known_offsets, labels)
        # Mesors are then compared at the same, typical, covariate values.
        samples = replace(samples, covariates=samples.covariates - samples.covariates.mean())
        whole, labels = Problem.of(model, panel, samples, size_factors), labels.iloc[samples.columns]
        offsets = _offsets_by_group(offset, _groups(labels, reference))
        fitters = [_fitter(whole, (labels == name).to_numpy(), name, one) for name, one in offsets.items()]
        rows = min(fitter.block_rows() for fitter in fitters)
        numbers, status, infinite = whole.collect(functools.partial(_compare_slab, fitters), rows)
        warn_about_genes(panel.genes, infinite)
        for fitter in fitters:
            advise(fitter.model, fitter.samples)
    first, *others = offsets
    numbers[..., -1] = np.apply_along_axis(rhythm.q_values, 0, numbers[..., -2])
    table = pd.DataFrame(numbers.reshape(-1, len(NUMBERS)), panel.genes.repeat(len(others)), NUMBERS)
    table.insert(0, "group", others * len(panel.genes))
    table["status"] = tables.status_labels(status.ravel())
    settings = settings_of(whole.changed(offset=offsets[first]), tests=int((status == 0).sum()))
    if isinstance(offset, Mapping):
        settings["offset"] = ", ".join(f"{name}: {one!r}" for name, one in offsets.items())
    return Comparison(table, {**settings, "reference": str(first)}, notes)


def _groups(labels: pd.Series, reference: Any) -> list[Any]:
    """The reference first."""
    names = pd.Categorical(labels).remove_unused_categories().categories.tolist()
    if len(names) < 2:
        raise ValueError(f"A comparison needs two groups or more, and every sample is in {listing(names)}.")
    if reference is not None and reference not in names:
        raise ValueError(f"The reference {reference!r} is not a group. Choose one of: {listing(names, 20)}.")
    return sorted(names, key=lambda name: name != reference)


def _offsets_by_group(offset: Any, names: list[Any]) -> dict[Any, Offset | None]:
    if not isinstance(offset, Mapping):
        return dict.fromkeys(names, offset)
    if absent := [name for name in names if name not in offset]:
        raise ValueError(f"offset has no entry for the group {listing(map(repr, absent))}. Give each group one.")
    return {name: offset[name] for name in names}


def _fitter(whole: Problem, members: np.ndarray, name: Any, offset: Offset | None) -> Fitter:
    samples = whole.samples.subset(members)
    shared = (
        samples.subject is not None and samples.people + whole.samples.subset(~members).people > whole.samples.people
    )
    try:
        return replace(whole.changed(offset=offset), samples=samples).fitter(keep_influence=shared)
    except ValueError as fault:
        raise ValueError(f"In group {name}: {fault}") from None


def _compare_slab(fitters: list[Fitter], values: np.ndarray, first_row: int) -> Any:
    sides, infinite = [], 0
    for fitter in fitters:
        fits, count = fitter(values, first_row)
        people = fitter.design.people.labels if fitter.design.people else fitter.samples.subject
        sides.append(Side(fits, fitter.model, people))
        infinite += count
    numbers, status = zip(*(contrast(sides[0], side) for side in sides[1:]), strict=True)
    return np.stack(numbers, axis=1), np.stack(status, axis=1), infinite
