"""The test of no rhythm, and the small-sample terms of a sandwich. docs/formulas.md gives both.

Without a rhythm y does not depend on time, so the test needs no correction for the offset: it is a
weighted regression on the uncorrected basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, gram, invert, quadratic_forms
from jaxcs.core.sandwich import capped, meat_of, squared_inflation
from jaxcs.engine.arrays import Design, KernelSpec


class Regression(NamedTuple):
    """What depends on the design and the weights, but not on y."""

    weights: jax.Array
    n: jax.Array
    inverse: jax.Array
    status: jax.Array
    precision: jax.Array  # of the waves
    grams: jax.Array | None  # coefficients × coefficients × people


class SmallSample(NamedTuple):
    """Residuals understate noise by each unit's leverage, and a few units give a noisy covariance."""

    squared_inflation: jax.Array  # of each unit's score
    df: jax.Array
    size_df: jax.Array  # of the waves' covariance summed up in one number

    @property
    def inflation(self) -> jax.Array:
        return jnp.sqrt(self.squared_inflation)


class Sampling(NamedTuple):
    """What follows from which samples a gene has, and their weights. Genes with no missing value share one."""

    regression: Regression
    small_sample: SmallSample

    @classmethod
    def of(cls, spec: KernelSpec, design: Design, weights: jax.Array) -> "Sampling":
        """A missing value has the weight 0. The others get a mean of 1, so that their unit does not matter."""
        count = (weights > 0).sum(dtype=weights.dtype)
        if spec.weighted:
            weights = weights * count / jnp.where(count > 0, weights.sum(), 1.0)
        fit = regression(spec, design, weights, count)
        if fit.grams is not None:
            return cls(fit, _few_people(fit.grams, fit.inverse, fit.precision, spec.waves))
        return cls(fit, _few_samples(spec, design, fit))


class OverPeople(NamedTuple):
    """A test over people with each covariance summed up in one number, on the scale of ``Test.noise``."""

    explained: jax.Array  # by each wave
    variance: jax.Array  # of that, from how people differ
    noise_df: jax.Array
    variance_df: jax.Array
    design_effect: jax.Array  # how far people's baselines inflate the waves' covariance


class Test(NamedTuple):
    coefficients: jax.Array
    statistic: jax.Array  # F, whose numerator has a degree of freedom for each wave
    df: jax.Array
    noise: jax.Array  # the variance of a value of mean weight
    flat: jax.Array  # the covariates leave nothing to explain
    sums: jax.Array  # of the basis times y: over everyone, or by person
    residuals: jax.Array
    over_people: OverPeople | None = None


def regression(spec: KernelSpec, design: Design, weights: jax.Array, count: jax.Array) -> Regression:
    basis = design.uncorrected
    inverse, status = invert(gram(basis, weights))
    precision, _ = invert(inverse[spec.waves, spec.waves])
    grams = design.people.totals(basis[:, None] * basis, weights) if design.people else None
    return Regression(weights, count, inverse, status, precision, grams)


def _few_samples(spec: KernelSpec, design: Design, fit: Regression) -> SmallSample:
    rows = fit.inverse[spec.waves]
    leverage = fit.weights * quadratic_forms(fit.inverse, design.uncorrected)
    share = fit.weights * quadratic_forms(apply(rows.T, apply(fit.precision, rows)), design.uncorrected)
    return _small_sample(leverage, share, share**2, len(rows))


def _few_people(grams: jax.Array, inverse: jax.Array, precision: jax.Array, waves: slice) -> SmallSample:
    rows = inverse[waves]
    wave_grams = apply(rows, grams)  # R G_u: waves × coefficients × people
    weighted = apply(precision, wave_grams).swapaxes(0, 1)
    shares = apply(rows, weighted)  # each person's part of the identity: waves × waves × people
    share = jnp.trace(shares)
    fitted = (weighted * apply(inverse, wave_grams.swapaxes(0, 1))).sum(axis=(0, 1))
    leverage = fitted / jnp.where(share > 0, share, 1.0)
    return _small_sample(leverage, share, (shares * shares.swapaxes(0, 1)).sum(axis=(0, 1)), len(rows))


def _small_sample(leverage: jax.Array, share: jax.Array, squared_share: jax.Array, waves: int) -> SmallSample:
    """Match a Wishart's total variance (Tipton and Pustejovsky 2015). Equal people give people - 1."""
    left = 1 - capped(leverage) @ share / waves
    df, size_df = waves * (waves + 1) / (squared_share + share**2).sum() * left, waves**2 / squared_share.sum() * left
    return SmallSample(squared_inflation(leverage), jnp.maximum(df, 1.0), jnp.maximum(size_df, 1.0))


