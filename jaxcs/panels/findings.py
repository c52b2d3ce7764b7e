"""Warnings that need the fitted genes."""

import jax
import numpy as np
import pandas as pd

from jaxcs.core.linalg import invert
from jaxcs.core.status import Status
from jaxcs.inference.features import quadratic
from jaxcs.inference.moderation import FEWEST_GENES, moderated_test
from jaxcs.inference.no_rhythm import Evidence
from jaxcs.inference.p_values import own_test, q_values
from jaxcs.inputs.samples import Samples
from jaxcs.losses import is_squared
from jaxcs.model.waves import Waves
from jaxcs.offsets.by_sample import Mixture
from jaxcs.offsets.estimated import Estimated
from jaxcs.panels.advice import disagreement
from jaxcs.panels.berkson_bias import BerksonBias
from jaxcs.panels.curve_fits import curve_remedy
from jaxcs.panels.error_model import could_be_berkson
from jaxcs.panels.few_people import are_few
from jaxcs.panels.noise_by_time import advise_on_noise
from jaxcs.panels.options import Options
from jaxcs.panels.panel_fit import Fitted, PanelFit
from jaxcs.panels.tables import Estimates
from jaxcs.panels.term_advice import advise_on_terms
from jaxcs.support.arrays import spread_over
from jaxcs.support.messages import counted, listing, warn

_STRONGEST_GENES = 32
_CLEAREST_GENES, _NEGLIGIBLE_BIAS = 200, 0.005
_GENES_FOR_A_HINT, _FEWEST_GENES_FOR_A_HINT, _MOST_DF_FOR_A_HINT = 50_000, 100, 20
_TRAINING_GENES_FOR_A_HINT = 1000
_WRONG_SCALE = 2.0


def advise_on_fits(panel_fit: PanelFit, fitted: Fitted) -> None:
    options, estimates, p_values = panel_fit.options, fitted.estimates, fitted.any_rhythm
    warn_about_genes(panel_fit.panel.genes, fitted.infinite)
    _advise_on_failures(panel_fit, estimates.status, p_values)
    advise_on_moderation(options, np.isfinite(p_values).sum())
    if not options.moderate and fitted.evidence:
        _hint_at_moderation(fitted.evidence, options.waves.count)
    advise_on_noise(panel_fit, fitted)
    _advise_on_people(fitted.status, options)
    if fitted.joint:
        advise_on_terms(fitted.joint, panel_fit.model)
    if options.integrated and panel_fit.samples.unknown.any():
        _advise_on_likelihood(estimates.rows(np.flatnonzero(estimates.status == Status.OK)), options)
    if options.corrects and panel_fit.samples.unknown.any() and not are_few(options, panel_fit.samples):
        clear = np.flatnonzero((p_values < 1e-3) & (estimates.status == Status.OK))
        clearest = estimates.rows(_least(p_values, clear, _CLEAREST_GENES))
        _advise_on_like_clocks(options, panel_fit.samples, clearest)
        if options.whole_series:
            _advise_on_berkson_bias(panel_fit, clearest)
            _advise_on_cap(panel_fit, estimates, _least(p_values, clear, _STRONGEST_GENES))


def _least(p_values: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) <= count else np.sort(rows[np.argpartition(p_values[rows], count)[:count]])


def warn_about_genes(genes: pd.Index, infinite: np.ndarray) -> None:
    if not genes.is_unique:
        repeats = genes[genes.duplicated()]
        warn(
            f"{counted(len(repeats), 'row repeats', 'rows repeat')} an earlier gene name, and each was fitted on "
            f"its own: {listing(repeats.unique(), 4)}."
        )
    if infinite.any():
        warn(
            f"Treated {counted(int(infinite.sum()), 'infinite value')} as missing, in "
            f"{listing(genes[infinite > 0], 4)}. If these are logs of zero, add a pseudocount or fit the counts."
        )


def _advise_on_failures(panel_fit: PanelFit, status: np.ndarray, p_values: np.ndarray) -> None:
    """The strongest rhythms are the first to fail, and a count of all failures would hide them."""
    if not (failed := np.flatnonzero((status != Status.OK) & (p_values < 0.05))).size:
        return
    if not (failed := failed[q_values(p_values)[failed] < 0.05]).size:
        return
    names = listing(panel_fit.panel.genes[failed[np.argsort(p_values[failed], kind="stable")]], 5)
    options = panel_fit.options
    what, remedy = (
        ("curve", curve_remedy(status[failed], options)) if options.curve else ("correction", _remedy(options))
    )
    warn(
        f"The {what} failed for {counted(len(failed), 'rhythmic gene')} (q < 0.05): {names}. Each keeps its test "
        f"and its naive columns. {remedy}"
    )


def _remedy(options: Options) -> str:
    """What to try for a gene whose correction alone fails."""
    if options.berkson:
        return "Its rhythm may be sharper than this offset allows: try an offset with a smaller SD."
    if options.loss.nuisance:
        return "The offset may explain more than all of a fitted variance: try one with a smaller SD, or order=2."
    if options.order is not None:
        return "Try a lower order; or, for scheduled times, error_model='berkson' in place of an order."
    if could_be_berkson(options):
        return (
            "For scheduled times, try error_model='berkson' (--error-model berkson). For others, try order=2, or "
            "steady the fit with measured known_offsets."
        )
    return "Try order=2; or, for scheduled times, state the loss's link or likelihood=True, with error_model='berkson'."


def _advise_on_likelihood(estimates: Estimates, options: Options) -> None:
    """``published`` is Wald's statistic under the inverse Hessian. Under the sandwich, it should be about the same."""
    rows, theta = options.waves.rows, estimates.theta[:, options.waves.rows]
    under_sandwich = quadratic(invert(estimates.errors.covariance[:, rows, rows])[0], theta, theta)
    advise_on_scale(estimates.published / np.maximum(under_sandwich, np.finfo(float).tiny), estimates.errors.df)


