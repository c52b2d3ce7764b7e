"""Share variances between genes, by empirical Bayes (Smyth 2004; for outliers, Phipson and others 2016).

A gene's estimate is taken as its true variance × χ² / df, and the true ones as scaled inverse χ² about a trend.
A second, much wider, component takes the outliers, so that they neither widen the prior nor get shrunk to it.

The trend is a robust broken line of the log noise in the gene's mean, with up to nine knots. Beside it, estimates s² on
d degrees of freedom are taken as s₀² F(d, d₀), but for ``tuned.SHARE_OF_OUTLIERS`` of them, which have d₀ = 1. Maximum
likelihood gives s₀² and d₀, and a gene's own d₀ falls towards 1 with its chance of being a high outlier.

    moderated noise = (d s² + d₀ s₀²) / (d + d₀),   on d + d₀ degrees of freedom

Over people, a gene's estimates have the covariance noise × (N + ρ B) of ``components.py``, and three things are
moderated:

- The noise, from the fit with free baselines.
- The mean square between people, as a ratio to what the moderated noise and the panel's median ρ would give. That
  yields the gene's ρ.
- The sandwich, summed up in one size as a multiple m of that covariance. It takes in whatever else people differ in.
  For a term or a difference, its trend is in the strength of the gene's rhythm.

The test then uses noise × (m N + max(m, 1) ρ B), and Satterthwaite's rule joins the three degrees of freedom. The size
has q (G - 1) of them for G people on one schedule, and G - 3 for G animals that are each seen at one time. The cap on
leverage leaves it too small, so it is divided by ``small_sample.share_seen``. ``compare`` moderates each group's noise
or, over people, the size of each difference's covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcs.core.linalg import invert
from jaxcs.inference.components import Components, at_ratio
from jaxcs.inference.differences import Error, trace
from jaxcs.inference.no_rhythm import Evidence, distance
from jaxcs.inference.p_values import Tested, f_test
from jaxcs.support import tuned
from jaxcs.support.arrays import spread_over

FEWEST_GENES = 10
_TRAINING_GENES = 30_000
_GENES_FOR_EACH_KNOT = 100
_MOST_KNOTS = 9
_PRIOR_DFS = np.geomspace(1.0, 3000.0, 33)
_OUTLIERS_DF = 1.0


class Variance(NamedTuple):
    value: np.ndarray
    df: np.ndarray


class _Prior(NamedTuple):
    df: float
    scale: float  # beside the trend


class Variances(NamedTuple):
    """Both moderated variances of a random intercept."""

    noise: Variance
    ratio: np.ndarray  # ρ
    ratio_spread: np.ndarray  # half its variance


@np.errstate(all="ignore")
def moderated_test(evidence: Evidence[np.ndarray], waves: int, training_genes: int = _TRAINING_GENES) -> Tested:
    if (people := evidence.over_people) is None:
        noise = squeezed(Variance(evidence.noise, evidence.df), evidence.level, training_genes)
        return f_test(evidence, waves, evidence.explained / noise.value, noise.df)
    variances = moderated_variances(evidence, training_genes)
    size = trace(invert(at_ratio(people.components, variances.ratio))[0] @ people.covariance) / waves
    level = evidence.level if people.rhythm is None else strength(people.rhythm, variances)
    error = beyond_model(Variance(size, people.size_df), people.components, variances, level, training_genes)
    covariance = error.covariance if people.of_offset is None else error.covariance + people.of_offset
    return f_test(evidence, waves, distance(people.estimate, covariance), np.asarray(error.df))


@np.errstate(all="ignore")
def moderated_variances(evidence: Evidence[np.ndarray], training_genes: int = _TRAINING_GENES) -> Variances:
    """The scatter between people is shared as a multiple of what the gene's noise and a typical ρ would give it."""
    assert evidence.over_people is not None
    within, within_df, between, df, from_noise = evidence.over_people.mean_squares
    noise = squeezed(Variance(within, within_df), evidence.level, training_genes)
    ratios = (between / noise.value - from_noise)[between > 0]
    unit = from_noise + (max(np.median(ratios), 0.0) if ratios.size else 0.0)
    multiple = squeezed(Variance(between / noise.value / unit, df), evidence.level, training_genes)
    scatter = multiple.value * unit
    return Variances(noise, np.maximum(scatter - from_noise, 0.0), scatter**2 / multiple.df)


def strength(explained: np.ndarray, variances: Variances) -> np.ndarray:
    """What a contrast's multiple follows: people's clocks and amplitudes differ only where there is a rhythm."""
    return np.log1p(explained / variances.noise.value)


@np.errstate(all="ignore")
def beyond_model(
    size: Variance,
    components: Components[np.ndarray],
    variances: Variances,
    level: np.ndarray,
    training_genes: int = _TRAINING_GENES,
) -> Error:
    """A sandwich whose ``size`` is in units of N + ρ B, shared as a multiple of the random intercept's covariance.

    That covariance follows each gene's own samples, so genes with few values have the same multiple as the others.
    """
    shape, noise = at_ratio(components, variances.ratio), variances.noise
    multiple = squeezed(Variance(size.value / noise.value, size.df), level, training_genes)
    reliance = trace(invert(shape)[0] @ components.of_baselines) / shape.shape[1]
    df = 1 / (1 / multiple.df + 1 / noise.df + reliance**2 * variances.ratio_spread)  # Satterthwaite's rule
    # Where few people are left over, the sandwich sees too little of their baselines. So those count at least in full.
    unseen = np.maximum(1 - multiple.value, 0.0) * variances.ratio
    covariance = multiple.value[:, None, None] * shape + unseen[:, None, None] * components.of_baselines
    return Error(covariance * noise.value[:, None, None], np.maximum(df, size.df), 1.0)


