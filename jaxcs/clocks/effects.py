"""How the clocks' mean, their log SD and the genes' common log amplitude depend on covariates. All in radians.

This is the likelihood of ``spread.py``, in which each number is linear in a clock's columns x:

    reading   r = Γ w + gain × D(x) × a × (cos, sin)(time - ξ) + e
    clock     ξ ~ N(μ(x), σ(x)²),   a ~ N(ā(x), ā(x)² v(x)²)

The rest is there so that nothing else can pass for a spread. A weaker rhythm leaves a noisier angle, so the noise and v
may depend on x too. If the genes that peak at one time of day fade more than others, they distort the circle of
readings, which D undoes. A weak normal prior on each coefficient keeps the estimate finite where the study says little.

Here w is a sample's covariates, and D is symmetric. The slopes of μ, log σ and log ā are the reported effects. The
prior has an SD of 1 for the log σ of one kind of person beside the typical kind, and the estimate is the posterior
mode. Its variance is the sandwich over people, or the model's if that is more and each person has one clock. Intervals
take Student's t, with the design's degrees of freedom.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcs.clocks.design import FEWEST_PEOPLE
from jaxcs.clocks.layout import kernel_settings
from jaxcs.clocks.rounds import Rounds
from jaxcs.clocks.spread import ANGLES, FAR, SHARE_FAR_OFF, STEP, Spread, over_amplitudes, spread_of
from jaxcs.core.compiling import jit_to_keep
from jaxcs.inference import small_sample
from jaxcs.inference.sandwich import variance_inflation
from jaxcs.support.arrays import Array, by_person
from jaxcs.support.clock import wrap

REPORTED = ("mean", "log_sd", "log_amplitude")


class _Clock(NamedTuple):
    """The numbers that depend on x. The first three are reported."""

    mean: Array
    log_sd: Array
    log_amplitude: Array
    log_amplitude_sd: Array
    log_noise: Array  # of the dial, beyond the least that it can be
    log_scatter: Array  # of the samples about their dial
    stretch: Array  # these two make D
    shear: Array
    noise_stretch: Array  # and these the shape of the noise
    noise_shear: Array


# For each of those: the prior's SD for the typical clock, and for how far another differs from that.
_PRIOR_SDS = np.array([(3, 3), (3, 1), (3, 3), (1, 0.5), (1.5, 1), (1, 0.5), *[(0.25, 0.25)] * 2, *[(1, 0.1)] * 2]).T
_LEAST_TYPICAL_SD, _TYPICAL_AMPLITUDE_SD = 0.05, 0.1
_LEAST_NOISE, _TYPICAL_EXCESS = 0.8, 0.3  # as multiples of the measured noise
_CLEAR_RHYTHM, _NOTABLE_SHARE = 9.2, 0.05  # χ² on 2 degrees of freedom, at 1%; of a slope's variance


class Effects(NamedTuple):
    """Slopes are by what is ``REPORTED`` and by column. The rest is by clock."""

    slopes: np.ndarray
    errors: np.ndarray
    df: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    mean_error: np.ndarray  # directions × clocks, each of one standard error
    log_sd_error: np.ndarray
    unclear: np.ndarray  # whether clocks like it show no clear rhythm, and so no time
    leverage: np.ndarray

    def sd_of_another(self, level: float) -> np.ndarray:
        """For a further person like each clock: the SD whose normal interval is Student's, on their kind's df."""
        fitted = 3 * self.leverage  # the mean, and one of each two numbers of D and Γ, can turn a kind's angles
        left = np.maximum(1 - fitted, 0.25)
        widening = special.stdtrit(np.maximum(left / fitted, 1), 0.5 + level / 2) / special.ndtri(0.5 + level / 2)
        return np.where(self.unclear, 2 * np.pi, self.sd * widening / np.sqrt(left))


class _Readings(NamedTuple):
    points: Array  # samples × 2
    turns: Array  # samples × 2 × 2: from a dial to the sample's cos and sin
    gain: Array
    clock: Array
    noise: Array  # by clock


def _joint(own: _Clock, points: jax.Array, readings: _Readings) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The log density of each clock's readings at each angle; and that angle's chance, as near and as far off."""

    def totals(values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, readings.clock, len(readings.noise))

    def symmetric(size: jax.Array, stretch: Array, shear: Array) -> jax.Array:
        return jnp.array([[size + stretch, shear], [shear, size - stretch]]).transpose(2, 0, 1)[readings.clock]

    slopes = readings.gain @ symmetric(jnp.ones_like(own.stretch), own.stretch, own.shear) @ readings.turns
    metric = symmetric(jnp.sqrt(1 + own.noise_stretch**2 + own.noise_shear**2), own.noise_stretch, own.noise_shear)
    weighed = (metric * points[:, None]).sum(axis=-1)
    precision, sums = totals(slopes.mT @ metric @ slopes), totals((slopes * weighed[..., None]).sum(axis=1))
    (a, b, _, d), (first, second) = precision.reshape(-1, 4).T, sums.T
    explained = (d * first**2 - 2 * b * first * second + a * second**2) / (a * d - b * b + 1e-12 * (a + d) ** 2)
    residual, repeats = totals((weighed * points).sum(axis=1)) - explained, totals(jnp.ones(len(points))) - 1
    # No reading is taken to be sharper than the grid.
    noise = readings.noise * (_LEAST_NOISE + jnp.exp(own.log_noise)) + STEP**2 * (a + d) * jnp.exp(
        2 * own.log_amplitude
    )
    fitted, narrowing = over_amplitudes(
        precision / noise[:, None, None],
        sums / noise[:, None],
        jnp.exp(own.log_amplitude)[:, None],
        jnp.exp(own.log_amplitude_sd)[:, None],
    )
    rest = explained / noise / 2 + jnp.log(noise) + residual * jnp.exp(-own.log_scatter) / 2 + repeats * own.log_scatter

    gap, variance = jnp.abs(wrap(ANGLES - own.mean[:, None], 2 * np.pi)), jnp.exp(2 * own.log_sd)[:, None] + STEP**2
    near = jnp.exp(-(gap**2) / (2 * variance)) + jnp.exp(-((2 * np.pi - gap) ** 2) / (2 * variance))
    near = (1 - SHARE_FAR_OFF) * near / near.sum(axis=1, keepdims=True)
    return fitted + jnp.log(narrowing) / 2 - rest[:, None], near, jnp.full_like(near, SHARE_FAR_OFF / len(ANGLES))