def advise_on_scale(ratios: np.ndarray, df: np.ndarray) -> None:
    """A true likelihood's sandwich equals its inverse Hessian (White 1982). These are the genes' ratios of the two."""
    if not len(ratios) or np.median(df) < 5 or df.sum() < 30:
        return
    if not 1 / _WRONG_SCALE < (ratio := np.median(ratios)) < _WRONG_SCALE:
        warn(
            f"The loss was integrated as a likelihood, but its scores have {ratio:.2g} times the variance that it "
            "implies. So its scale is wrong, and the estimates may be biased. Write the whole of minus the log "
            "likelihood, with the noise's SD or dispersion as a parameter to be fitted."
        )


def _advise_on_people(status: np.ndarray, options: Options) -> None:
    if (failed := np.count_nonzero(status == Status.TOO_FEW_PEOPLE)) > np.count_nonzero(status == Status.OK):
        first = "Drop" if options.moderate else "Give moderate=True (--moderate), drop"
        warn(
            f"In {counted(int(failed), 'gene')}, too few people count for a test over people: a few hold nearly all "
            f"the values, or the model uses them up. {first} a covariate, or fit the people with many samples on "
            "their own."
        )


def advise_on_moderation(options: Options, tests: int) -> None:
    if options.moderate and tests < FEWEST_GENES:
        warn(f"Sharing variances takes at least {FEWEST_GENES} tested genes, so each gene keeps its own.")


def _hint_at_moderation(evidence: Evidence[np.ndarray], waves: int) -> None:
    """Try moderation with a rough prior, and say so if it would find many more genes."""
    rows = np.flatnonzero(evidence.df <= _MOST_DF_FOR_A_HINT)
    if len(rows) < max(_FEWEST_GENES_FOR_A_HINT, np.isfinite(evidence.df).sum() / 2):
        return
    some = jax.tree.map(lambda field: field[spread_over(rows, _GENES_FOR_A_HINT)], evidence)
    tests = own_test(some, waves), moderated_test(some, waves, _TRAINING_GENES_FOR_A_HINT)
    own, shared = ((q_values(test.p_value) < 0.05).sum() for test in tests)
    if shared >= max(1.5 * own, own + 10):
        warn("With so few degrees of freedom, moderate=True (--moderate) would find many more rhythmic genes.")


def _advise_on_berkson_bias(panel_fit: PanelFit, clearest: Estimates) -> None:
    """If the user left the error model open: would the intervals hold under the other one?"""
    if not (panel_fit.options.automatic and could_be_berkson(panel_fit.options) and len(clearest.theta)):
        return
    options, samples = panel_fit.options.of_table, panel_fit.samples
    if options.reach(options.harmonics) < options.harmonics or (error := BerksonBias.of(options, samples)) is None:
        return  # both have warnings of their own
    missed_twice_as_often = 1 - 2 * (1 - options.level)
    if np.abs(error.bias).max() > _NEGLIGIBLE_BIAS and error.coverage(clearest, options) < missed_twice_as_often:
        warn(disagreement(samples))


def _advise_on_like_clocks(options: Options, samples: Samples, clearest: Estimates) -> None:
    """An offset ξ from the mean costs a person cos ωξ of their amplitude. That is skewed, so a few people often show
    less of its variance than the offset implies. It matters where the noise does not make up for it.
    """
    from_the_panel = isinstance(options.offset, Estimated | Mixture) and options.offset.error_df < np.inf
    if samples.people == len(samples) or from_the_panel or not len(clearest.theta):
        return
    _, first, second = options.averaging(2)
    variance = (abs(first) ** 2 + (second * np.conj(first) ** 2).real) / (2 * abs(first) ** 4) - 1  # of cos, over φ²
    shares = np.bincount(samples.person, samples.weights_or_ones * samples.unknown) / len(samples)
    rows = Waves(harmonics=1).first
    theta, covariance = clearest.theta[:, rows], clearest.errors.covariance[:, rows, rows]
    if np.median(quadratic(covariance, theta, theta) / (theta**2).sum(axis=1) ** 2) < variance * (shares @ shares):
        warn(
            "These people's clocks seem more alike than the offset says, and the clearest rhythms have little noise. "
            "So their amplitudes may be too large, and those intervals too narrow. Give known_offsets, or "
            "offset='estimate' (--offset estimate)."
        )


def _advise_on_cap(panel_fit: PanelFit, estimates: Estimates, rows: np.ndarray) -> None:
    """Refit the clearest rhythms with the first multiple that the cap dropped, and see if they move."""
    options, waves = panel_fit.options, panel_fit.options.waves.first
    if (
        is_squared(options.loss)
        or options.curve  # each gene's status tells
        or options.other_periods
        or not rows.size
        or not 2 * options.harmonics <= options.reach(16) < 16
    ):
        return
    further = panel_fit.subset(rows).changed(past_cap=1, moderate=False).run().estimates.theta[:, waves]
    before = estimates.theta[rows, waves]
    error = np.sqrt(np.trace(estimates.errors.covariance[rows, waves, waves], axis1=1, axis2=2))
    moved = np.linalg.norm(further - before, axis=1) > np.maximum(0.02 * np.linalg.norm(before, axis=1), 2 * error)
    if moved.mean() > 0.25:
        warn(
            f"The whole series stopped at {options.reach()} times the base frequency, where its gain reaches the "
            f"cap of {options.filter.cap:.3g}, and going further moves the strongest rhythms by over 2%. They may "
            "be biased; compare a fit with a higher max_gain."
        )
