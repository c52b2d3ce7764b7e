"""Genes whose values lack a level of a covariate. Each is fitted without the columns that it cannot tell."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcs.inputs.covariates import needed_columns


def level_members(covariates: pd.DataFrame, subject: np.ndarray | None) -> np.ndarray:
    """Levels × samples, for categories, for numbers with two values, and for people with fixed baselines."""
    members: list[np.ndarray] = [] if subject is None else list(np.unique(subject)[:, None] == subject)
    by_factor: dict[str, list[np.ndarray]] = {}
    for name, column in covariates.items():
        if column.nunique() == 2:
            by_factor.setdefault(str(name).partition("[")[0], []).append((column == column.max()).to_numpy())
    for named in by_factor.values():
        members += [*named, ~np.any(named, axis=0)]
    return np.array(members, bool).reshape(len(members), len(covariates))


def without_empty_levels(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """A level where a gene's counts are all 0 has no finite coefficient, and says nothing of its rhythm."""
    empty = ((values > 0) @ members.T == 0) @ members & (values > 0).any(axis=1, keepdims=True)
    return np.where(empty, np.nan, values)


def by_needed_columns(
    values: np.ndarray, covariates: np.ndarray, always: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each smaller set of columns that some of these genes need, with those genes' positions. Some ``always`` stay."""
    patterns, pattern_of = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    # Read from the right, so that a gene's first level takes the place of a reference level that it lacks.
    needed = np.array([needed_columns(covariates[present, ::-1])[::-1] | ~present.any() for present in patterns])
    sets, set_of = np.unique(needed | always, axis=0, return_inverse=True)
    for at, columns in enumerate(sets):
        if not columns.all():
            yield columns, np.flatnonzero(set_of.ravel()[pattern_of.ravel()] == at)
