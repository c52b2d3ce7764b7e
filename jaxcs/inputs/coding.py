"""From covariates to the design's columns: at the study's samples, or with some covariates set to chosen values."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.inputs.covariates import MOST_COLUMNS, as_variable, with_terms
from jaxcs.inputs.formula import Factor, Learnt, Variable, covariates_of, terms_of
from jaxcs.support.messages import listing, warn

_MOST_MODIFIERS = 60
_FARTHEST = 1000  # times a covariate's range


@dataclass(frozen=True)
class Coding:
    """Numbers stay as they are, and a category gets ``name[level]`` for each level but its first.

    Under a formula every column is centred, and so are an interaction's factors before they are multiplied.
    """

    variables: dict[str, Variable]
    samples: int
    terms: list[tuple[Factor, ...]]
    formula: str | None
    _learnt: Learnt = field(default_factory=dict)

    @classmethod
    def of(cls, table: pd.DataFrame, formula: str | None = None) -> "Coding":
        if (names := table.columns.map(str)).has_duplicates:
            raise ValueError(f"More than one covariate is named {listing(names[names.duplicated()])}. Rename one.")
        variables = {str(name): as_variable(name, column) for name, column in table.infer_objects().items()}
        asked, used = ([], []) if formula is None else (terms_of(formula), covariates_of(formula))
        if absent := [name for name in used if name not in variables]:
            have = f"They are: {listing(variables, 20)}." if variables else "Give covariates, with a column for each."
            raise ValueError(f"rhythm_by names {listing(absent)}, which the covariates lack. {have}")
        # A covariate that the formula uses enters the model as the formula has it.
        terms = [*asked, *((Factor.of_covariate(name),) for name in variables if name not in used)]
        terms.sort(key=lambda term: (len(term), list(variables).index(term[0].covariates[0]) * (len(term) == 1)))
        return cls(variables, len(table), terms, formula)

    @functools.cached_property
    def frame(self) -> pd.DataFrame:
        """The columns at the samples."""
        values, labels = self._columns(self.variables)
        values = values if self.formula is None else values - values.mean(axis=0)
        return with_terms(pd.DataFrame(values, columns=pd.Index([label for _, label in labels], dtype=object)), labels)

    @property
    def modifiers(self) -> tuple[str, ...]:
        """The columns that get waves of their own."""
        if self.formula is None:
            return ()
        asked = set(map(_name_of, terms_of(self.formula)))
        columns = tuple(label for term, label in self._columns(self.variables)[1] if term in asked)
        if len(columns) > _MOST_MODIFIERS:
            raise ValueError(
                f"rhythm_by={self.formula!r} makes {len(columns)} columns, and the limit is {_MOST_MODIFIERS}. For "
                "many groups, use compare."
            )
        return columns

    def point(self, values: Mapping[Any, object]) -> np.ndarray:
        """How far the columns' means would move if every sample had these values."""
        if not isinstance(values, Mapping | pd.Series):
            raise TypeError(f"Give a dict of covariates and their values, such as {{'age': 70}}, not {values!r}.")
        chosen = {str(name): self._everywhere(str(name), value) for name, value in values.items()}
        own, moved = (self._columns(self.variables | changes)[0] for changes in ({}, chosen))
        point = moved.mean(axis=0) - own.mean(axis=0)
        return np.where(np.abs(point) > 1e-12 * own.std(axis=0), point, 0.0)

    def _everywhere(self, name: str, value: Any) -> Variable:
        if name not in self.variables:
            raise ValueError(f"The fit has no covariate {name}. It has: {listing(self.variables, 20) or 'none'}.")
        if isinstance(own := self.variables[name], pd.Categorical):
            places = [at for at, level in enumerate(own.categories) if np.ndim(value) == 0 and level == value]
            if not (places := places or [at for at, level in enumerate(own.categories) if str(level) == str(value)]):
                raise ValueError(f"{name} has no level {value!r}. Its levels are: {listing(own.categories, 20)}.")
            return pd.Categorical.from_codes(np.full(len(own), places[0]), own.categories)
        try:
            number = value / pd.Timedelta(hours=1) if pd.Series([value]).dtype.kind == "m" else float(value)
        except (TypeError, ValueError):
            number = np.nan
        if not np.isfinite(number):
            raise ValueError(f"{name} is numeric, so give it one finite number, not {value!r}.")
        if not own.min() <= number <= own.max():
            span = f"{name} runs from {own.min():g} to {own.max():g} in this study"
            if abs(number - own.mean()) > _FARTHEST * np.ptp(own):
                raise ValueError(f"{span}, so it says nothing of {number:g}. Check the unit.")
            warn(f"{span}, so {number:g} is extrapolated.")
        return np.full(len(own), number)

    def _columns(self, variables: Mapping[str, Variable]) -> tuple[np.ndarray, list[tuple[str, str]]]:
        """Samples × columns, and each column's term and label."""
        coded = {one.name: _coded(one.name, one.values(variables, self._learnt)) for one, *_ in self.terms}
        means = self._learnt.setdefault("means", {name: block.mean(axis=0) for name, (block, _) in coded.items()})
        blocks, labels = [np.empty((self.samples, 0))], list[tuple[str, str]]()
        for term in self.terms:
            names = [one.name for one in term]
            if len(term) > 1 and np.prod([len(coded[name][1]) for name in names]) > MOST_COLUMNS:
                raise ValueError(f"The term {_name_of(term)} has over {MOST_COLUMNS} columns. Drop it.")
            blocks.append(
                functools.reduce(_crossed, (coded[name][0] - means[name] * (len(term) > 1) for name in names))
            )
            labels += [(_name_of(term), ":".join(it)) for it in itertools.product(*(coded[name][1] for name in names))]
        return np.hstack(blocks), labels


def _name_of(term: tuple[Factor, ...]) -> str:
    return ":".join(one.name for one in term)


def _crossed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _coded(name: str, values: Variable) -> tuple[np.ndarray, list[str]]:
    if isinstance(values, pd.Categorical):
        if len(values.categories) < 2:
            raise ValueError(f"{name} does not vary, so it is collinear with the intercept. Drop it.")
        shown = [f"{it:g}" if name.startswith("C(") and isinstance(it, float) else it for it in values.categories[1:]]
        return _treatment_coding(len(values.categories))[values.codes], [f"{name}[{level}]" for level in shown]
    if values.ndim == 1:
        return values[:, None], [name]
    return values, [f"{name}[{at + 1}]" for at in range(values.shape[1])]


def _treatment_coding(levels: int) -> np.ndarray:
    from formulaic.transforms.contrasts import TreatmentContrasts

    return np.asarray(TreatmentContrasts().get_coding_matrix(list(range(levels))), float)
