"""Covariates as numbers or categories, and the checks on their columns."""

from decimal import Decimal

import numpy as np
import pandas as pd

from jaxcs.inputs.formula import Variable
from jaxcs.support.messages import listing

_TERMS = "terms"
MOST_COLUMNS = 200


def with_terms(encoded: pd.DataFrame, labels: list[tuple[str, str]]) -> pd.DataFrame:
    """The columns, marked with the term that each belongs to."""
    encoded.attrs[_TERMS] = {label: term for term, label in labels}
    return encoded


def term_of(encoded: pd.DataFrame, column: str) -> str:
    return encoded.attrs.get(_TERMS, {}).get(column, column)


def as_variable(name: object, column: pd.Series) -> Variable:
    """A column as numbers, with Timedeltas in hours, or as categories."""
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(hours=1)
    if column.dtype.kind in "biuf" or (column.dtype != "category" and all(isinstance(one, Decimal) for one in column)):
        if not np.isfinite(numbers := column.to_numpy(dtype=float)).all():
            raise ValueError(f"The covariate {name} has an infinite value. Correct it, or make it NaN.")
        return numbers
    levels = pd.Categorical(column).remove_unused_categories()
    _check_no_stray_word(name, column, levels.categories)
    if len(levels.categories) == 1:
        raise ValueError(f"The covariate {name} does not vary, so it is collinear with the intercept. Drop it.")
    if len(levels.categories) > min(MOST_COLUMNS, len(column) - 1):
        raise ValueError(
            f"The covariate {name} is not numeric, and its {len(levels.categories)} values are too many for "
            f"categories: {listing(levels.categories, 4)}. Make it numeric, or drop it."
        )
    return levels


def _check_no_stray_word(name: object, column: pd.Series, levels: pd.Index) -> None:
    """One word among ages would otherwise turn every age into a category."""
    words = levels[pd.isna(pd.to_numeric(levels.astype(str), errors="coerce"))]
    if column.dtype != "category" and 0 < len(words) < len(levels) / 3:
        raise ValueError(
            f"The covariate {name} holds numbers, but also {listing(map(repr, words), 3)}. Correct that or leave "
            "it empty; or make the column categorical."
        )


def standardise(covariates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates × samples with mean 0 and SD 1, then the means and the SDs."""
    values = covariates.to_numpy().T
    mean, sd = values.mean(axis=1), values.std(axis=1)
    if (constant := sd <= 1e-14 * np.abs(mean)).any():
        raise ValueError(
            f"The covariate {listing(covariates.columns[constant])} does not vary, so it is collinear with the "
            "intercept. Drop it."
        )
    return (values - mean[:, None]) / sd[:, None], mean, sd


def constant_within(covariates: np.ndarray, person: np.ndarray) -> np.ndarray:
    """Which columns of samples × covariates are the same in all of a person's samples."""
    _, first, own = np.unique(person, return_index=True, return_inverse=True)
    return np.abs(covariates - covariates[first[own]]).max(axis=0) <= 1e-9 * np.abs(covariates).max(axis=0)


def needed_columns(covariates: np.ndarray) -> np.ndarray:
    """Which columns of samples × covariates add something to an intercept and the columns before them."""
    basis, needed = np.ones((len(covariates), 1)) / np.sqrt(max(len(covariates), 1)), []
    for column in covariates.T:
        centred = rest = column - column[:1]
        for _ in range(2):  # once more for what rounding left
            rest = rest - basis @ (basis.T @ rest)
        needed.append(np.linalg.norm(rest) > 1e-9 * np.linalg.norm(centred) + 1e-14 * np.linalg.norm(column))
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)]) if needed[-1] else basis
    return np.array(needed, bool)


def check_independent(basis: np.ndarray, names: list[str], terms: dict[str, str] | None = None) -> None:
    """Name the first row of the basis that earlier ones explain, and those that explain it; or their ``terms``."""
    if repeated := [name for at, name in enumerate(names) if name in names[:at]]:
        raise ValueError(f"More than one coefficient would be named {listing(repeated)}. Rename the covariate.")
    triangle = np.asarray(np.linalg.qr(basis.T, mode="r"))
    dependent = np.abs(np.diag(triangle)) < 2e-5 * np.sqrt(basis.shape[1])
    if dependent.any():
        at = int(dependent.argmax())
        weights = np.abs(np.linalg.solve(triangle[:at, :at], triangle[:at, at]))
        others = [name for name, weight in zip(names, weights, strict=False) if weight > 1e-3 * weights.max()]
        if terms:
            raise ValueError(
                f"The design cannot tell the term {terms[names[at]]} from the others: its column {names[at]} is "
                f"collinear with {listing(others, 5) or 'the intercept'}. Each level, and each combination in an "
                "interaction, needs samples at three times of day or more. Drop the term, or merge or leave out levels."
            )
        raise ValueError(
            f"{names[at]} is collinear with {listing(others)}, so their effects cannot be told apart. Drop a "
            "covariate, a period or a harmonic."
        )
