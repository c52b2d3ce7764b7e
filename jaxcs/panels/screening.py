"""Warnings from a look at the first genes' values: what the model takes for granted, and they deny.

Autocorrelation and drift are sought in a series of 24 times or more. They get a warning if a tenth of the first 64
genes show them, and autocorrelation also if all genes show it together. Several animals whose rows are interleaved may
hide it.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxcs.inference.p_values import q_values
from jaxcs.inputs.panel import Panel
from jaxcs.inputs.samples import Samples
from jaxcs.losses import LINKS
from jaxcs.model.design import whitened_modifiers
from jaxcs.panels.curve_fits import naive_at_samples
from jaxcs.panels.few_people import Described, are_few
from jaxcs.panels.likeness import screen_likeness
from jaxcs.panels.options import Options
from jaxcs.panels.panel_fit import Fitted, PanelFit
from jaxcs.solver.affinity import is_seen_to_bend
from jaxcs.support.arrays import orthonormal_rows
from jaxcs.support.messages import warn

_VALUES_SEEN, _MOST_GENES = 2**17, 2000
_FEWEST_GENES_FOR_DEPTH, _UNEVEN_DEPTH = 20, 1.25
FOR_COUNTS = ("poisson", "negative_binomial")
_GENES_FOR_SERIES, _FEWEST_TIMES, _FEWEST_CHANGES, NOTABLE_SHARE = 64, 24, 6, 0.1

Prepared = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _first_genes(panel: Panel, samples: Samples) -> np.ndarray:
    """NaN where a value is not fitted."""
    count = min(len(panel.genes), _MOST_GENES, max(_VALUES_SEEN // panel.width, _FEWEST_GENES_FOR_DEPTH))
    return panel.subset(np.arange(count)).usable(samples.columns)


def screen_depth(panel_fit: PanelFit) -> None:
    """Warn if counts that were given no size factors differ in depth."""
    if panel_fit.loss.link != LINKS["log"] or len(panel_fit.panel.genes) < _FEWEST_GENES_FOR_DEPTH:
        return
    counts = np.ma.masked_invalid(_first_genes(panel_fit.panel, panel_fit.samples))
    counts = counts[(counts.mean(axis=1) >= 0.5).filled(False)]
    # salmon and RSEM share reads among genes, so a loss for counts may get fractions.
    are_counts = panel_fit.options.loss.name in FOR_COUNTS or not (counts != counts.round()).any()
    if len(counts) < _FEWEST_GENES_FOR_DEPTH or not are_counts:
        return
    ratios = counts / counts.mean(axis=1, keepdims=True)
    depth, error = ratios.mean(axis=0), 3.5 * ratios.std(axis=0) / np.sqrt(ratios.count(axis=0))
    # Covariates, such as the log of the depth itself, may account for it.
    covariates = np.column_stack([np.ones(len(depth)), panel_fit.samples.covariates.to_numpy()])
    logs = np.log(depth.filled(1.0).clip(0.01))
    explained = np.exp(covariates @ np.linalg.lstsq(covariates, logs, rcond=None)[0])
    if ((depth - error) / explained).max() > _UNEVEN_DEPTH * ((depth + error) / explained).min():
        warn(
            f"Sequencing depth is ignored, yet the samples' counts range from {depth.min():.2g} to {depth.max():.2g} "
            "times their average. A depth that varies with time makes every gene rhythmic. Give "
            "size_factors='median_ratio' (--size-factors median_ratio)."
        )


def screen_fit(panel_fit: PanelFit, fitted: Fitted | None = None) -> None:
    _screen_slope(panel_fit)

    def on_link_scale(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if panel_fit.loss.link != LINKS["log"]:
            return values
        return np.log(np.maximum(values, 0) + 0.5 * (values == np.round(values)).any()) - panel_fit.samples.log_depth

    def less_curve(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        assert fitted is not None
        return on_link_scale(values, rows) - naive_at_samples(panel_fit, fitted, rows)

    prepared = less_curve if panel_fit.options.curve else on_link_scale
    screen_samples(panel_fit.options, panel_fit.panel, panel_fit.samples, prepared)


def _screen_slope(panel_fit: PanelFit) -> None:
    """Averaging the mean function is right only for a loss whose slope is affine in y."""
    options, loss = Described.of(panel_fit.options, panel_fit.samples).options, panel_fit.loss
    averages = options.berkson and options.corrects and not options.integrated and panel_fit.samples.unknown.any()
    if (
        averages
        and not loss.shortcuts.affine
        and is_seen_to_bend(loss, _first_genes(panel_fit.panel, panel_fit.samples))
    ):
        warn(
            f"A Berkson fit averages the mean function, but the slope of the loss '{options.loss}' is not affine in y. "
            "So amplitudes and mesors may be biased: by a few percent for a robust loss, and by a third or more for a "
            "censored one or a far quantile. If it is minus a log likelihood, declare that with "
            "jaxcs.Loss(function, likelihood=True). "
            "Otherwise compare with loss='squared' or, on a dense and even schedule, with error_model='classical'."
        )


def screen_samples(options: Options, panel: Panel, samples: Samples, prepared: Prepared) -> None:
    """Whether the samples are as independent and as alike as the model takes them to be.

    ``prepared(values, rows)`` leaves some genes with no more than a rhythm of the options' period, and noise.
    """
    values = _first_genes(panel, samples)
    rows = np.flatnonzero(np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))
    if len(rows):
        names = [panel.sample_name(column) for column in samples.columns]
        few = rows[: max(_VALUES_SEEN // 4 // len(samples), _FEWEST_GENES_FOR_DEPTH)]
        screen_likeness(options, samples, values[few], prepared(values[few], few), names)
        _screen_series(options, samples, values, prepared)


def _screen_series(options: Options, samples: Samples, values: np.ndarray, prepared: Prepared) -> None:
    """A test over people allows for any pattern within a person. One over samples does not."""
    described = are_few(options, samples)
    if (samples.people < len(samples) and not described) or len(np.unique(samples.time)) < _FEWEST_TIMES:
        return
    person = samples.subject if described and samples.subject is not None else np.zeros(len(samples), int)
    # Days or animals may follow each other, each with the same times. Neighbours are then those of the file.
    in_runs = (np.diff(samples.time) > 0).mean() > 0.9
    order = np.argsort(person, kind="stable") if in_runs else np.lexsort([samples.time, person])
    varied = (np.abs(np.diff(values, axis=1)) > 0).sum(axis=1) >= _FEWEST_CHANGES
    if not len(rows := np.flatnonzero(varied)[:_GENES_FOR_SERIES]):
        return
    values = prepared(values[rows], rows)
    # Two more harmonics keep the shape of a rhythm from passing for either fault.
    angles = np.outer(options.model.angles(samples.best_time), np.arange(1, options.harmonics + 3))
    curve = options.model.curve_basis(samples.best_time, whitened_modifiers(samples)[0])
    own_curves = [curve * (person == one)[:, None] for one in np.unique(person)]
    basis = np.hstack([*own_curves, np.sin(angles), np.cos(angles), samples.covariates.to_numpy()])
    (correlation, correlated, drifting), in_common = _patterns(values[:, order], basis[order], samples.time[order])
    repeats = np.ptp(np.quantile(samples.time, [0.05, 0.95])) >= 1.3 * options.period  # a few stray times are no series
    if repeats:
        warn_of_drift(drifting)
    found = np.isfinite(correlation) if in_common else (q_values(correlated) < 0.01) & (correlation > 0.2)
    if found.mean() >= NOTABLE_SHARE:
        warn(
            f"The residuals of neighbouring times are autocorrelated (about {np.median(correlation[found]):.2f}), but "
            "the tests take samples as independent, so p-values are too small and intervals too narrow. Average "
            "neighbouring samples, or give each animal as a subject; or each cycle, if there are four or more."
            + " A curve that misses the shape of the values leaves such residuals too."
            * bool(options.curve)
        )


def warn_of_drift(p_values: np.ndarray) -> None:
    if (q_values(p_values) < 0.01).mean() >= NOTABLE_SHARE:
        warn(
            "The values drift over the series, which can pass for a rhythm or bend one. Give the hours since its "
            "start as a covariate."
        )


def _patterns(values: np.ndarray, basis: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, bool]:
    """By gene: the residuals' autocorrelation at lag 1, its p-value, and that of a linear drift.

    Then whether the genes together show an autocorrelation, which may be too weak to see in any one.
    """
    present = ~np.isnan(values)
    found, residuals = _by_gene(values, present[:1] if present.all() else present, basis, time)
    found[:, present.sum(axis=1) < max(_FEWEST_TIMES, basis.shape[1] + 10)] = np.nan
    if not (seen := np.isfinite(found[0])).any():
        return found, False
    # Genes that share their noise count as one.
    overlaps = np.einsum("an,bn->ab", residuals[seen], residuals[seen])  # BLAS would take longer to wake its threads
    error = np.sqrt(np.mean(overlaps**2) / (present[seen].sum(axis=1).mean() - basis.shape[1]))
    return found, bool(found[0, seen].mean() > max(0.1, 3.5 * error))


@np.errstate(all="ignore")
def _by_gene(
    values: np.ndarray, present: np.ndarray, basis: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those three rows, and the residuals with a length of 1. ``present`` may be one row for all genes."""
    span = orthonormal_rows(basis.T / np.abs(basis).max(axis=0).clip(1e-300)[:, None] * present[:, None])

    def centred(rows: np.ndarray) -> np.ndarray:
        rows = np.where(present, rows, 0.0)
        return (rows - (rows.sum(axis=1) / present.sum(axis=1))[:, None]) * present

    def unexplained(rows: np.ndarray) -> np.ndarray:
        return rows - ((span @ rows[..., None]).mT @ span)[:, 0]

    # A sample's neighbour is the last one before it that is present.
    latest = np.maximum.accumulate(np.where(present, np.arange(len(time)), 0), axis=1)[:, :-1]

    def at_lag_one(rows: np.ndarray) -> np.ndarray:
        return np.einsum("gkn,gkn->g", rows[..., 1:], np.take_along_axis(rows, latest[:, None], axis=-1))

    values, hours = centred(values), centred(time)
    residuals, trend = unexplained(values), unexplained(hours)
    length = np.linalg.norm(trend, axis=1, keepdims=True)
    trend = np.where(length > 1e-5 * np.linalg.norm(hours, axis=1, keepdims=True), trend / length, 0.0)
    slope, df = (residuals * trend).sum(axis=1), present.sum(axis=1) - span.any(axis=2).sum(axis=1) - 1
    residuals = residuals - slope[:, None] * trend
    squares = (residuals**2).sum(axis=1)
    noisy = squares > 1e-12 * (values**2).sum(axis=1)
    # Fitting smooth curves leaves a negative correlation, even in independent noise.
    correlation = at_lag_one(residuals[:, None]) / squares + (at_lag_one(span) + at_lag_one(trend[:, None])) / df
    correlation = np.where(noisy, np.minimum(correlation, 0.99), np.nan)
    effective = np.clip((1 - correlation) / (1 + correlation), 0.0, 1.0)
    drifting = 2 * special.stdtr(df, -np.abs(slope) * np.sqrt(df * effective / squares))
    # Taylor's variance, which holds where the noise is uneven: two spikes may be neighbours by chance.
    variance = np.maximum(at_lag_one(residuals[:, None] ** 2) / squares**2, 1 / df)
    found = np.array([correlation, special.ndtr(-correlation / np.sqrt(variance)), drifting])
    return found, residuals / np.sqrt(squares)[:, None]
