"""The model that ``fit`` builds from its arguments: eta = intercept + rhythm + rhythm × modifiers + covariates.

A *modifier* is a column of the covariates that has waves of its own, as ``rhythm_by`` asks. Modifiers are centred.
"""

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.inputs.covariates import term_of
from jaxcs.model.waves import Waves
from jaxcs.support.messages import listing


class Term(NamedTuple):
    """Columns of the design matrix that belong together, such as the levels of one category."""

    name: str
    columns: tuple[str, ...]


@dataclass(frozen=True)
class Model:
    period: float
    waves: Waves
    other_periods: tuple[float, ...] = ()
    covariates: tuple[Term, ...] = ()
    modifiers: tuple[Term, ...] = ()

    def with_covariates(self, covariates: pd.DataFrame, modifiers: tuple[str, ...] = ()) -> "Model":
        def terms(columns: Iterable[str]) -> tuple[Term, ...]:
            by_term = itertools.groupby(columns, lambda column: term_of(covariates, column))
            return tuple(Term(name, tuple(own)) for name, own in by_term)

        return replace(self, covariates=terms(covariates.columns), modifiers=terms(modifiers))

    @property
    def periods(self) -> tuple[float, ...]:
        return self.period, *self.other_periods

    @property
    def wave_periods(self) -> np.ndarray:
        """The period of each pair of a sine and a cosine."""
        return np.outer(self.periods, 1 / np.arange(1, self.waves.harmonics + 1)).ravel()

    @property
    def rhythms(self) -> tuple[Term, ...]:
        """The rhythm at the modifiers' means, and how each of their terms changes it."""
        marks = ["", *(f"[{period:g}]" for period in self.other_periods)]
        waves = tuple(wave + mark for mark in marks for wave in self.waves.names)
        changes = (
            Term(f"rhythm:{name}", tuple(f"{wave}:{column}" for column in columns for wave in waves))
            for name, columns in self.modifiers
        )
        return Term("rhythm", waves), *changes

    @property
    def terms(self) -> tuple[Term, ...]:
        return Term("intercept", ("intercept",)), *self.rhythms, *self.covariates

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [column for term in self.terms for column in term.columns]

    @property
    def term_names(self) -> list[str]:
        """The terms that can be tested."""
        return [term.name for term in (*self.covariates, *self.rhythms)]

    def picker(self, terms: Iterable[str]) -> np.ndarray:
        """The rows that pick these terms' coefficients. Spaces, and the order within an interaction, do not matter."""
        columns = list[str]()
        for name in terms:
            own = [term for term in self.terms[1:] if term.name == name]
            if not (own := own or [term for term in self.terms[1:] if _parts(term.name) == _parts(str(name))]):
                raise ValueError(f"The fit has no term {name!r}. Its terms are: {listing(self.term_names, 30)}.")
            columns += own[0].columns
        return np.eye(len(self.names))[np.isin(self.names, columns)]

    def wave_picker(self, pairs: Iterable[int]) -> np.ndarray:
        """The rows that pick these of the ``wave_periods``, with how the modifiers change them."""
        own = np.isin(np.arange(self.waves.count) % self.waves.turn_size // 2, list(pairs))
        return np.eye(len(self.names))[self.waves.rows][own]

    def curve_at(self, point: np.ndarray) -> np.ndarray:
        """The rows that give the intercept and every period's waves, at these values of the covariates' columns."""
        waves, columns = self.waves, [column for term in self.covariates for column in term.columns]
        modifiers = point[[columns.index(column) for term in self.modifiers for column in term.columns]]
        rows = np.eye(1 + waves.turn_size, len(self.names))
        rows[0, waves.covariates], rows[1:, waves.rows] = point, np.kron([1, *modifiers], np.eye(waves.turn_size))
        return rows

    def angles(self, times: np.ndarray) -> np.ndarray:
        """In the first period."""
        return _angles(times, self.period)

    def distinct(self, times: np.ndarray) -> int:
        """How many different times of the cycle these are."""
        return len(np.unique(np.round(self.angles(times) / (2 * math.pi), 9) % 1))

    def turns(self, times: np.ndarray) -> np.ndarray:
        """Every period's waves, with a row for each time."""
        return np.hstack([self.waves.basis(_angles(times, period)) for period in self.periods])

    def curve_basis(self, times: np.ndarray, modifiers: np.ndarray | None = None) -> np.ndarray:
        """The design's columns for the intercept and the waves, with a row for each time.

        Without ``modifiers``, which are columns × times, these are the columns of the curve at their means.
        """
        waves = self.turns(times)
        changes = [] if modifiers is None else [waves * column[:, None] for column in modifiers]
        return np.hstack([np.ones((len(waves), 1)), waves, *changes])


def _angles(times: np.ndarray, period: float) -> np.ndarray:
    return 2 * math.pi * (np.asarray(times) % period / period)


def _parts(name: str) -> set[str]:
    return set(re.sub(r"[\s`]", "", name).split(":"))
