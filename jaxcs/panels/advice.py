"""Warnings about the options and the design: where the correction is known to mislead."""

from dataclasses import replace

import numpy as np

from jaxcs.core import cycle
from jaxcs.core.gains import frequencies
from jaxcs.core.people import warn_if_few
from jaxcs.core.series import GROWING_TERMS, terms_grow
from jaxcs.inputs.samples import Samples
from jaxcs.losses import is_squared
from jaxcs.offsets.base import Centred
from jaxcs.offsets.cohorts import TABLE_REACH, Cohort, cohort_means
from jaxcs.panels.design import filtered_waves
from jaxcs.panels.options import Options
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.panels.tables import Estimates
from jaxcs.support.messages import warn

# The share of the amplitude by which the classical and Berkson answers may part without a warning.
_PARTING = 0.15
_STRONGEST_GENES = 32


def advise(options: Options, samples: Samples) -> None:
    if samples.people < len(samples):
        warn_if_few(samples.people)
    angles = np.sort(options.angles(samples.best_time))
    if (covered := 1 - np.diff(angles, append=angles[0] + 2 * np.pi).max() / (2 * np.pi)) < 0.34:
        warn(
            f"The times cover only {covered:.0%} of a period of {options.period:g}, so the curve is mostly "
            "extrapolated. Check that the times and the period are in one unit."
        )
    if not options.corrects or not samples.unknown.any():
        return
    _advise_on_cohort(options)
    if options.berkson:
        if options.loss.nuisance:
            warn(
                "A Berkson fit averages the mean alone, so its nuisance parameters describe the scatter about that "
                "average, error in time included. The classical model takes that error out of them."
            )
        return
    if _answers_part(options, samples):
        warn(
            "The sampling times are so uneven that the classical and Berkson corrections disagree. If a protocol "
            "or clinic hours fixed the times, use error_model='berkson' (--error-model berkson)."
        )
    if (reach := options.reach(2 * options.harmonics)) < 2 * options.harmonics:
        effect = "are corrected only in part" if reach < options.harmonics else "may be biased on an uneven design"
        warn(
            f"The offset is so spread out that the gain passes its cap of {options.filter.cap:.3g} at {reach + 1} "
            f"times the base frequency, so amplitudes {effect}. Use fewer harmonics, or raise max_gain."
        )
    if options.order is not None and terms_grow(
        np.abs(options.filter.term_gains(options.harmonics))[:, options.harmonics]
    ):
        warn(GROWING_TERMS)


def _advise_on_cohort(options: Options) -> None:
    if isinstance(options.offset, Cohort):
        means = -cohort_means()
        warn(
            f"A published cohort's mean offset moves every peak, and mean DLMO differs between cohorts: from "
            f"{means.min():.1f} to {means.max():.1f} h before midnight. Unless your people resemble this cohort, "
            "borrow only its spread, with zero_mean() (--zero-mean)."
        )
    cohort = options.offset.offset if isinstance(options.offset, Centred) else options.offset
    top = frequencies(options.period, options.harmonics * (1 if options.berkson else 2))[-1]
    if isinstance(cohort, Cohort) and options.order is None and top > TABLE_REACH:
        warn(
            "A cohort's eight published terms serve one harmonic of 24 h only. Higher frequencies use the "
            "skew-normal with the mean, SD and skewness that its cumulants imply."
        )


def _answers_part(options: Options, samples: Samples) -> bool:
    """What a classical fit of one harmonic would return, on average, if the error were Berkson."""
    assert options.offset is not None
    try:
        whole = replace(options, order=None, harmonics=1, past_cap=0)
        gains, averaging = (whole.gains(2), np.conj(options.offset.characteristic(frequencies(options.period, 1))))
    except ValueError:
        return False  # this offset serves a finite order only
    if whole.reach(1) < 1:
        return False  # the cap decides the answer, and has a warning of its own
    angles, waves = cycle.even_angles(5), filtered_waves(options, samples, gains)
    points = np.hstack([np.ones((5, 1)), cycle.harmonic_basis(angles, 1)])
    weights = cycle.cycle_weights(waves, angles)
    weights = weights if samples.weights is None else weights * samples.weights[:, None]
    hessian = points.T * weights.sum(axis=0) @ points
    if np.linalg.eigvalsh(hessian)[0] <= 1e-10 * len(samples):
        return True
    means = filtered_waves(options, samples, averaging)
    expected = (weights @ points).T @ np.column_stack([means[:, 0].real, means[:, 1].imag, means[:, 1].real])
    return bool(np.linalg.norm(np.linalg.solve(hessian, expected)[1:, 1:] - np.eye(2), 2) > _PARTING)


def advise_on_cap(panel_fit: PanelFit, estimates: Estimates, p_values: np.ndarray) -> None:
    """Refit the clearest rhythms with the first multiple that the cap dropped, and see if they move."""
    options = panel_fit.options
    if is_squared(options.loss) or not options.whole_series or not 2 * options.harmonics <= options.reach(16) < 16:
        return
    rows = np.sort(np.argsort(p_values)[:_STRONGEST_GENES])
    if not (rows := rows[p_values[rows] < 1e-3]).size or not panel_fit.samples.unknown.any():
        return
    waves = options.waves
    further = panel_fit.subset(rows).changed(past_cap=1).run().estimates.theta[:, waves]
    before = estimates.theta[rows, waves]
    error = np.sqrt(np.trace(estimates.covariance[rows, waves, waves], axis1=1, axis2=2))
    moved = np.linalg.norm(further - before, axis=1) > np.maximum(0.02 * np.linalg.norm(before, axis=1), 2 * error)
    if moved.mean() > 0.25:
        warn(
            f"The whole series stopped at {options.reach()} times the base frequency, where its gain reaches the "
            f"cap of {options.filter.cap:.3g}, and going further moves the strongest rhythms by over 2%. They may "
            "be biased; compare a fit with a higher max_gain."
        )
