"""Turn a model and its samples into the arrays that all genes share. This is where the offset enters."""

import numpy as np

from jaxcs.core import cycle
from jaxcs.engine.arrays import Design, Grid
from jaxcs.engine.finish import fewest_people
from jaxcs.engine.people import People
from jaxcs.inputs.covariates import check_independent, standardise
from jaxcs.inputs.samples import Samples
from jaxcs.offsets.empirical import NUDGE, nudge_count, nudged
from jaxcs.panels.model import Model
from jaxcs.support.messages import counted


def build_design(model: Model, samples: Samples) -> Design:
    _check_enough(model, samples)
    if model.offset is not None and model.whole_series:
        cycle.check_rhythm_survives(model.offset, model.period, model.harmonics)
    covariates, mean, sd = standardise(samples.covariates)
    tested = np.vstack([model.curve_basis(samples.best_time).T, covariates])
    check_independent(tested, [*model.curve_names, *samples.covariates.columns])
    curve = len(model.curve_names)
    recorded = None if samples.unknown.all() else np.vstack([model.curve_basis(samples.time).T, covariates])

    gains = model.gains(model.harmonics)
    mixing = _turning(gains, len(tested))
    corrected = np.where(samples.unknown, mixing @ tested, tested)

    to_user = np.diag([*np.ones(curve), *(1 / sd)])
    to_user[0, curve:] = -mean / sd
    people = People.of(samples.subject) if samples.subject is not None and samples.people < len(samples) else None
    first_guess = _first_guess(model, gains, samples.unknown.mean(), len(tested))
    return Design(tested, recorded, corrected, mixing, samples.log_depth, to_user, first_guess, people)


def _check_enough(model: Model, samples: Samples) -> None:
    curve, harmonics = len(model.curve_names), counted(model.harmonics, "harmonic")
    times = len(np.unique(np.round(model.angles(samples.best_time) / (2 * np.pi), 9) % 1))
    if times < curve:
        remedy = "Sample at more times, or check the period" if times < 3 else "Use fewer harmonics"
        raise ValueError(
            f"Too few distinct times: {harmonics} takes at least {curve} within a period of {model.period:g}, "
            f"and the samples have {times}. {remedy}."
        )
    if len(samples) <= (coefficients := curve + samples.covariates.shape[1]):
        raise ValueError(
            f"Too few samples: {len(samples)} cannot test {coefficients} coefficients. Use fewer harmonics or "
            "covariates."
        )
    if samples.people < fewest_people(model.harmonics):
        raise ValueError(
            f"Too few people: a test over people with {harmonics} takes at least {fewest_people(model.harmonics)} "
            f"subjects, and there are {samples.people}. Leave subject out to describe these people only."
        )


def filtered_waves(model: Model, samples: Samples, gains: np.ndarray, known: float = 1.0) -> np.ndarray:
    """gain × exp(ikx), as samples × multiples. A sample whose offset is known has the gain ``known``."""
    waves = np.exp(1j * np.outer(model.angles(samples.best_time), np.arange(len(gains))))
    return waves * np.where(samples.unknown[:, None], gains, known)


def _first_guess(model: Model, gains: np.ndarray, unknown: float, size: int) -> np.ndarray:
    """On an even design with squared loss, the correction only turns and stretches each harmonic."""
    if model.berkson:
        gains = 1 / np.conj(np.where(np.abs(gains) > 0.05, gains, 1.0))
    return _turning(1 + unknown * (gains - 1), size)


def _turning(gains: np.ndarray, size: int) -> np.ndarray:
    """The matrix that multiplies each harmonic's cos + i sin by its gain."""
    matrix = np.eye(size)
    for k, gain in enumerate(gains[1:], start=1):
        matrix[2 * k - 1 : 2 * k + 1, 2 * k - 1 : 2 * k + 1] = [[gain.real, gain.imag], [-gain.imag, gain.real]]
    return matrix


def build_grids(model: Model, samples: Samples, points: int, room: int) -> tuple[Grid, Grid, np.ndarray, np.bool_]:
    """The first four fields of an Attempt. Padding to ``room`` points lets several sizes share a kernel."""
    top, gains = points // 2, model.gains(points // 2)
    waves = filtered_waves(model, samples, gains)

    def padded(rows: np.ndarray) -> np.ndarray:
        return np.vstack([rows, np.zeros((room - points, rows.shape[1]))])

    def grid(angles: np.ndarray) -> Grid:
        basis = cycle.harmonic_basis(angles, model.harmonics)
        return Grid(padded(basis), padded(cycle.cycle_weights(waves, angles).T), np.int32(points))

    shifted = cycle.even_angles(points, shift=0.5)
    nudges = np.zeros((nudge_count(model.harmonics), room, len(samples)))
    copies = nudged(model.offset, model.period, model.harmonics) if model.corrects else []
    for nudge, copy in zip(nudges, copies, strict=False):
        change = filtered_waves(model, samples, (model.gains(top, copy) - gains) / NUDGE, known=0.0)
        nudge[:points] = cycle.cycle_weights(change, shifted).T
    return grid(cycle.even_angles(points)), grid(shifted), nudges, np.bool_(copies != [])
