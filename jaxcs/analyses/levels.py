"""The values of a covariate at which a fit is drawn, and the samples that go with each."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.inputs.covariates import term_of
from jaxcs.inputs.formula import Variable
from jaxcs.inputs.samples import Samples
from jaxcs.support.messages import listing

_FEW = 4  # classes: a number that the model tells no more of apart is drawn at each
_NEED_THEIR_NAME = ("yes", "no", "true", "false")


@dataclass(frozen=True)
class Covariate:
    name: str
    values: Variable
    classes: np.ndarray | None  # by sample, if it is a number that the model takes as a category, as in I(age > 60)

    @classmethod
    def of(cls, samples: Samples, name: str) -> "Covariate":
        assert samples.coding is not None
        if name not in (variables := samples.coding.variables):
            raise ValueError(f"The fit has no covariate {name}. It has: {listing(variables, 20) or 'none'}.")
        if isinstance(values := variables[name], pd.Categorical):
            return cls(name, values, None)
        terms = [one.name for one, *others in samples.coding.terms if not others and set(one.covariates) == {name}]
        own = [column for column in samples.covariates if term_of(samples.covariates, column) in terms]
        kinds, classes = np.unique(samples.covariates[own].to_numpy() if own else values, axis=0, return_inverse=True)
        return cls(name, values, classes.ravel() if len(kinds) <= max(_FEW, len(own) + 1) else None)

    @property
    def is_continuous(self) -> bool:
        return self.classes is None and not isinstance(self.values, pd.Categorical)

    def shown(self, alone: bool) -> list[Any]:
        """Each level; or round numbers in the middle of each third of the samples or, beside others, of each half."""
        if isinstance(self.values, pd.Categorical):
            return list(self.values.categories)
        if self.classes is not None:
            return sorted(pd.Series(self.values).groupby(self.classes).quantile(0.5, "lower"))
        middles = np.quantile(self.values, [1 / 6, 1 / 2, 5 / 6] if alone else [1 / 4, 3 / 4])
        decimals = 1 - math.floor(math.log10(np.ptp(middles) or np.ptp(self.values)))
        return np.unique(middles.round(decimals).clip(self.values.min(), self.values.max())).tolist()

    def distance(self, chosen: Any) -> np.ndarray:
        """Of each sample from this value. It is infinite from another level."""
        if isinstance(self.values, pd.Categorical):
            same = [level == chosen or str(level) == str(chosen) for level in self.values.categories]
            return np.where(np.array(same)[self.values.codes], 0.0, np.inf)
        distance = ((self.values - float(chosen)) / self.values.std()) ** 2
        if self.classes is None or distance.min() > 0:
            return distance
        return np.where(self.classes == self.classes[distance.argmin()], 0.0, np.inf)

    def in_words(self, chosen: Any) -> str:
        if isinstance(self.values, pd.Categorical):
            is_a_word = isinstance(chosen, str) and any(map(str.isalpha, chosen))
            return chosen if is_a_word and chosen.lower() not in _NEED_THEIR_NAME else f"{self.name} {chosen}"
        alike = self.values[self.distance(chosen) == 0]
        if (
            len(alike)
            and np.ptp(alike)
            and ((self.values >= alike.min()) & (self.values <= alike.max())).sum() == len(alike)
        ):
            return f"{self.name} {alike.min():.3g} to {alike.max():.3g}"
        return f"{self.name} {float(chosen):g}"
