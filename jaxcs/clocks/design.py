"""What the times and covariates allow, before any gene is read."""

from typing import NamedTuple

import numpy as np

from jaxcs.clocks.layout import Layout, basis_of, unexplained
from jaxcs.clocks.selection import Training
from jaxcs.inputs.covariates import check_independent, standardise
from jaxcs.inputs.samples import Samples
from jaxcs.support.arrays import by_person
from jaxcs.support.messages import counted, warn

INSTEAD = "Give an offset instead, such as offsets.dlmo('combined').zero_mean() (--offset dlmo:combined --zero-mean)."
FEWEST_PEOPLE, _LEAST_DF = 4, 4
# The least variance of a wave of amplitude 1, over the samples: 0.5 for a whole day, 0.05 for 10 h, 0.008 for 6 h.
_WHOLE_DAY, _ROUGH_COVER, _LEAST_COVER = 0.5, 0.05, 0.008
_MOST_CURVE_VARIANCE = 3.0


class DesignEffect(NamedTuple):
    """What it costs that the genes' curves are fitted to the same G people whose offsets they then read.

    With λ the least variance of a wave over the samples, and b_k the mean over people of |mean exp(ikωt)|²:

        curve_variance = (1 / λ - 2) / G        stretch = (b_1 + b_2) / G
        leverage = 1 / G + stretch + 0.8 curve_variance / (1 + curve_variance)
        inflation = 6 stretch + 1.5 curve_variance

    The three factors were set by simulation.
    """

    leverage: float  # the share of the offsets' variance that the fitted curves take for their own
    curve_variance: float  # the relative variance of their shape, beyond what a whole day's samples would leave
    inflation: float  # what both add to the variance of the estimated spread, as a share


def design_effect(samples: Samples, person: np.ndarray, angles: np.ndarray) -> DesignEffect:
    """People's offsets turn the fitted curves. They also shift and stretch them, which a whole day's samples undo."""
    visits, basis = np.bincount(person), basis_of(samples, np.exp(1j * angles))
    if samples.people < FEWEST_PEOPLE:
        raise _too_few(np.unique(samples.person, return_inverse=True)[1], len(basis))
    if samples.modifiers:
        columns = samples.covariates[list(samples.modifiers)]
        check_independent(np.vstack([np.ones(len(samples)), standardise(columns)[0]]), ["intercept", *columns])
    waves = unexplained(basis[:2], basis[2:])
    cover = max(np.linalg.eigvalsh(waves @ waves.T)[0] / len(person), 1e-12)
    curve_variance = max(float(1 / cover - 1 / _WHOLE_DAY), 0.0) / len(visits)
    given = ", given the covariates" if len(basis) > 3 else ""
    if cover < _LEAST_COVER or curve_variance > _MOST_CURVE_VARIANCE:
        raise ValueError(
            f"Cannot estimate offsets: the times cover too little of the cycle{given}. It takes three times of day or "
            f"more, that span a third of the cycle, and with few people half of it. {INSTEAD}"
        )
    if cover < _ROUGH_COVER:
        warn(f"The times cover little of the cycle{given}, so the estimated offsets are rough. Mind their intervals.")
    bunching = np.abs(by_person(np.exp(1j * np.outer(angles, [1, 2])), person) / visits[:, None]) ** 2
    stretch = float(bunching.sum(axis=1).mean()) / len(visits)
    leverage = min(1 / len(visits) + stretch + 0.8 * curve_variance / (1 + curve_variance), 0.5)
    return DesignEffect(leverage, curve_variance, 6 * stretch + 1.5 * curve_variance)


def check_folds(layout: Layout, training: Training, person: np.ndarray) -> None:
    if len(layout.folds) < FEWEST_PEOPLE or training.df.min() < _LEAST_DF:
        raise _too_few(person, len(layout.basis))


def _too_few(person: np.ndarray, terms: int) -> ValueError:
    people = counted(person.max() + 1, "person", "people")
    return ValueError(
        f"Cannot estimate offsets from {counted(len(person), 'sample')} of {people}: each person is read against the "
        f"others, which takes at least {FEWEST_PEOPLE} people and {terms + _LEAST_DF} samples from the others. "
        f"{INSTEAD}"
    )