@np.errstate(all="ignore")
def squeezed(own: Variance, level: np.ndarray, training_genes: int = _TRAINING_GENES) -> Variance:
    """Each variance, drawn towards those of genes at a like level. With too few genes, none is changed."""
    value, df, level = (np.asarray(part, float) for part in (*own, level))
    usable = np.flatnonzero((value > 0) & np.isfinite(value + df + level))
    if len(usable) < FEWEST_GENES:
        return own
    # Evenly spaced in order of level, so that the order of the genes does not matter.
    training = spread_over(usable[np.lexsort([value[usable], level[usable]])], training_genes)
    knots = np.unique(np.quantile(level[training], _knot_places(len(training))))
    logs = np.log(value[training] * df[training] / 2) - special.digamma(df[training] / 2)
    trend = np.exp(np.interp(level, knots, _robust_heights(level[training], logs, knots)))
    prior = _likeliest_prior(value[training] / trend[training], df[training])

    ratio = value / trend / prior.scale
    outlying = np.where(ratio > 1, _outlier_chance(ratio, df, prior)[0], 0.0)
    prior_df = 1 / (1 / prior.df + 4 * len(knots) / df[usable].sum())  # the prior is itself an estimate
    prior_df = (1 - outlying) * prior_df + outlying * min(_OUTLIERS_DF, prior_df)
    return Variance((df * value + prior_df * trend * prior.scale) / (df + prior_df), df + prior_df)


def _knot_places(genes: int) -> np.ndarray:
    """Quantiles that crowd at both ends, where a trend bends most."""
    count = min(1 + genes // _GENES_FOR_EACH_KNOT, _MOST_KNOTS)
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def _robust_heights(level: np.ndarray, logs: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The heights at the knots of a broken line, fitted with Huber's weights."""
    basis, weights = np.array([np.interp(level, knots, row) for row in np.eye(len(knots))]), np.ones(len(logs))
    for _ in range(8):
        heights = np.linalg.lstsq(basis * weights @ basis.T, basis @ (weights * logs), rcond=None)[0]
        gaps = np.abs(logs - heights @ basis)
        weights = 1 / np.fmax(gaps / (3 * np.median(gaps)), 1.0)
    return heights


def _log_density(ratio: np.ndarray, df: np.ndarray, prior_df: float) -> np.ndarray:
    """The log density of log F, on these degrees of freedom and the prior's."""
    odds = ratio * df / prior_df
    distinct, place = np.unique(df, return_inverse=True) if df.min() < df.max() else (df[:1], 0)
    return (
        df / 2 * np.log(odds) - (df + prior_df) / 2 * np.log1p(odds) - special.betaln(distinct / 2, prior_df / 2)[place]
    )


def _outlier_chance(ratio: np.ndarray, df: np.ndarray, prior: _Prior) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's chance of being an outlier, and its log likelihood."""
    df = np.nan_to_num(df, nan=np.nanmax(df))
    usual = np.log1p(-tuned.SHARE_OF_OUTLIERS) + _log_density(ratio, df, prior.df)
    outlying = np.log(tuned.SHARE_OF_OUTLIERS) + _log_density(ratio, df, _OUTLIERS_DF)
    either = np.logaddexp(usual, outlying)
    return np.exp(outlying - either), either


def _likeliest_prior(ratio: np.ndarray, df: np.ndarray) -> _Prior:
    """Walk up the prior's degrees of freedom, with a few steps on the scale at each."""
    # A variance near 0 comes from ties, and says nothing of how widely true ones spread.
    ratio = np.maximum(ratio, np.exp(np.median(np.log(ratio))) * 1e-3 ** (2 / df) / 10)
    prior, tried = _Prior(1.0, 1.0), []
    for prior_df in _PRIOR_DFS:
        prior = prior._replace(df=prior_df)
        for _ in range(3):
            outlying, likelihood = _outlier_chance(ratio / prior.scale, df, prior)
            share = 1 / (1 + prior.df * prior.scale / (df * ratio))
            slope = (1 - outlying) @ ((df + prior.df) * share - df)
            step = slope / ((1 - outlying) @ (df * prior.df / (df + prior.df + 2)))
            prior = prior._replace(scale=prior.scale * np.exp(np.clip(step, -1, 1)))
        tried.append((likelihood.sum(), np.log(prior.df), np.log(prior.scale)))
    likelihoods, *logs = np.array(tried).T
    best = float(likelihoods.argmax())
    if 0 < best < len(tried) - 1:  # move to the top of a parabola
        before, here, after = likelihoods[int(best) - 1 :][:3]
        best += (after - before) / (2 * (2 * here - before - after))
    return _Prior(*(np.exp(np.interp(best, np.arange(len(tried)), row)) for row in logs))