@jit_to_keep(static=0)
def _scores(own: jax.Array, points: jax.Array, readings: _Readings) -> tuple[jax.Array, ...]:
    """The log likelihood, its gradients in each clock's numbers and in each point, and each clock's posterior."""

    def total(own: jax.Array, points: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        logs, near, far = _joint(_Clock(*own.T), points, readings)
        top = jax.lax.stop_gradient(logs.max(axis=1, keepdims=True))
        sums = (jnp.exp(logs - top) * (near + far)).sum(axis=1, keepdims=True)
        return (top + jnp.log(sums)).sum(), (jnp.exp(logs - top) * near / sums, jnp.exp(logs - top) * far / sums)

    (value, posterior), gradients = jax.value_and_grad(total, (0, 1), has_aux=True)(own, points)
    return value, *gradients, *posterior


class _Posterior:
    """Of all coefficients, in units of their priors: those of the clocks' numbers, and then Γ."""

    def __init__(self, readings: _Readings, design: np.ndarray, covariates: np.ndarray, centre: np.ndarray) -> None:
        self.readings, self.design, self.centre = readings, design, centre
        self.covariates = covariates * np.linalg.norm(readings.gain, 2)
        self.sds = _PRIOR_SDS[np.minimum(np.arange(design.shape[1]), 1)]
        self.size = self.sds.size + 2 * covariates.shape[1]

    def numbers(self, theta: np.ndarray) -> np.ndarray:
        return self.centre + self.design @ (theta[: self.sds.size].reshape(self.sds.shape) * self.sds)

    def at(self, theta: np.ndarray) -> list[np.ndarray]:
        points = self.readings.points - self.covariates @ theta[self.sds.size :].reshape(-1, 2)
        return [np.asarray(part) for part in _scores(self.numbers(theta), points, self.readings)]

    def loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, of_clocks, of_points, *_ = self.at(theta)
        gradient = np.append(self.design.T @ of_clocks * self.sds, -self.covariates.T @ of_points)
        return (theta @ theta / 2 - value, theta - gradient) if np.isfinite(gradient).all() else (np.inf, theta)

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Clocks × coefficients."""
        _, of_clocks, of_points, *_ = self.at(theta)
        of_covariates = -by_person(self.covariates[..., None] * of_points[:, None], np.asarray(self.readings.clock))
        parts = self.design[..., None] * of_clocks[:, None] * self.sds, of_covariates
        return np.hstack([part.reshape(len(part), -1) for part in parts])

    def top(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode and the inverse Hessian there. BFGS starts from the scores' own products, and Newton ends."""
        from scipy import optimize

        scores = self.scores(start)
        root = np.linalg.inv(np.linalg.cholesky(scores.T @ scores + np.eye(self.size))).T

        def scaled(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.loss(start + root @ step)
            return value, gradient @ root

        theta = start + root @ optimize.minimize(scaled, 0 * start, jac=True, options={"gtol": 1e-4}).x
        gradient, steps = self.loss(theta)[1], 1e-6 * np.eye(self.size)
        hessian = np.array([self.loss(theta + step)[1] - gradient for step in steps]) / 1e-6
        sizes, directions = np.linalg.eigh(hessian + hessian.T)
        inverse = directions / np.maximum(sizes / 2, 0.25) @ directions.T
        polished = theta - inverse @ gradient
        return polished if self.loss(polished)[0] <= self.loss(theta)[0] else theta, inverse


def effects_of(
    rounds: Rounds, clock: np.ndarray, person: np.ndarray, columns: np.ndarray, level: float
) -> tuple[Effects, Spread]:
    """The effects, and the spread with each clock's offset under them. ``person`` and ``columns`` are by clock."""
    model, layout, shift, spread = rounds.last.model, rounds.last.layout, rounds.shift, rounds.spread
    seen, clock = np.unique(clock[rounds.kept], return_inverse=True)
    to_design = _whitening(columns)
    design = np.column_stack([np.ones(len(columns)), (columns - columns.mean(axis=0)) @ to_design])
    cos, sin = np.asarray(layout.waves)
    waves = (cos + 1j * sin) * np.exp(1j * shift[seen][clock])
    turns = np.array([[waves.real, waves.imag], [waves.imag, -waves.real]]).transpose(2, 0, 1)
    readings = _Readings(model.points, turns, model.gain, clock, model.least_noise(clock, design[seen]))
    centre = np.zeros(len(_Clock._fields))
    amplitude = np.exp(spread.sd**2 / 2)  # the gain was fitted on recorded time
    centre[1:5] = np.log([np.hypot(spread.sd, _LEAST_TYPICAL_SD), amplitude, _TYPICAL_AMPLITUDE_SD, _TYPICAL_EXCESS])
    posterior = _Posterior(readings, design[seen], np.asarray(layout.basis[2:]).T, centre)
    start, rows = np.zeros(posterior.size), np.arange(posterior.sds.size).reshape(posterior.sds.shape)[:, :3].T
    start[rows[0]] = np.linalg.lstsq(design, shift, rcond=None)[0] / posterior.sds[:, 0]
    with kernel_settings():
        theta, inverse = posterior.top(start)
        scores, (*_, near, far) = by_person(posterior.scores(theta), person[seen]), posterior.at(theta)

    # Each role's coefficients as a linear map of theta: on the design, and then on the user's columns.
    picks = np.eye(posterior.size)[rows] * posterior.sds[:, :3].T[..., None]
    on_columns, paired = to_design @ picks[:, 1:], len(scores) < len(seen)
    units = [_support(design[seen], person[seen], column) for column in to_design]
    leverage, df = np.array([one.leverage for one in units]), np.array([one.df for one in units])
    bread = on_columns @ inverse
    variances = ((bread @ scores.T) ** 2 * variance_inflation(leverage)).sum(axis=-1) + (bread**2).sum(axis=-1)
    if not paired:  # a sandwich over few people is often too small, most of all for a spread
        inflation = np.array([one.share @ variance_inflation(one.leverage) for one in units])
        variances = np.maximum(variances, (bread * on_columns).sum(axis=-1) * inflation)

    def error_of(pick: np.ndarray, design: np.ndarray) -> np.ndarray:
        bread = pick @ inverse
        influence = np.hstack([bread @ scores.T * np.sqrt(variance_inflation(leverage.max(axis=0))), bread])
        return np.linalg.cholesky(influence @ influence.T).T @ design.T

    # As with a gene's peak, an angle means nothing unless its amplitude is clearly above 0.
    of_amplitude = design @ picks[2]
    unclear = rounds.flat | (((of_amplitude @ inverse) * of_amplitude).sum(axis=1) > 1 / _CLEAR_RHYTHM)
    influence = (to_design @ np.linalg.pinv(design)[1:]) ** 2
    variances[:2, influence @ unclear > _NOTABLE_SHARE * influence.sum(axis=1)] = np.inf

    mean, log_sd, log_amplitude = (centre[role] + design @ (picks[role] @ theta) for role in range(3))
    # The spread of everyone assumes one typical amplitude, so each kind's own is divided out.
    if (clear := ~unclear[seen]).sum() >= FEWEST_PEOPLE:
        scales = np.exp(log_amplitude[seen] - np.exp(2 * log_sd[seen][clear]).mean() / 2)
        pooled = spread_of(model.dials(clock).in_units_of(scales).rows(clear), rounds.design_effect, level)
        spread = spread._replace(sd=pooled.sd, low=pooled.low, high=pooled.high, sd_of_square=pooled.sd_of_square)
    errors = error_of(picks[0, 1:], design[:, 1:]), error_of(picks[1], design)
    own_leverage = (design * np.linalg.pinv(design).T).sum(axis=1)
    effects = Effects(on_columns @ theta, np.sqrt(variances), df, mean, np.exp(log_sd), *errors, unclear, own_leverage)
    return _without_unclear(effects, _with_posteriors(spread, shift, effects, seen, near, far))


def _without_unclear(effects: Effects, spread: Spread) -> tuple[Effects, Spread]:
    """Clocks that show no time take the others' mean and spread. So a lost rhythm is neither shift nor blur."""
    unclear, others = effects.unclear, ~effects.unclear & ~spread.far_off
    if others.any():
        centre, sd = spread.offset[others].mean(), np.exp(np.log(effects.sd[others]).mean())
        error = effects.log_sd_error[:, others].mean(axis=1, keepdims=True)
    else:
        centre, sd = 0.0, max(spread.sd, _LEAST_TYPICAL_SD)
        error = np.eye(len(effects.log_sd_error), 1) * spread.sd_of_square / (2 * sd**2)
    effects = effects._replace(
        mean=np.where(unclear, centre, effects.mean),
        sd=np.where(unclear, sd, effects.sd),
        mean_error=effects.mean_error * ~unclear,
        log_sd_error=np.where(unclear, error, effects.log_sd_error),
    )
    variance, raw_variance = (np.where(unclear, np.pi**2, one) for one in (spread.variance, spread.raw_variance))
    offset, far_off = np.where(unclear, centre, spread.offset), spread.far_off & ~unclear
    return effects, spread._replace(offset=offset, variance=variance, raw_variance=raw_variance, far_off=far_off)


def _whitening(columns: np.ndarray) -> np.ndarray:
    """It gives the distinct rows a mean square length of 1, so the prior favours no coding and no rare level."""
    rows = np.unique(columns, axis=0)
    rows = (rows - rows.mean(axis=0)) / (sd := rows.std(axis=0))
    return np.linalg.inv(np.linalg.cholesky(rows.T @ rows / len(rows) * len(sd))).T / sd[:, None]


def _support(design: np.ndarray, person: np.ndarray, contrast: np.ndarray) -> small_sample.SmallSample[np.ndarray]:
    """People's leverage on this contrast of the slopes, and its degrees of freedom."""
    recast = design @ np.linalg.svd(np.append(0, contrast)[None])[2].T
    grams = by_person(recast[:, :, None] * recast[:, None], person).T
    return small_sample.of_people(grams, np.linalg.pinv(grams.sum(axis=-1)), slice(1))


def _with_posteriors(
    spread: Spread, shift: np.ndarray, effects: Effects, seen: np.ndarray, near: np.ndarray, far: np.ndarray
) -> Spread:
    """Each clock is drawn towards the mean of its like, and is far off only beside their spread."""
    mean, raw = effects.mean[seen], spread.raw + shift
    gaps = wrap(ANGLES - mean[:, None], 2 * np.pi)
    outside = np.abs(gaps) > FAR
    far_off, rest = (far * outside).sum(axis=1) > 0.5, near + far * ~outside + 1e-300
    moved, square = ((rest * gaps**power).sum(axis=1) / rest.sum(axis=1) for power in (1, 2))
    offset, variance, flags = spread.offset + shift, spread.variance.copy(), spread.far_off.copy()
    offset[seen] = np.where(far_off, raw[seen], mean + moved)
    variance[seen] = np.where(far_off, spread.raw_variance[seen], square - moved**2 + STEP**2) + spread.of_curves
    flags[seen] = far_off
    return spread._replace(offset=offset, variance=variance, far_off=flags, raw=raw)
