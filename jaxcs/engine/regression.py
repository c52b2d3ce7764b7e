"""The test of no rhythm, and the small-sample terms of a sandwich. docs/formulas.md gives both.

Without a rhythm y does not depend on time, so the test needs no correction for the offset: it is a
weighted regression on the uncorrected basis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, gram, invert, quadratic_forms
from jaxcs.core.sandwich import capped, inflation, meat_of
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

    inflation: jax.Array  # of each unit's score
    df: jax.Array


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


class Test(NamedTuple):
    coefficients: jax.Array
    statistic: jax.Array  # F, whose numerator has a degree of freedom for each wave
    df: jax.Array
    flat: jax.Array  # the covariates leave nothing to explain
    sums: jax.Array  # of the basis times y: over everyone, or by person
    residuals: jax.Array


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
    df = waves * (waves + 1) / (squared_share + share**2).sum() * (1 - capped(leverage) @ share / waves)
    return SmallSample(inflation(leverage), jnp.maximum(df, 1.0))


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
    if design.people is None:
        df = fit.n - len(basis)
        return Test(coefficients, explained / len(waves) / (residual / df), df, flat, sums, errors)
    return Test(coefficients, *_test_over_people(spec, fit, sums, coefficients, residual), flat, sums, errors)


def _test_over_people(
    spec: KernelSpec, fit: Regression, sums: jax.Array, coefficients: jax.Array, residual: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A baseline for each person wins back power; the sandwich keeps the test valid for any correlation."""
    assert fit.grams is not None
    totals = fit.grams[0]  # the first basis function is 1
    shrinkage = _baseline_shrinkage(fit, sums[0] - apply(coefficients, totals), residual)
    grams = fit.grams - shrinkage * totals[:, None] * totals
    sums = sums - shrinkage * totals * sums[0]
    inverse, _ = invert(grams.sum(axis=-1))
    coefficients = apply(inverse, sums.sum(axis=-1))
    waves, block = coefficients[spec.waves], inverse[spec.waves, spec.waves]
    scaling, df = _few_people(grams, inverse, invert(block)[0], spec.waves)
    influence = apply(inverse[spec.waves], sums - apply(coefficients, grams))
    rounding = jnp.finfo(sums.dtype).eps * residual * block
    hotelling = waves @ apply(invert(meat_of(influence, scaling) + rounding)[0], waves)
    denominator_df = df - len(waves) + 1
    return hotelling * denominator_df / (df * len(waves)), denominator_df


def _baseline_shrinkage(fit: Regression, residual_sums: jax.Array, residual: jax.Array) -> jax.Array:
    """The weight that a random intercept takes off each person's total, by the method of moments."""
    assert fit.grams is not None
    sizes = fit.grams[0, 0]
    people = (sizes > 0).sum()
    between = (residual_sums**2 / jnp.where(sizes > 0, sizes, 1.0)).sum()
    within = (residual - between) / jnp.maximum(fit.n - people, 1)
    most = jnp.finfo(sizes.dtype).eps ** -0.4  # keeps the intercept identified
    excess = jnp.clip(between / jnp.maximum(within, between / people / most) - people, 0.0)
    ratio = jnp.where((fit.n > people) & (between > 0), excess / sizes.sum(), 0.0)
    return ratio / (1 + sizes * ratio)
