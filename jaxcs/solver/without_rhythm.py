"""What the test needs of a gene's fits with no correction, in a form that does not show how they were computed.

Without a rhythm y does not depend on time, so the test of no rhythm rests on these fits alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcs.core.linalg import apply, earliest
from jaxcs.core.status import Status
from jaxcs.core.sums import total, totals, weighted_mean
from jaxcs.losses import LINKS
from jaxcs.model.regression import LeastSquares, Regression
from jaxcs.solver import overdispersion
from jaxcs.solver.gene_loss import GeneLoss
from jaxcs.solver.kernel_loss import Slopes
from jaxcs.solver.stages import Fit, Reached
from jaxcs.solver.uncorrected import bounding
from jaxcs.solver.working import Saturated, Working

_MOST_TRIALS = 32


class Drop(NamedTuple):
    """What a rhythm does for the loss, as sums of squares on eta's scale."""

    explained: jax.Array  # twice the fall in the loss
    left: jax.Array  # Pearson's statistic for an identity link, and the deviance for one that bends
    at_boundary: jax.Array | float = 0.0  # how many values are, as a count of 0 is
    bend: jax.Array | float = 0.0  # of the link: (μ'' / μ')² at the gene's mean eta


class WithoutRhythm(NamedTuple):
    null: LeastSquares  # of the working values of the fit without a rhythm
    drop: Drop | None  # None if the loss cannot tell; NaN if it cannot for this gene
    level: jax.Array  # the gene's mean eta
    least_noise: jax.Array  # what counting alone would give; 0 for values that are not counts
    status: jax.Array  # of all the uncorrected fits

    @classmethod
    def of(cls, gene: GeneLoss, reached: Reached, regression: Regression) -> "WithoutRhythm":
        """From the solver's fits."""
        null, alternative, linked, drop = (
            reached.fit(gene, "null"),
            reached.fit(gene, "alternative"),
            reached.linked,
            None,
        )
        flat = Working.of(null.gene, null.theta, null.eta, linked)
        scores, damping = _null_regression(null, flat, linked, regression.n)
        if gene.loss.link and not gene.loss.nuisance and not gene.design.people:
            drop = (
                _deviances(null, alternative, flat, scores, damping)
                if gene.loss.bends
                else _drop_in_dispersion(null, alternative, scores)
            )
            drop = drop._replace(explained=jnp.where(linked, drop.explained, jnp.nan))
        constant = jnp.where(scores.flat | flat.exact, Status.CONSTANT, Status.OK)
        level = weighted_mean(null.eta - gene.design.log_depth, regression.weights)
        status = earliest(regression.status, null.status, constant, reached.status(gene))
        return cls(scores, drop, level, _least_noise(null, regression.n), status)


def _null_regression(null: Fit, working: Working, linked: jax.Array, n: jax.Array) -> tuple[LeastSquares, jax.Array]:
    """Regress the working residuals of the fit without a rhythm, which gives Rao's score test.

    Each weight is multiplied by the damping for overdispersion, which is returned too.
    """
    gene, theta, values, information = null.gene, null.theta, working.residuals, working.information
    if gene.baselines is not None and gene.design.people is not None:
        values += gene.design.people.spread(gene.baselines.values)
        # Weights that followed the baselines would leave few people to test over.
        information = Working.of(gene, theta, gene.eta(theta), linked).information
    damping = overdispersion.damping(gene, working, information, n)
    weights = gene.weights * information * damping
    return LeastSquares.of(gene.linear, Regression.of(gene.linear, weights, n), values, weights * values), damping


def _falls(other: Fit, eta: jax.Array, fit: Fit, slopes: Slopes) -> jax.Array:
    """How far each value's loss falls from another eta to a fit, at which it has these slopes.

    At counts of 1e10 the two losses share nearly all their digits. So Taylor's series gives the fall, wherever it is
    within the rounding of their difference.
    """
    difference, step = other.gene.slopes(other.theta, eta).value - slopes.value, eta - fit.eta
    series = step * (slopes.first + step * slopes.second / 2)
    rounding = 8 * jnp.finfo(eta.dtype).eps * (jnp.abs(slopes.value) + jnp.abs(slopes.second) * (1 + jnp.abs(eta)))
    return jnp.where(jnp.abs(series - difference) < rounding, series, difference)


