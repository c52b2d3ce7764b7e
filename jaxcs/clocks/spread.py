"""The spread of the offsets, and each person's own, from the likelihood of the dials on a grid. All in radians.

Offsets are normal, but for a few that are far off. Amplitudes differ between people. And the noise may be some
multiple of what was measured, since noise that all genes share leaves no trace in the measure. So for a
spread s, a multiple c of the noise, and an SD v of the amplitudes, the likelihood is

    Π_people ∫∫ N(ẑ; a (cos ξ, sin ξ), c (B'B)⁻¹) N(a; r, r² v²) p(ξ | s) da dξ

The integral over a has a closed form, and that over ξ is a sum over 360 angles. The typical amplitude r comes from EM.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcs.clocks.design import DesignEffect
from jaxcs.clocks.dials import Dials
from jaxcs.clocks.layout import kernel_settings
from jaxcs.core.compiling import jit_to_keep
from jaxcs.support.arrays import A

FAR = 5 / 24 * 2 * np.pi  # a nearer offset is never suspect
_FARTHEST = 9 / 24 * 2 * np.pi  # and a farther one always is
SHARE_FAR_OFF = 0.01
ANGLES = (np.arange(360) - 179.5) * 2 * np.pi / 360
STEP = ANGLES[1] - ANGLES[0]
SPREADS = np.pi / 2 * np.linspace(0, 1, 97) ** 1.5
_AMPLITUDE_SDS = np.array([0.03, 0.12, 0.19, 0.25, 0.32, 0.42])
_NOISE_IF_MEASURED, _NOISE_IF_NOT = np.geomspace(1, 3, 4), 1.5 ** np.arange(-1.0, 9)
_USUAL_WEAK_OR_FLAT = np.array([0.94, 0.03, 0.03])
_PEOPLE_AT_ONCE = 64

Chunk = tuple[jax.Array, ...]  # the first three fields of Dials, for some people; zeros are padding


class Spread(NamedTuple):
    sd: float
    low: float
    high: float
    sd_of_square: float  # the standard error of sd²
    offset: np.ndarray  # by person, drawn towards 0
    variance: np.ndarray  # of that
    raw: np.ndarray  # from the person's own readings alone
    raw_variance: np.ndarray
    far_off: np.ndarray
    expected: np.ndarray  # exp(-i offset)
    of_curves: float  # the variance that the curves' own error adds to every offset
    noises: tuple[tuple[float, ...], ...]  # likely sets of the typical amplitude, c and v, each with its chance


def spread_of(dials: Dials, effect: DesignEffect, level: float) -> Spread:
    """The spread at the top of the likelihood, summed over c and v; its profile interval; and people's posteriors.

    Readings are scaled to the recorded times, which takes the ``leverage`` of the offsets' variance with it.
    """
    people, leverage = len(dials.sums), effect.leverage
    noises = _NOISE_IF_MEASURED if dials.noise_is_measured else _NOISE_IF_NOT
    padded = [np.pad(field, [(0, -people % _PEOPLE_AT_ONCE)] + [(0, 0)] * (field.ndim - 1)) for field in dials[:3]]
    chunks = list(zip(*(field.reshape(-1, _PEOPLE_AT_ONCE, *field.shape[1:]) for field in padded), strict=True))
    priors = _priors(SPREADS * np.sqrt(1 - leverage))
    with kernel_settings():
        radii = _radii(chunks, noises)
        likelihood = np.sum([_likelihoods(chunk, radii, noises, priors) for chunk in chunks], axis=0)
        # Where the data cannot tell, amplitudes that differ by up to a quarter are likelier than hidden noise.
        belief = -np.abs(np.log(noises))[:, None, None] - (_AMPLITUDE_SDS[:, None] / 0.25) ** 4 / 2
        posterior = special.softmax(likelihood + belief)
        by_spread = posterior.sum(axis=(0, 1))
        noise, amplitude_sd = (
            np.exp(posterior.sum(axis=(1, 2)) @ np.log(noises)),
            posterior.sum(axis=(0, 2)) @ _AMPLITUDE_SDS,
        )
        weights = by_spread * np.gradient(SPREADS)
        prior = weights @ priors / weights.sum()
        moments = [_moments(chunk, np.interp(noise, noises, radii), noise, amplitude_sd, prior) for chunk in chunks]
    offset, variance, raw, raw_variance, far_off, cos, sin = map(np.asarray, np.hstack(moments)[:, :people])
    profile, sd = likelihood.max(axis=(0, 1)), _top(np.log(np.maximum(by_spread, 1e-300)))
    sd *= np.sqrt(1 - 1 / people)  # only their spread about their own mean shrinks these people's rhythms
    # The likelihood takes the curves as known, and they are not with few visits, narrow times or weak readings.
    profile = profile / (1 + effect.inflation + np.median(raw_variance))
    low, high = _interval(profile, sd, level, people)
    usual_low, usual_high = _interval(profile, sd, 0.95, people)
    variance = variance + (of_curves := float(leverage * (weights @ SPREADS**2 / weights.sum())))
    # Narrow times leave the centre of the dial in doubt, and a small amplitude can then look like the far side.
    far_off = (1 - far_off < 0.5 * np.exp(-10 * effect.curve_variance)) | _outside(
        raw, np.sqrt(raw_variance + effect.curve_variance), sd
    )
    offset, variance = np.where(far_off, raw, offset), np.where(far_off, raw_variance + leverage * sd**2, variance)
    chances = posterior.sum(axis=2)
    likely = tuple(
        (radii[c], noises[c], _AMPLITUDE_SDS[v], chances[c, v])
        for c, v in zip(*np.nonzero(chances > 1e-3), strict=True)
    )
    own = offset, variance, raw, raw_variance, far_off, cos - 1j * sin
    return Spread(sd, low, high, (usual_high**2 - usual_low**2) / 4, *own, of_curves, likely)


def chances_of(dials: Dials, spread: Spread) -> np.ndarray:
    """Dials × angles: the chance of each angle if all are alike beforehand, averaged over what the noise may be.

    A sample may also have a weak rhythm, or none. Taken for a usual one, its noise would pass for a clear time.
    """
    chances = np.zeros((len(dials.sums), len(ANGLES)))
    for radius, noise, amplitude_sd, chance in spread.noises:
        kinds = (radius, amplitude_sd), (radius / 3, 1.0), (0.0, 0.0)
        fitted, narrowing = np.array(
            [over_amplitudes(dials.precision / noise, dials.sums / noise, *kind) for kind in kinds]
        ).swapaxes(0, 1)
        own = np.exp(fitted - fitted.max(axis=(0, 2), keepdims=True)) * np.sqrt(narrowing)
        own = np.tensordot(_USUAL_WEAK_OR_FLAT, own, 1)
        chances += chance * own / own.sum(axis=1, keepdims=True)
    return chances / chances.sum(axis=1, keepdims=True)


def _outside(raw: np.ndarray, error: np.ndarray, sd: float) -> np.ndarray:
    """A wider spread may be nearly as likely. But people whom this one leaves out must be named."""
    return (np.abs(raw) - 1.5 * error > max(FAR, 3 * sd)) & (np.abs(raw) > 5 * np.median(error))


def _radii(chunks: list[Chunk], noises: np.ndarray) -> np.ndarray:
    """The typical amplitude under each noise, by EM. The average dial has a length of 1, so it implies a spread too."""
    radii = np.full(len(noises), 1.1)
    for _ in range(3):
        priors = _priors(np.sqrt(2 * np.log(np.maximum(radii, 1.05))))
        numerators, weights = np.sum([_radius_terms(chunk, radii, noises, priors) for chunk in chunks], axis=0)
        radii = np.clip(numerators / weights, 0.9, 2.0)
    return radii


def _priors(spreads: np.ndarray) -> np.ndarray:
    """p(ξ | s), as spreads × angles. One step of the grid blurs each, so that 0 is no special case."""
    variance = spreads[:, None] ** 2 + STEP**2
    near = np.exp(-(ANGLES**2) / (2 * variance)) * (np.abs(ANGLES) < _FARTHEST)
    return (1 - SHARE_FAR_OFF) * near / np.sum(near, axis=1, keepdims=True) + _far_prior()


def _far_prior() -> np.ndarray:
    far = np.abs(ANGLES) > FAR
    return SHARE_FAR_OFF * far / far.sum()


def _top(logs: np.ndarray) -> float:
    """The spread at the top of a parabola through the highest three of these log likelihoods."""
    best = int(logs.argmax())
    if not 0 < best < len(logs) - 1:
        return float(SPREADS[best])
    bend, slope, _ = np.polyfit(SPREADS[best - 1 : best + 2], logs[best - 1 : best + 2], 2)
    return float(-slope / (2 * bend))


def _interval(profile: np.ndarray, sd: float, level: float, people: int) -> tuple[float, float]:
    """The spreads that a likelihood ratio test accepts, with Student's t in place of the normal."""
    fine = np.interp(np.linspace(0, len(SPREADS) - 1, 2000), np.arange(len(SPREADS)), SPREADS)
    roots = np.interp(fine, SPREADS, np.sqrt(2 * (profile.max() - profile)))
    inside = fine[roots <= max(special.stdtrit(people - 1, 0.5 + level / 2), roots.min())]
    return min(float(inside[0]), sd), max(float(inside[-1]), sd)


