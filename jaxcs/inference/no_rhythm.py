"""The test of no rhythm, from the fits with no correction. Each statistic is an F, with q = the number of waves.

- People: Hotelling's test of the waves in a random-intercept regression, with the sandwich over people.
- An identity link: the drop-in-dispersion test (Schrader and Hettmansperger 1980). For squared loss it is the usual F.
- A link that bends: the larger of the score test and the quasi-likelihood F test (Lund and others 2012).
- No link, or nuisance parameters: the score test.

The fits with and without a rhythm are made on the best time, and an estimated dispersion or scale is that of the fit
without. Let d be the number of values less the coefficients, ΔL the fall in the loss, and ψ and I the slope and the
information of ``solver/working.py``. On q and d degrees of freedom:

    score      F of the weighted regression of the working residuals of the fit without a rhythm
    drop       F = (2 ΔL / q) / (Σ w ψ² / I / d)
    deviance   F = (2 ΔL / q) / (deviance / d) × (1 - z / d) / (1 + 1.5 v b / max(d - 2, d / 4))

Here z counts the values at a boundary, such as counts of 0, v is the noise on the link's scale, and b is (μ″ / μ′)² at
the mean eta, which is 1 for a log link. The score test holds its level, but takes the bends of a strong rhythm for
noise. The deviance does not, but needs the two corrections that ``_drop_test`` explains. Both weigh each value by the
damping of ``solver/overdispersion.py``, and ΔL then starts from the flat curve that those weights give.

A robust loss bounds ψ in the noisy values. So with weights, its Σ w ψ² is multiplied by the square of the weighted mean
of ψ′ over the plain mean, if that is over 1.

Over people, with b the waves of the regression and V their sandwich on df degrees of freedom:

    F = b' V⁻¹ b × (df - q + 1) / (df q),   on q and df - q + 1 degrees of freedom

On a shared schedule this equals Hotelling's test of each person's own coefficients.
"""

from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcs.core.linalg import apply, invert
from jaxcs.inference import small_sample, unequal_noise
from jaxcs.inference.components import Components, MeanSquares, Refit, components_of, mean_squares
from jaxcs.inference.features import quadratic
from jaxcs.inference.sandwich import sandwich
from jaxcs.model.design import Design
from jaxcs.model.random_intercept import unbiasing_df
from jaxcs.model.regression import LeastSquares
from jaxcs.model.waves import Waves
from jaxcs.solver.without_rhythm import Drop, WithoutRhythm
from jaxcs.support import tuned
from jaxcs.support.arrays import A


class OverPeople(NamedTuple, Generic[A]):
    """What a moderated test over people needs. It sums up the sandwich in one number, its size."""

    estimate: A
    covariance: A  # the sandwich, over its ``share_seen``
    components: Components[A]
    mean_squares: MeanSquares[A]
    size_df: A
    share_seen: A
    of_offset: A | None = None  # what the offset's own error adds to the covariance
    rhythm: A | None = None  # what each of the gene's waves explains, if the test is of something else


