"""Warnings about the options and the design: where the correction is known to mislead."""

from dataclasses import replace

import numpy as np

from jaxcs.core.people import warn_if_few
from jaxcs.inputs.covariates import constant_within
from jaxcs.inputs.samples import Samples
from jaxcs.offsets.base import Centred, mean_of
from jaxcs.offsets.cohorts import TABLE_REACH, Cohort, cohort_means
from jaxcs.panels.berkson_bias import BerksonBias
from jaxcs.panels.error_model import could_be_berkson, rules_out_classical
from jaxcs.panels.few_people import Described, are_few
from jaxcs.panels.options import Options
from jaxcs.panels.term_advice import advise_on_known_offsets, advise_on_periods, levels_of
from jaxcs.panels.waves_of_time import advise_on_waves_of_time
from jaxcs.stencil.gains import frequencies
from jaxcs.stencil.series import GROWING_TERMS, terms_grow
from jaxcs.support.clock import longest_gap
from jaxcs.support.messages import counted, warn

# The share of the amplitude by which the classical and Berkson answers may differ without a warning.
_TOLERATED_BIAS = 0.15
_LEAST_COVERED = 0.34  # of a period
_PEOPLE_FOR_MESORS = 16  # from here on, at most 7% of equal mesors are called different

_ANSWERS_DISAGREE = (
    "The sampling times, or each person's, are so uneven that the classical and Berkson corrections disagree. "
    "If a protocol or clinic hours fixed the times, use error_model='berkson' (--error-model berkson). If they "
    "followed each person's own clock, the classical one is right but unsteady, and measured known_offsets steady it."
)
_MEASURED_OR_PREDICTED = (
    "A measured offset, such as a DLMO, leaves classical error even on a schedule. If it was predicted, as from a "
    "questionnaire or an age, give error_model='berkson' (--error-model berkson)."
)
_TO_SERVE_BERKSON = (
    "Give the loss as jaxcs.Loss(function, link='identity'), with its own link; or, if it is minus a log likelihood, "
    "with likelihood=True."
)


def _have_own_means(samples: Samples) -> bool:
    return bool(np.any(samples.expected_offset * samples.unknown))


def _may_be_predicted(options: Options, samples: Samples) -> bool:
    return _have_own_means(samples) and rules_out_classical(options, replace(samples, expected_offset=0.0))


def disagreement(samples: Samples) -> str:
    return _ANSWERS_DISAGREE + f" {_MEASURED_OR_PREDICTED}" * _have_own_means(samples)


def advise_on_people(options: Options, samples: Samples) -> None:
    if are_few(options, samples):
        warn(
            f"With only {counted(samples.people, 'person', 'people')}, the fit describes them alone: each has a "
            "baseline, samples count as independent, and the tests say nothing of other people."
        )
    elif samples.people < len(samples) and not options.moderate:
        warn_if_few(samples.people)


def advise(options: Options, samples: Samples) -> None:
    advise_on_people(options, samples)
    if options.other_periods:
        advise_on_periods(options, samples)
    if options.modifiers and options.corrects and samples.unknown.any() and not _have_own_means(samples):
        advise_on_known_offsets(options, samples)
    for one in options.by_period:
        _advise_on_one_period(one, samples)


def _advise_on_coverage(options: Options, samples: Samples) -> None:
    def covered(time: np.ndarray) -> float:
        return 1 - longest_gap(time, options.period)[1]

    time, period = samples.best_time, f"a period of {options.period:g}"
    if (share := covered(time)) < _LEAST_COVERED:
        warn(
            f"The times cover only {share:.0%} of {period}, so the curve is mostly extrapolated. Check that the times "
            "and the period are in one unit."
        )
    elif levels := [(covered(time[members]), term) for term, members in levels_of(samples)]:
        share, term = min(levels)
        if share < _LEAST_COVERED:
            warn(
                f"In one level of {term}, the times cover only {share:.0%} of {period}, so its curve is mostly "
                "extrapolated. Merge that level with another, or leave it out."
            )


