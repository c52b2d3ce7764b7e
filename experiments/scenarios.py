"""The paper's eight scenarios, and the corrected score of one trial. Time is in radians.

The paper's numbers follow from this reading of its text:

- The loss is half of the squared error, with no division by the noise variance.
- In wN(π, 2.5), 2.5 is an SD. The other second arguments are variances.
- τ* comes from the noise-free true curve, at the true times.
- Errors in time are wrapped to [-π, π), and κ then comes from that trial's own draws.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

from experiments import common
from jaxcs import offsets

SIZES = (100, 400, 1600)
TURN = 2 * np.pi
_BATCH = 50


class Scenario(NamedTuple):
    """A tuple is a truncated normal, drawn for each sample: mean, variance, low, high."""

    mesor: Any
    amplitude: Any
    acrophase: float
    skew_normal: tuple[float, float, float] | None  # mean, variance, skewness; None for a Laplace error
    even_times: bool
    noise_variance: float


# Scenarios 5 to 8 repeat these with Berkson error.
SCENARIOS = (
    Scenario(6, 1, 0, None, True, 0.25),
    Scenario((6, 1, 4, 8), 0.5, np.pi / 4, (0.5, 0.5, -0.7), True, 1),
    Scenario(6, (0.5, 0.2, 0.2, 0.8), np.pi / 2, None, False, 0.25),
    Scenario((6, 1, 4, 8), (1, 0.2, 0.7, 1.3), 5 * np.pi / 4, (-0.5, 0.5, 0.7), False, 1),
)


class Trials(NamedTuple):
    """Each field is trials × samples."""

    recorded: np.ndarray
    internal: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    curve: np.ndarray  # the true one, without noise


def truth(number: int) -> tuple[float, float, float]:
    scenario = SCENARIOS[(number - 1) % 4]
    return np.ravel(scenario.mesor)[0], np.ravel(scenario.amplitude)[0], scenario.acrophase


def _by_sample(parameter: Any, shape: tuple[int, int], rng: np.random.Generator) -> Any:
    if not isinstance(parameter, tuple):
        return parameter
    mean, variance, *bounds = parameter
    normal = stats.norm(mean, np.sqrt(variance))
    return normal.ppf(rng.uniform(*normal.cdf(bounds), shape))


def draw(number: int, n: int, trials: int, rng: np.random.Generator) -> Trials:
    scenario, shape = SCENARIOS[(number - 1) % 4], (trials, n)
    if scenario.skew_normal:
        mean, variance, skewness = scenario.skew_normal
        distribution = offsets.SkewNormal(mean, np.sqrt(variance), skewness)
    else:
        distribution = offsets.Laplace(0, np.sqrt(0.3))
    error = common.angle(distribution.sample(shape, rng))
    # The paper calls 2.5 a variance, but its figures come from an SD of 2.5.
    design = np.tile(TURN * np.arange(n) / n, (trials, 1)) if scenario.even_times else rng.normal(np.pi, 2.5, shape)
    recorded, internal = (design + error, design) if number <= 4 else (design, design + error)
    wave, (mesor, amplitude, _) = np.cos(internal + scenario.acrophase), truth(number)
    y = _by_sample(scenario.mesor, shape, rng) + _by_sample(scenario.amplitude, shape, rng) * wave
    y += rng.normal(0, np.sqrt(scenario.noise_variance), shape)
    return Trials(recorded, internal, recorded - internal, y, mesor + amplitude * wave)


def pooled(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Five times, each with a sum of y and a count, that have the same corrected score as all the samples.

    Squared loss holds no frequency above 2, so its values at five even times fix it everywhere.
    """
    times, wave = TURN * np.arange(5) / 5, jnp.exp(1j * x)
    turned = wave[:, None] * np.exp(-1j * times)
    share = (1 + 2 * (turned + turned**2).real) / 5
    return jnp.asarray(times), y @ share, share.sum(axis=0)


def loss(theta: jax.Array, x: jax.Array, y_sum: jax.Array, count: jax.Array) -> jax.Array:
    """Half the squared error of ``count`` samples at x, less a constant."""
    eta = theta[0] + theta[1] * jnp.sin(x) + theta[2] * jnp.cos(x)
    return count * eta**2 / 2 - y_sum * eta


def score_and_slope(score: Callable[..., Any], samples: Any) -> tuple[jax.Array, jax.Array]:
    """The summed score at θ = 0 and its derivative. It is linear in θ, so these fix its root."""

    def total(theta: jax.Array) -> jax.Array:
        return jax.vmap(score, (None, 0, 0, 0))(theta, *samples).sum(axis=0)

    return total(jnp.zeros(3)), jax.jacfwd(total)(jnp.zeros(3))


def errors(number: int, theta: np.ndarray) -> dict[str, np.ndarray]:
    mesor, amplitude, acrophase = truth(number)
    return {
        "mesor": theta[..., 0] - mesor,
        "relative_amplitude": np.hypot(theta[..., 1], theta[..., 2]) / amplitude - 1,
        "acrophase": common.angle(np.arctan2(-theta[..., 1], theta[..., 2]) - acrophase),
    }


def over_cells(
    trial: Callable[[Trials], Any], summarise: Callable[[int, Any], pd.DataFrame], trials: int, seed: int
) -> pd.DataFrame:
    """vmap ``trial`` over the trials of every sample size and scenario, and stack their summaries."""
    batched = jax.jit(jax.vmap(trial))

    def cell(key: tuple[int, int]) -> pd.DataFrame:
        n, number = key
        rng = np.random.default_rng([seed, n, number])
        with jax.enable_x64(True):
            parts = [jax.device_get(batched(draw(number, n, _BATCH, rng))) for _ in range(0, trials, _BATCH)]
        return summarise(number, jax.tree.map(lambda *batches: np.concatenate(batches)[:trials], *parts))

    keys = [(n, number) for n in SIZES for number in range(1, 9)]
    with ThreadPoolExecutor(2) as pool:
        waiting = [pool.submit(cell, key) for key in keys]
        tables = [future.result() for future in common.progress(waiting, "sizes × scenarios")]
    return pd.concat(tables, keys=keys, names=["n", "scenario", None]).reset_index([0, 1]).reset_index(drop=True)