def rhythm_test(spec: KernelSpec, design: Design, fit: Regression, y: jax.Array, weighted: jax.Array) -> Test:
    """The F test for independent samples, and one like Hotelling's for people. ``weighted`` is weights × y."""
    basis = design.uncorrected
    sums = design.people.totals(basis, weighted) if design.people else basis @ weighted
    total = sums.sum(axis=-1) if design.people else sums
    coefficients = fit.inverse @ total
    waves = coefficients[spec.waves]
    explained = (waves * apply(fit.precision, waves)).sum()
    errors = y - apply(coefficients, basis)
    residual = errors**2 @ fit.weights
    rounding = (256 * jnp.finfo(y.dtype).eps) ** 2 * (residual + (coefficients * total).sum())
    flat = (explained + residual <= rounding) & jnp.isfinite(rounding)
    residual = jnp.maximum(residual, rounding)
    df, mean_weight = fit.n - len(basis), fit.weights.sum() / fit.n
    statistic = explained / len(waves) / (residual / df)
    test = Test(coefficients, statistic, df, residual / df / mean_weight, flat, sums, errors)
    return _test_over_people(spec, fit, test, residual) if design.people else test


class WithBaselines(NamedTuple):
    """The regression when each person has a random baseline."""

    shrinkage: jax.Array  # the part of a person's total that is taken off each of their values
    grams: jax.Array
    inverse: jax.Array

    @classmethod
    def of(cls, grams: jax.Array, ratio: jax.Array) -> "WithBaselines":
        """``ratio`` is the baselines' variance over the noise's."""
        totals = grams[0]  # the first basis function is 1
        shrinkage = ratio / (1 + totals[0] * ratio)
        grams = grams - shrinkage * totals[:, None] * totals
        return cls(shrinkage, grams, invert(grams.sum(axis=-1))[0])

    def small_sample(self, waves: slice) -> SmallSample:
        return _few_people(self.grams, self.inverse, invert(self.inverse[waves, waves])[0], waves)


def _test_over_people(spec: KernelSpec, fit: Regression, pooled: Test, residual: jax.Array) -> Test:
    """A baseline for each person wins back power; the sandwich keeps the test valid for any correlation."""
    assert fit.grams is not None
    totals = fit.grams[0]
    ratio = _pooled_ratio(fit, pooled.sums[0] - apply(pooled.coefficients, totals), residual)
    model = WithBaselines.of(fit.grams, ratio)
    sums = pooled.sums - model.shrinkage * totals * pooled.sums[0]
    coefficients = apply(model.inverse, sums.sum(axis=-1))
    waves, block = coefficients[spec.waves], model.inverse[spec.waves, spec.waves]
    small_sample = model.small_sample(spec.waves)
    scaling, df = small_sample.inflation, small_sample.df
    influence = apply(model.inverse[spec.waves], sums - apply(coefficients, model.grams))
    covariance = meat_of(influence, scaling) + jnp.finfo(sums.dtype).eps * residual * block
    hotelling = waves @ apply(invert(covariance)[0], waves)
    denominator_df = df - len(waves) + 1

    change, mean_weight = coefficients - pooled.coefficients, totals[0].sum() / fit.n
    left = residual + change @ apply(fit.grams.sum(axis=-1), change)
    left -= model.shrinkage @ (pooled.sums[0] - apply(coefficients, totals)) ** 2
    # The gene's own ratio must not set the unit, or every gene would seem to have the same variance between people.
    precision = invert(block)[0]
    design_effect = len(waves) / (precision * fit.inverse[spec.waves, spec.waves]).sum()
    precision *= design_effect / (len(waves) * mean_weight)
    return pooled._replace(
        statistic=hotelling * denominator_df / (df * len(waves)),
        df=denominator_df,
        noise=jnp.maximum(left, jnp.finfo(left.dtype).eps * residual) / pooled.df / mean_weight,
        over_people=OverPeople(
            explained=waves @ apply(precision, waves),
            variance=(precision * covariance).sum(),
            noise_df=jnp.maximum(pooled.df + 1 - (totals[0] > 0).sum(), 1.0),
            variance_df=small_sample.size_df,
            design_effect=design_effect,
        ),
    )


def _pooled_ratio(fit: Regression, residual_sums: jax.Array, residual: jax.Array) -> jax.Array:
    """The baselines' variance over the noise's, from pooled residuals. They serve if there is no rhythm."""
    assert fit.grams is not None
    sizes = fit.grams[0, 0]
    people = (sizes > 0).sum()
    between = (residual_sums**2 / jnp.where(sizes > 0, sizes, 1.0)).sum()
    within = (residual - between) / jnp.maximum(fit.n - people, 1)
    most = jnp.finfo(sizes.dtype).eps ** -0.4  # keeps the intercept identified
    excess = jnp.clip(between / jnp.maximum(within, between / people / most) - people, 0.0)
    return jnp.where((fit.n > people) & (between > 0), excess / sizes.sum(), 0.0)