def distance(estimate: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """b' V⁻¹ b / q, for each gene."""
    return quadratic(invert(covariance)[0], estimate, estimate) / estimate.shape[1]


class Evidence(NamedTuple, Generic[A]):
    """What a gene's p-value rests on, with or without moderation."""

    statistic: A
    df: A  # its denominator's
    noise: A  # the variance of a value of mean weight, on eta's scale
    level: A  # the gene's mean eta
    least_noise: A  # what counting alone would give; 0 for values that are not counts
    over_people: OverPeople[A] | None
    noise_score: A | None  # see unequal_noise.py; None over people, whose test allows for any noise

    @property
    def explained(self) -> np.ndarray:
        """What each wave explains, on the scale of the noise."""
        if people := self.over_people:
            return distance(np.asarray(people.estimate), np.asarray(people.components.of_noise))
        return np.asarray(self.statistic * self.noise)

    @property
    def noise_df(self) -> A:
        return self.over_people.mean_squares.within_df if self.over_people else self.df


class _Test(NamedTuple):
    statistic: jax.Array
    df: jax.Array
    noise: jax.Array
    over_people: OverPeople[jax.Array] | None = None


def no_rhythm_test(fits: WithoutRhythm, design: Design, link_bends: bool) -> Evidence[jax.Array]:
    """One gene's F statistic and its degrees of freedom, by whichever test above suits its loss and its units."""
    waves, noise_score = design.waves, None if fits.null.baselines else unequal_noise.score(fits.null, design)
    test = _over_people(fits.null, waves) if fits.null.baselines else _score_test(fits.null, waves)
    if fits.drop:
        other = _drop_test(fits.drop, test, waves)
        usable = jnp.isfinite(other.statistic) & (other.noise > 0) & jnp.isfinite(other.noise)
        # The score test takes the bends of a strong rhythm for noise, and the deviance is unsure of sparse counts.
        chosen = usable & (other.statistic > test.statistic) if link_bends else usable
        test = jax.tree.map(lambda new, old: jnp.where(chosen, new, old), other, test)
    return Evidence(test.statistic, test.df, test.noise, fits.level, fits.least_noise, test.over_people, noise_score)


def _score_test(null: LeastSquares, waves: Waves) -> _Test:
    """Rao's test, with the scale taken from the data: the F test in the regression of the working residuals."""
    df = null.regression.df
    return _Test(
        null.explained / waves.count / (null.residual / df), df, null.residual / df / null.regression.mean_weight
    )


def _drop_test(drop: Drop, score: _Test, waves: Waves) -> _Test:
    """F = (explained / q) / (left / df), with two corrections that vanish for an identity link.

    Skewed noise inflates the drop by a share of order 1 / df, as in Bartlett's correction. And a steep curve fits a
    value at the boundary, so that value tells nothing of the noise (Lun and Smyth 2017).
    """
    df, noise = score.df, drop.left / score.df
    skew, informative = 1 + tuned.SKEW_COST * score.noise * drop.bend / unbiasing_df(df), 1 - drop.at_boundary / df
    return _Test(jnp.maximum(drop.explained, 0.0) / waves.count / noise * informative / skew, df, noise)


def hotelling(squared_distance: A, q: int, df: A, known_shape: A | float = 0.0) -> tuple[A, A]:
    """Hotelling's T² for q coefficients whose covariance has ``df``, as an F and its denominator's df.

    Estimating the covariance's shape costs q - 1 of them. With a ``known_shape`` of 1 this is Welch's test.
    """
    left = df - (1 - known_shape) * (q - 1)
    return squared_distance * left / (df * q), left


def lacks_people(evidence: Evidence[A], moderate: bool) -> A:
    """Hotelling's test needs more than one effective person for each coefficient. A moderated one needs one in all."""
    return (evidence.over_people.size_df if moderate and evidence.over_people else evidence.df) < 0.5


def _over_people(null: LeastSquares, waves: Waves) -> _Test:
    """Hotelling's F from b' V⁻¹ b, for the waves b of a random-intercept regression and their sandwich V over people.

    The baselines win back power, and the sandwich keeps the test valid for any correlation within a person.
    """
    model, pooled, rows, eps = null.baselines, null.regression, waves.rows, jnp.finfo(null.sums.dtype).eps
    assert model is not None and pooled.grams is not None
    fit, units = Refit.of(null, model), small_sample.of_baselines(model, rows)
    estimate, rounding = fit.estimates[rows], eps * null.residual * model.inverse[rows, rows]
    covariance = sandwich(model.inverse[rows], fit.scores, units.leverage) + rounding
    statistic, df = hotelling(estimate @ apply(invert(covariance)[0], estimate), waves.count, units.df)

    gram = pooled.grams.summed
    seen = small_sample.share_seen(units)
    summed_up = OverPeople(
        estimate=estimate,
        covariance=covariance / jnp.where(units.size_df > 0, seen, jnp.inf),  # a size of 0 trains no prior
        components=components_of(model.inverse[rows], gram, model.totals, model.shrinkage, pooled.n)[0],
        mean_squares=mean_squares(null),
        size_df=units.size_df,
        share_seen=seen,
    )
    return _Test(statistic, df, fit.left / pooled.df / pooled.mean_weight, summed_up)
