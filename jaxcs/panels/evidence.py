"""What each gene's test of no rhythm rests on, and its p-value. docs/formulas.md has the formulas."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.engine.arrays import GeneFit
from jaxcs.panels.p_values import f_tail

# From this many degrees of freedom on, a gene's own noise is well enough known to need no floor.
_DF_WITHOUT_FLOOR = 30


class Evidence(NamedTuple):
    """By gene, with NaN where there is no test. The fields are those of a GeneFit."""

    statistic: np.ndarray
    test_df: np.ndarray
    level: np.ndarray
    noise: np.ndarray
    least_noise: np.ndarray
    over_people: np.ndarray

    @classmethod
    def of(cls, fits: GeneFit[np.ndarray]) -> "Evidence":
        return cls(*(getattr(fits, name) for name in cls._fields))

    @property
    def has_people(self) -> bool:
        return self.over_people.shape[1] > 0

    @property
    def explained(self) -> np.ndarray:
        """By each wave, on the scale of the noise."""
        return self.over_people[:, 0] if self.has_people else self.statistic * self.noise

    @property
    def noise_df(self) -> np.ndarray:
        return self.over_people[:, 2] if self.has_people else self.test_df


class Tested(NamedTuple):
    statistic: np.ndarray
    p_value: np.ndarray


def own_test(evidence: Evidence, waves: int) -> Tested:
    """From each gene's values alone."""
    return f_test(evidence, waves, evidence.statistic, evidence.test_df)


@np.errstate(all="ignore")
def f_test(evidence: Evidence, waves: int, statistic: np.ndarray, df: np.ndarray) -> Tested:
    """Counts that happen to lie on a curve are no better evidence than counts of the least noise possible."""
    p_value = f_tail(statistic, waves, df)
    if not (rows := np.flatnonzero((evidence.least_noise > 0) & (evidence.test_df < _DF_WITHOUT_FLOOR))).size:
        return Tested(statistic, p_value)
    bound, statistic = evidence.explained[rows] / evidence.least_noise[rows], statistic.copy()
    tail = special.chdtrc(waves, waves * bound)
    binds = tail > p_value[rows]
    statistic[rows[binds]], p_value[rows[binds]] = bound[binds], tail[binds]
    return Tested(statistic, p_value)
