"""What each constant of jaxcs/support/tuned.py is for: one study, with the constant and with its rule taken away."""

from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments import common, curves, small_studies, studies
from experiments.studies import OFFSET

Rng = np.random.Generator


class Case(NamedTuple):
    constant: str
    removed: object  # the value that takes its rule away
    study: str
    measure: Callable[[int, Rng], float]


def _flat(loss: str, schedule: str, figure: str, **kind: float) -> Callable[[int, Rng], float]:
    return lambda genes, rng: small_studies.false_calls(small_studies.SCHEDULES[schedule], loss, genes, rng, **kind)[
        figure
    ]


def _same_groups(loss: str, schedule: str, figure: str, **kind: float) -> Callable[[int, Rng], float]:
    design = small_studies.SCHEDULES[schedule]
    return lambda genes, rng: small_studies.false_differences(design, loss, genes, rng, **kind)[figure]


def _lone_sample(genes: int, rng: Rng) -> float:
    """Its leverage is 1, give or take rounding, so the times are drawn anew for each study."""
    shares = []
    for _ in range(40):
        time = np.repeat([0, 8, 16] + rng.uniform(0, 4, 3), [10, 10, 1])
        table = jaxcs.fit(rng.normal(size=(max(genes // 40, 1), len(time))), time, offset=None).table
        shares.append((table["status"] == "ok").mean())
    return float(100 * np.mean(shares))


def _random_times(genes: int, rng: Rng) -> float:
    covered = []
    for _ in range(genes // 40):
        internal = rng.uniform(0, 24, 100)
        values, time = rng.normal(np.cos(internal * np.pi / 12), 0.3, (40, 100)), internal + OFFSET.sample(100, rng)
        table = jaxcs.fit(values, time, offset=OFFSET, error_model="classical").table
        covered.append((table["amplitude_low"] <= 1) & (table["amplitude_high"] >= 1))
    return float(100 * np.mean(covered))


def _baselines_by_time(genes: int, rng: Rng) -> float:
    """Each of 24 people is seen three times within 3 h, and their baseline goes with when that is."""
    subject = np.repeat(np.arange(24), 3)
    values = rng.normal(3 * np.cos((subject + 1.5) * np.pi / 12), 0.3, (genes, len(subject)))
    table = jaxcs.fit(values, subject + np.tile([0, 1.5, 3], 24), offset=None, subject=subject).table
    return float(100 * (table["p_value"] < 0.05).mean())


def _noisy_outliers(genes: int, rng: Rng) -> float:
    time, outlying = studies.replicated(6, 1).time, np.arange(genes) % 100 == 0
    values = rng.normal(size=(genes, len(time))) * np.where(outlying, 10, 1)[:, None]
    return float(100 * (jaxcs.fit(values, time, offset=None, moderate=True).table["p_value"][outlying] < 0.001).mean())


def _small_beside_large(genes: int, rng: Rng) -> float:
    time, group = np.append(studies.replicated(6, 8).time, studies.replicated(6, 1).time), np.arange(54) // 48
    return float(
        100 * (jaxcs.compare(rng.normal(size=(genes, 54)), time, group, offset=None).table["p_value"] < 0.001).mean()
    )


def _bridged_batches(genes: int, rng: Rng) -> float:
    """Each group is a batch of its own, but for one sample."""
    time, group = np.tile(studies.replicated(6, 8).time, 2), np.arange(96) // 48
    covariates = pd.DataFrame({"batch": np.where(np.arange(96) % 48 == 0, 1 - group, group)})
    table = jaxcs.compare(rng.normal(size=(genes, 96)), time, group, offset=None, covariates=covariates).table
    return float(100 * (table["mesor_difference_p_value"] < 0.05).mean())


def _rare_covariate(genes: int, rng: Rng) -> float:
    def loss(theta: jax.Array, x: jax.Array, y: jax.Array, treated: jax.Array) -> jax.Array:
        return (y - theta @ jnp.array([1, jnp.sin(x * np.pi / 12), jnp.cos(x * np.pi / 12), treated])) ** 2

    values, treated = rng.normal(size=(genes, 48)), 1.0 * (np.arange(48) % 16 == 0)
    solution = jaxcs.solve(loss, np.zeros(4), np.arange(48) / 2, values, offset=None, args=(treated,))
    table = solution.summary(lambda theta: theta[3])
    return float(100 * ((table["low"] <= 0) & (table["high"] >= 0)).mean())


def _sigmoid(steepness: float) -> Callable[[int, Rng], float]:
    return lambda genes, rng: curves.recovery(curves.sigmoid_world(steepness), max(genes // 1000, 1), rng)["ok"]


CASES = [
    Case("MAX_LEVERAGE", 1.0, "one sample alone at one of three times: % ok", _lone_sample),
    Case("UNEVENNESS_FACTOR", 0.0, "100 random times: % of amplitudes covered", _random_times),
    Case(
        "CLEAR_CONFLICT", 1e9, "flat genes whose baselines go with the time of day: % called at 5%", _baselines_by_time
    ),
    Case(
        "SKEW_COST",
        0.0,
        "flat counts with a dispersion of 2 under Poisson loss, 6 × 1: % called at 5%",
        _flat("poisson", "6 × 1", "called at 5%", mean=500, dispersion=2),
    ),
    Case(
        "DF_WITHOUT_FLOOR",
        0,
        "flat counts with a mean of 2, 6 × 1: % called at 0.1%",
        _flat("poisson", "6 × 1", "called at 0.1%", mean=2, dispersion=0),
    ),
    Case("SHARE_OF_OUTLIERS", 1e-300, "flat genes with ten times the others' SD: % called at 0.1%", _noisy_outliers),
    Case(
        "DF_OF_A_SOUND_SANDWICH",
        (-2, -1),
        "equal groups, 6 × 1: % called at 5%",
        _same_groups("squared", "6 × 1", "squared loss called different"),
    ),
    Case("DF_OF_A_SMALL_GROUP", 0, "equal groups of 6 and 48 samples: % called at 0.1%", _small_beside_large),
    Case(
        "SKEW_ALLOWANCE",
        0.0,
        "equal groups of gamma values, 6 × 2: % called at 5%",
        _same_groups("gamma", "6 × 2", "called different", dispersion=2),
    ),
    Case("FAR_MESOR_VIF", (1e9, 2e9), "two samples bridge two batches: % of mesors called at 5%", _bridged_batches),
    Case("THINNER_SUPPORT", np.inf, "solve, a covariate that 3 of 48 samples have: % covered", _rare_covariate),
    Case("KNEE", 1e3, "a sigmoid of steepness 4: % ok", _sigmoid(4)),
    Case("MOST_BEYOND_THE_CAP", 1e9, "a sigmoid of steepness 30: % ok", _sigmoid(30)),
]


def figures(case: Case, genes: int, seed: int) -> tuple[float, float]:
    """With the constant, and without its rule, on the same values."""
    with_it = case.measure(genes, np.random.default_rng(seed))
    jax.clear_caches()  # kernels hold the constants
    try:
        with mock.patch(f"jaxcs.support.tuned.{case.constant}", case.removed):
            return with_it, case.measure(genes, np.random.default_rng(seed))
    finally:
        jax.clear_caches()


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=20_000, help="for each row")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    with common.quietly():
        rows = [
            (case.constant, case.study, *figures(case, options.genes, options.seed))
            for case in common.progress(CASES, "constants")
        ]
    common.save(pd.DataFrame(rows, columns=["constant", "study", "with", "without"]), options.out, "constants.csv")


if __name__ == "__main__":
    common.run(main)