def _advise_on_one_period(options: Options, samples: Samples) -> None:
    _advise_on_coverage(options, samples)
    if not options.corrects or not samples.unknown.any():
        return
    advise_on_cohort(options)
    _advise_on_mean(options, samples)
    advise_on_waves_of_time(options, samples)
    if options.berkson:
        if options.automatic:
            warn("The times follow a schedule, which rules out classical error, so the fit assumes Berkson error.")
        if options.loss.nuisance and not options.integrated:
            warn(
                "A Berkson fit averages the mean alone, so its nuisance parameters describe the scatter about that "
                "average, error in time included. The classical model takes that error out of them, and so does "
                "jaxcs.Loss(function, likelihood=True)."
            )
        return
    if (fitted := Described.of(options, samples).options).berkson:
        return
    if options.automatic and options.order is None and rules_out_classical(options, samples):
        warn(
            "The times follow a schedule, which rules out classical error. The fit assumes it all the same, since the "
            f"loss '{options.loss}' does not say how to take Berkson error. {_TO_SERVE_BERKSON}"
        )
    elif answers_disagree(fitted, samples):
        warn(disagreement(samples) + f" {_TO_SERVE_BERKSON}" * (not options.loss_serves_berkson))
    elif options.automatic and could_be_berkson(options) and _may_be_predicted(options, samples):
        warn(
            "The times follow a schedule, and the fit takes each sample's mean offset to have been measured. "
            f"{_MEASURED_OR_PREDICTED} error_model='classical' (--error-model classical) silences this."
        )
    if (reach := options.reach(2 * options.top_harmonic)) < 2 * options.top_harmonic:
        effect = "are corrected only in part" if reach < options.top_harmonic else "may be biased on an uneven design"
        whose = "In some samples, the offset" if options.each else "The offset"
        warn(
            f"{whose} is so spread out that the gain passes its cap of {options.filter.cap:.3g} at {reach + 1} "
            f"times the base frequency, so amplitudes {effect}. Use fewer harmonics, or raise max_gain."
        )
    if options.order is not None and terms_grow(
        np.abs(options.filter.term_gains(options.harmonics))[:, options.harmonics]
    ):
        warn(GROWING_TERMS)


def _advise_on_mean(options: Options, samples: Samples) -> None:
    assert options.offset is not None
    if abs(mean := float(mean_of(options.offset))) > np.abs(samples.time).max() + max(options.period, 24):
        warn(
            f"The offset's mean, {mean:g}, is more than a whole period beyond the times. Check that it has their unit."
        )


def advise_on_cohort(options: Options) -> None:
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


def answers_disagree(options: Options, samples: Samples) -> bool:
    """Whether the two error models give different answers for one harmonic, whatever the noise is."""
    try:
        whole = replace(options, order=None, harmonics=1)
        if whole.reach(1) < 1:
            return False  # the cap decides the answer, and has a warning of its own
        error = BerksonBias.of(whole, samples)
    except ValueError:
        return False  # this offset serves a finite order only
    return error is None or bool(np.linalg.norm(error.bias, 2) > _TOLERATED_BIAS)


def advise_on_mesors(groups: list[tuple[Options, Samples]]) -> None:
    """A group's sandwich takes the leverage of its waves, which a covariate between people does not raise."""
    for options, samples in groups:
        small = samples.people < min(_PEOPLE_FOR_MESORS, len(samples)) and not are_few(options, samples)
        if (
            small
            and samples.covariates.shape[1]
            and constant_within(samples.covariates.to_numpy(), samples.person).any()
        ):
            warn(
                f"A group has under {_PEOPLE_FOR_MESORS} people, and a covariate that differs only between people. The "
                "intervals and tests of mesors are then too sure, and so are a picture's bands; those of rhythms "
                "hold. To compare mesors, use fit with the group in rhythm_by (--rhythm-by)."
            )