def _damped_eta(null: Fit, scores: LeastSquares) -> jax.Array:
    """The fit without a rhythm, moved to where the damped weights put it. Else a rhythm would get credit for that."""
    design, regression, link = null.gene.linear, scores.regression, null.gene.loss.link
    if link is None or not overdispersion.is_damped(null.gene):
        return null.eta
    waves = apply(regression.precision, scores.coefficients[design.waves.rows])
    step = scores.coefficients - apply(regression.inverse[:, design.waves.rows], waves)
    # Working residuals are linear in the mean, so the intercept's step is taken on that scale.
    level = weighted_mean(null.eta, regression.weights)
    mean, slope = jax.value_and_grad(link.mean)(level)
    moved, stretch = jax.value_and_grad(link.of_mean)(mean + slope * step[0])
    return null.eta + apply((step * slope * stretch).at[0].set(moved - level), design.matrix)


def _drop_in_dispersion(null: Fit, alternative: Fit, scores: LeastSquares) -> Drop:
    """Twice the fall in the loss over the mean ψ', beside Σ ψ² over its square. ψ is the loss's slope."""
    gene, weights = alternative.gene, alternative.gene.weights
    working = Working.of(gene, alternative.theta, alternative.eta, linked=jnp.bool_(True))
    information = weighted_mean(working.information, weights)
    pearson = working.pearson(weights) * bounding(alternative, working)
    left = jnp.maximum(pearson / information, scores.rounding / scores.regression.mean_weight)
    falls = _falls(null, null.eta, alternative, gene.slopes(alternative.theta, alternative.eta))
    return Drop(2 * total(falls) / information, left)


def _deviances(null: Fit, alternative: Fit, flat: Working, scores: LeastSquares, damping: jax.Array) -> Drop:
    """The fall in the damped deviance and what is left of it, over the mean information without a rhythm."""
    weights, link, saturated = null.gene.weights, null.gene.loss.link, Saturated.of(null.gene, alternative.eta)
    assert link is not None
    weight, information, level = totals(weights, damping * flat.information * weights, null.eta * weights)
    information, level = information / weight, level / weight
    slope, curvature = jax.value_and_grad(jax.grad(link.mean))(level)
    slopes = alternative.gene.slopes(alternative.theta, alternative.eta)
    explained, left, at_boundary = totals(
        damping * _falls(null, _damped_eta(null, scores), alternative, slopes),
        -damping * _falls(null, saturated.eta, alternative, slopes),
        (saturated.at_boundary & (weights > 0)).astype(weights.dtype),
    )
    rounding = jnp.finfo(level.dtype).eps * scores.spread
    return Drop(
        explained=2 * explained / information,
        left=jnp.maximum(2 * left / information, rounding),
        at_boundary=at_boundary,
        bend=(curvature / slope) ** 2,
    )


def _least_noise(null: Fit, n: jax.Array) -> jax.Array:
    """Counts vary at least as Poisson or binomial ones do, however well a few of them happen to fit a curve."""
    link, y, weights, eta = null.gene.loss.link, null.gene.y, null.gene.weights, null.gene.eta(null.theta)
    if link == LINKS["log"]:
        fractions, mean = totals(y - jnp.floor(y), jnp.exp(eta) * weights)
        return jnp.where(fractions == 0, n / mean, 0.0)
    if link is None or link not in (LINKS["logit"], LINKS["probit"]):
        return jnp.zeros((), y.dtype)
    # Only the weights' ratios are known, so the trials are taken as the fewest that make every count whole.
    trials = jnp.arange(1, _MOST_TRIALS + 1)[:, None] * weights / jnp.where(weights > 0, weights, jnp.inf).min()
    whole = (jnp.abs(trials * y - jnp.round(trials * y)) + jnp.abs(trials - jnp.round(trials))).max(axis=1) < 1e-3
    mean, slope = jax.jvp(link.mean, (eta,), (jnp.ones_like(eta),))
    information = slope**2 / jnp.maximum(mean * (1 - mean), jnp.finfo(y.dtype).tiny)
    return jnp.where(whole.any(), n / (information @ trials[whole.argmax()]), 0.0)
