"""The model that ``fit`` builds from its arguments: eta = intercept + rhythm + covariates."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.inputs.covariates import term_of
from jaxcs.model.waves import Waves


class Term(NamedTuple):
    """Columns of the design matrix that belong together, such as the levels of one category."""

    name: str
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Model:
    period: float
    waves: Waves
    covariates: tuple[Term, ...] = ()

    def with_covariates(self, covariates: pd.DataFrame) -> "Model":
        by_term = itertools.groupby(covariates.columns, lambda column: term_of(covariates, column))
        return replace(self, covariates=tuple(Term(name, tuple(columns)) for name, columns in by_term))

    @property
    def terms(self) -> tuple[Term, ...]:
        return Term("intercept", ("intercept",)), Term("rhythm", tuple(self.waves.names)), *self.covariates

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [column for term in self.terms for column in term.columns]

    def angles(self, times: np.ndarray) -> np.ndarray:
        return 2 * math.pi * (np.asarray(times) % self.period / self.period)

    def distinct(self, times: np.ndarray) -> int:
        """How many different times of the cycle these are."""
        return len(np.unique(np.round(self.angles(times) / (2 * math.pi), 9) % 1))

    def curve_basis(self, times: np.ndarray) -> np.ndarray:
        """The design's columns for the intercept and the waves, with a row for each time."""
        waves = self.waves.basis(self.angles(times))
        return np.hstack([np.ones((len(waves), 1)), waves])