def _along(precision: A, sums: A) -> tuple[A, A]:
    """u' B'B u and u' B'r for u = (cos ξ, sin ξ), as people × angles: the regression on the amplitude alone."""
    pointers = np.array([np.cos(ANGLES), np.sin(ANGLES)])
    return precision.reshape(-1, 4) @ (pointers[:, None] * pointers).reshape(4, -1), sums @ pointers


def over_amplitudes(precision: A, sums: A, radius: A | float, amplitude_sd: A | float) -> tuple[A, A]:
    """The integral over a is exp(fitted) × √narrowing. These are the two, as people × angles."""
    precision, sums = _along(precision, sums)
    narrowing, gap = 1 / (1 + (radius * amplitude_sd) ** 2 * precision), sums - radius * precision
    return (radius * (sums + gap) + (radius * amplitude_sd * gap) ** 2 * narrowing) / 2, narrowing


def _likelihood(
    chunk: Chunk, radius: jax.Array, noise: jax.Array, amplitude_sd: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The integral over a, as people × angles; then the log of a factor that each person's row lacks."""
    fitted, narrowing = over_amplitudes(chunk[0] / noise, chunk[1] / noise, radius, amplitude_sd)
    top, explained = fitted.max(axis=1), chunk[2]
    factor = jnp.where(explained > 0, top - explained / (2 * noise) - jnp.log(noise), 0.0)
    return jnp.exp(fitted - top[:, None]) * jnp.sqrt(narrowing), factor


@jit_to_keep(static=0)
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0), out_axes=1)
def _radius_terms(chunk: Chunk, radius: jax.Array, noise: jax.Array, prior: jax.Array) -> jax.Array:
    precision, sums = _along(*chunk[:2])
    joint = _likelihood(chunk, radius, noise, jnp.asarray(0.25))[0] * prior
    weights = joint / (joint.sum(axis=1, keepdims=True) * (1 + (0.25 * radius) ** 2 * precision / noise))
    return jnp.array([(weights * sums).sum(), (weights * precision).sum()])


