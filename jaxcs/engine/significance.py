"""The test of no rhythm for any loss, from the uncorrected fits with and without one. docs/formulas.md has it.

The score test holds its level whatever the noise is, but it takes the bends of a strong rhythm for noise. The
deviance test does not, but it calls too many genes if the noise is skewed. So it is discounted, and the larger
statistic counts. experiments/small_studies.py measures the level that results.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import total
from jaxcs.engine.logarithm import log, log1p
from jaxcs.engine.objectives import Linear
from jaxcs.engine.regression import Test, regression, rhythm_test
from jaxcs.engine.uncorrected import Uncorrected
from jaxcs.engine.working import link_holds, working
from jaxcs.losses import LINKS

# With a fitted dispersion and at least this mean count and these degrees of freedom, the deviance needs no discount.
_LEAST_MEAN_FOR_DEVIANCE = 5.0
_LEAST_DF_FOR_DEVIANCE = 6
_COST_OF_A_ZERO = 0.1
_MOST_TRIALS = 32


class _Deviances(NamedTuple):
    """Halved, as the loss is."""

    without: jax.Array  # a rhythm
    left: jax.Array
    information: jax.Array  # of a value, on average
    rounding: jax.Array

    def test(self, like: Test, waves: int) -> Test:
        left = jnp.maximum(self.left, self.rounding)
        statistic = jnp.maximum(self.without - self.left, 0.0) / waves / (left / like.df)
        return like._replace(statistic=statistic, noise=2 * left / like.df / self.information)


def no_rhythm_test(fits: Uncorrected, count: jax.Array) -> Test:
    plain, waves = fits.null_objective, 2 * fits.objective.spec.harmonics
    loss, design, linked = plain.spec.loss, plain.design, link_holds(plain, fits.null.theta)
    score = _score_test(plain, fits.null.theta, count, linked)
    if not loss.link or loss.nuisance or design.people or design.recorded is not None:
        return score
    own = _own_deviances(fits, linked).test(score, waves)
    drop = _count_deviances(fits, score.df).test(score, waves) if _counts(plain) and loss.shortcuts.affine else own
    # A noise near 1 on the scale of logs or logits is skewed, and a robust loss's deviance has no fixed scale.
    discount = (
        0.5 if loss.link == LINKS["identity"] else 0.9 / (1 + drop.noise / (3 if loss.link == LINKS["log"] else 1))
    )
    drop = drop._replace(statistic=discount * drop.statistic)
    test = _chosen(linked & (drop.statistic > score.statistic), drop, score)
    if loss.link != LINKS["log"] or not loss.estimator:
        return test
    enough = (plain.y @ plain.weights >= _LEAST_MEAN_FOR_DEVIANCE * count) & (score.df >= _LEAST_DF_FOR_DEVIANCE)
    return _chosen(linked & enough, own, test)


def _chosen(condition: jax.Array, test: Test, otherwise: Test) -> Test:
    condition &= jnp.isfinite(test.statistic) & (test.noise > 0) & jnp.isfinite(test.noise)
    return otherwise._replace(
        statistic=jnp.where(condition, test.statistic, otherwise.statistic),
        noise=jnp.where(condition, test.noise, otherwise.noise),
    )


def _counts(plain: Linear) -> bool:
    """A loss that ignores the unit of y, as gamma does, is not one for counts."""
    return plain.spec.loss.link == LINKS["log"] and plain.spec.loss.shortcuts.depth_power != 0


def _score_test(plain: Linear, theta: jax.Array, count: jax.Array, linked: jax.Array) -> Test:
    """Regress the working residuals of the fit without a rhythm. Their scale comes from the data."""
    eta = plain.eta(theta)
    residuals, information, exact = working(
        plain, theta, eta if plain.baselines is None else plain.baselines.eta, linked
    )
    values, scatter = residuals, (plain.weights * information) @ residuals**2
    if plain.baselines is not None:
        # Weights that followed the baselines would leave few people to test over.
        values = residuals + plain.baselines.people.spread(plain.baselines.start)
        information = working(plain, theta, eta, linked).information
    weights = plain.weights * information
    if plain.spec.loss.link == LINKS["log"]:
        # Overdispersion makes deep samples count for less than the loss believes.
        weights = weights / (1 + jnp.maximum((scatter - count) / weights.sum(), 0.0) * information)
    fit = regression(plain.spec, plain.design, weights, count)
    test = rhythm_test(plain.spec, plain.design, fit, values, weights * values)
    return test._replace(flat=test.flat | exact)


def _own_deviances(fits: Uncorrected, linked: jax.Array) -> _Deviances:
    plain, null = fits.null_objective, fits.null.theta
    link, eps = plain.spec.loss.link, jnp.finfo(plain.y.dtype).eps
    assert link is not None
    best = link.of_mean(plain.y)
    near = link.of_mean(jnp.clip(plain.y, 1e-9, None if link == LINKS["log"] else 1 - jnp.maximum(1e-9, eps)))
    perfect = plain.slopes(null, jnp.where(jnp.isfinite(best), best, near)).value
    without, left = (total(plain.slopes(at, plain.eta(at)).value - perfect) for at in (null, fits.naive.theta))
    information = working(plain, null, plain.eta(null), linked).information @ plain.weights / plain.weights.sum()
    return _Deviances(without, left, information, 1e3 * eps * total(jnp.abs(perfect)) / len(perfect))


def _count_deviances(fits: Uncorrected, df: jax.Array) -> _Deviances:
    """The negative binomial's. A curve may fit few counts by chance, so the flat fit's dispersion counts too."""
    plain, eps = fits.objective, jnp.finfo(fits.objective.y.dtype).eps
    y, weights = plain.y, plain.weights
    flat, fitted = (jnp.exp(plain.eta(fit.theta)) for fit in (fits.null, fits.naive))

    def dispersion_about(mean: jax.Array) -> jax.Array:
        return jnp.maximum(((y - mean) ** 2 / mean - 1) @ weights / (mean @ weights), 1e-6)

    dispersion = dispersion_about(fitted) + dispersion_about(flat) / df

    # A value's is y log(y / mean) - (y + 1 / dispersion) log((1 + dispersion y) / (1 + dispersion mean)).
    damping = 1 / (1 + dispersion * fitted)
    own = y * log(jnp.where(y > 0, y / (fitted * damping * (1 + dispersion * y)), 1.0))
    left = (own - log1p(dispersion * (y - fitted) * damping) / dispersion) @ weights
    rise = plain.eta(fits.naive.theta) - plain.eta(fits.null.theta)
    drop = (y * rise + (y + 1 / dispersion) * log1p(dispersion * (flat - fitted) * damping)) @ weights
    information = (flat / (1 + dispersion * flat)) @ weights / weights.sum()
    # A steep curve fits any run of zeros, which must not pass for a lack of noise.
    unearned = _COST_OF_A_ZERO * df * (jnp.where(y == 0, jnp.exp(-fitted), 0.0) @ weights) / weights.sum()
    return _Deviances(left + drop, left + unearned, information, 16 * eps * (y @ weights))


def least_noise(fits: Uncorrected, count: jax.Array) -> jax.Array:
    """Counts vary at least as Poisson or binomial ones do, however well a few of them happen to fit a curve."""
    plain = fits.null_objective
    link, y, weights = plain.spec.loss.link, plain.y, plain.weights
    eta = plain.eta(fits.null.theta)
    if _counts(plain):
        return jnp.where((y == jnp.round(y)).all(), count / (jnp.exp(eta) @ weights), 0.0)
    if link not in (LINKS["logit"], LINKS["probit"]) or link is None:
        return jnp.zeros((), y.dtype)
    # Only the weights' ratios are known, so the trials are taken as the fewest that make every count whole.
    trials = jnp.arange(1, _MOST_TRIALS + 1)[:, None] * weights / jnp.where(weights > 0, weights, jnp.inf).min()
    whole = (jnp.abs(trials * y - jnp.round(trials * y)) + jnp.abs(trials - jnp.round(trials))).max(axis=1) < 1e-3
    mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
    information = slope**2 / jnp.maximum(mean * (1 - mean), jnp.finfo(y.dtype).tiny)
    return jnp.where(whole.any(), count / (information @ trials[whole.argmax()]), 0.0)
