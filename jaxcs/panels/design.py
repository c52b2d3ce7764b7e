"""Turn the options and the samples into the arrays that all genes share. This is where the offset enters."""

import numpy as np

from jaxcs.core.people import People
from jaxcs.engine.arrays import Design
from jaxcs.inputs.covariates import check_independent, standardise
from jaxcs.inputs.samples import Samples
from jaxcs.panels.few_people import Described
from jaxcs.panels.options import Options
from jaxcs.support.arrays import staged
from jaxcs.support.messages import counted


def build_design(described: Described) -> Design:
    options, samples = described.options, described.samples
    _check_enough(options, samples)
    if options.whole_series:
        options.filter.check_rhythm_survives()
    covariates, mean, sd = standardise(samples.covariates)
    uncorrected = np.vstack([options.curve_basis(samples.best_time).T, covariates])
    check_independent(uncorrected, [*options.curve_names, *samples.covariates.columns])
    curve = len(options.curve_names)
    recorded = None if samples.unknown.all() else np.vstack([options.curve_basis(samples.time).T, covariates])

    gains = options.gains(options.harmonics)
    to_corrected = _turning(gains, len(uncorrected))
    corrected = np.where(samples.unknown, to_corrected @ uncorrected, uncorrected)

    to_user = np.diag([*np.ones(curve), *(1 / sd)])
    to_user[0, curve:] = -mean / sd
    people = None if samples.subject is None else People.of(samples.subject)
    first_guess = _first_guess(options, gains, samples.unknown.mean(), len(uncorrected))
    return Design(
        uncorrected=staged(uncorrected),
        recorded=None if recorded is None else staged(recorded),
        corrected=staged(corrected),
        to_corrected=staged(to_corrected),
        unknown=staged(samples.unknown),
        log_depth=staged(samples.log_depth),
        weights=staged(samples.weights_or_ones),
        to_user=staged(to_user),
        first_guess=staged(first_guess),
        people=people,
        offset_moves=staged(described.offset_moves()),
        reporting=options.reporting,
    )


def _check_enough(options: Options, samples: Samples) -> None:
    curve, harmonics = len(options.curve_names), counted(options.harmonics, "harmonic")
    times = options.distinct(samples.best_time)
    if times < curve:
        remedy = "Sample at more times, or check the period" if times < 3 else "Use fewer harmonics"
        raise ValueError(
            f"Too few distinct times: {harmonics} takes at least {curve} within a period of {options.period:g}, "
            f"and the samples have {times}. {remedy}."
        )
    if len(samples) <= (coefficients := curve + samples.covariates.shape[1]):
        raise ValueError(
            f"Too few samples: {len(samples)} cannot test {coefficients} coefficients. Use fewer harmonics or "
            "covariates."
        )


def filtered_waves(options: Options, samples: Samples, gains: np.ndarray, known: float = 1.0) -> np.ndarray:
    """gain × exp(ikx), as samples × multiples. A sample whose offset is known has the gain ``known``."""
    waves = np.exp(1j * np.outer(options.angles(samples.best_time), np.arange(len(gains))))
    return waves * np.where(samples.unknown[:, None], gains, known)


def _first_guess(options: Options, gains: np.ndarray, unknown: float, size: int) -> np.ndarray:
    """On an even design with squared loss, the correction only turns and stretches each harmonic."""
    if options.berkson:
        gains = 1 / np.conj(np.where(np.abs(gains) > 0.05, gains, 1.0))
    return _turning(1 + unknown * (gains - 1), size)


def _turning(gains: np.ndarray, size: int) -> np.ndarray:
    """The matrix that multiplies each harmonic's cos + i sin by its gain."""
    matrix = np.eye(size)
    for k, gain in enumerate(gains[1:], start=1):
        matrix[2 * k - 1 : 2 * k + 1, 2 * k - 1 : 2 * k + 1] = [[gain.real, gain.imag], [-gain.imag, gain.real]]
    return matrix
