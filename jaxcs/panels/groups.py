"""Split a study into groups that can be fitted apart and then compared."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.inputs.covariates import needed_columns, standardise
from jaxcs.inputs.samples import Samples
from jaxcs.kernels.arrays import Keep
from jaxcs.offsets import Offset
from jaxcs.panels.block_fitter import BlockFitter, Scope
from jaxcs.panels.error_model import calls_for_berkson
from jaxcs.panels.few_people import are_few
from jaxcs.panels.panel_fit import PanelFit


class Group(NamedTuple):
    name: Hashable
    panel_fit: PanelFit
    fitter: BlockFitter
    mesor_compares: bool  # whether it shares some covariate values with the reference


def split_into_groups(whole: PanelFit, labels: pd.Series, offsets: Mapping[Hashable, Offset | None]) -> list[Group]:
    """The groups in the order of the offsets, whose first is the reference's."""
    members = [(labels == name).to_numpy() for name in offsets]
    centre, reached = _common_covariates(whole.samples.covariates, members)
    whole = replace(whole, samples=replace(whole.samples, covariates=whole.samples.covariates - centre))
    fits = [
        whole.of_samples(own).with_offset(offset, whole.samples)
        for own, offset in zip(members, offsets.values(), strict=True)
    ]
    if whole.options.automatic and _scheduled(whole.samples, members, fits):
        fits = [replace(one, options=replace(one.options, error_model="berkson")) for one in fits]
    groups = []
    for name, own, panel_fit, compares in zip(offsets, members, fits, reached, strict=True):
        own_options, samples = panel_fit.options, panel_fit.samples
        needed = needed_columns(samples.covariates.to_numpy()[:, ::-1])[::-1]
        panel_fit = replace(panel_fit, samples=replace(samples, covariates=samples.covariates.loc[:, needed]))
        shared = (
            samples.subject is not None and samples.people + whole.samples.subset(~own).people > whole.samples.people
        )
        try:
            keep = Keep.INFLUENCE if shared and not are_few(own_options, samples) else Keep.EQUAL_NOISE
            fitter = panel_fit.fitter(keep, Scope.CURVE if own_options.other_periods else Scope.NONE)
        except ValueError as fault:
            raise ValueError(f"In group {name}: {fault}") from None
        groups.append(Group(name, panel_fit, fitter, compares))
    return groups


def _scheduled(study: Samples, members: list[np.ndarray], fits: list[PanelFit]) -> bool:
    """All groups get one error model: Berkson if the times of any group, or of all together, call for it."""
    in_one = (calls_for_berkson(one.options, one.samples) for one in fits)
    expected, exact = np.zeros(len(study)), np.ones(len(study), bool)
    for own, one in zip(members, fits, strict=True):
        expected[own], exact[own] = one.samples.expected_offset, ~one.samples.unknown | (one.options.offset is None)
    corrected = replace(study, expected_offset=expected, exact=exact)
    in_all = [calls_for_berkson(one.options, corrected) for one in fits if one.options.offset is not None]
    return any(in_one) or (bool(in_all) and all(in_all))


def _common_covariates(covariates: pd.DataFrame, members: list[np.ndarray]) -> tuple[np.ndarray, list[bool]]:
    """Where mesors are compared, and which groups reach there.

    It is the covariates' mean, or the nearest point that lies in no level that a group lacks.
    """
    if not covariates.shape[1]:
        return np.zeros(0), [True] * len(members)
    values, mean, sd = standardise(covariates)
    fixed, levels, point, reached = np.zeros((0, len(mean))), np.zeros(0), np.zeros(len(mean)), []
    for own in members:
        middle = values[:, own].mean(axis=1)
        spreads, directions = np.linalg.eigh(np.atleast_2d(np.cov(values[:, own], bias=True)))
        constant = directions.T[spreads < 1e-12]
        rows, targets = np.vstack([fixed, constant]), np.append(levels, constant @ middle)
        nearest = np.linalg.lstsq(rows, targets, rcond=1e-8)[0] if len(rows) else point
        reached.append(bool(np.allclose(rows @ nearest, targets, atol=1e-6)))
        if reached[-1]:
            fixed, levels, point = rows, targets, nearest
    return mean + sd * point, reached