@jit_to_keep(static=0)
def _likelihoods(chunk: Chunk, radii: jax.Array, noises: jax.Array, priors: jax.Array) -> jax.Array:
    """The log likelihood of these people, as c × v × s."""
    half = len(ANGLES) // 2

    def by_spread(radius: jax.Array, noise: jax.Array, amplitude_sd: jax.Array) -> jax.Array:
        own, factor = _likelihood(chunk, radius, noise, amplitude_sd)
        either_way = own[:, half:] + own[:, half - 1 :: -1]  # the priors are symmetric
        return jnp.log(either_way @ priors[:, half:].T + 1e-300).sum(axis=0) + factor.sum()

    return jax.lax.map(
        lambda pair: jax.vmap(by_spread, (None, None, 0))(pair[0], pair[1], jnp.asarray(_AMPLITUDE_SDS)),
        (radii, noises),
    )


@jit_to_keep(static=0)
def _moments(chunk: Chunk, radius: jax.Array, noise: jax.Array, amplitude_sd: jax.Array, prior: jax.Array) -> jax.Array:
    """Each person's posterior mean and variance if they are not far off, the same with no prior, that chance, and
    the mean cos and sin.
    """
    own = _likelihood(chunk, radius, noise, amplitude_sd)[0]
    own /= own.sum(axis=1, keepdims=True)
    near = own * jnp.maximum(prior - _far_prior(), 0.0) + 1e-300
    far_off, near = own @ _far_prior() / (own @ prior + 1e-300), near / near.sum(axis=1, keepdims=True)
    mean, pointer = near @ ANGLES, own @ np.exp(1j * ANGLES)
    variance, raw_variance = near @ ANGLES**2 - mean**2, -2 * jnp.log(jnp.clip(jnp.abs(pointer), 1e-3, 1.0))
    wave = own * prior @ np.exp(1j * ANGLES) / (own @ prior + 1e-300)
    return jnp.array(
        [mean, variance + STEP**2, jnp.angle(pointer), raw_variance + STEP**2, far_off, wave.real, wave.imag]
    )
