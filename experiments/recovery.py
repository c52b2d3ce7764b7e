"""Whether each loss recovers a known rhythm from a large sample, with an offset of mean -2 h and SD 1.76 h."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments import common, studies
from experiments.studies import OFFSET


def log_cosh(y: Any, eta: Any) -> Any:
    return jnp.logaddexp(y - eta, eta - y)


# Each loss, with a way to draw values whose centre is eta on the scale of its link.
LOSSES: dict[str, tuple[Any, Any]] = {
    "squared": ("squared", lambda eta, rng: rng.normal(eta, 0.5)),
    "poisson": ("poisson", lambda eta, rng: rng.poisson(np.exp(eta + 2))),
    "negative_binomial": ("negative_binomial", lambda eta, rng: studies.counts(np.exp(eta + 3), 0.2, rng)),
    "gamma": ("gamma", lambda eta, rng: rng.gamma(5, np.exp(eta) / 5)),
    "logistic": ("logistic", lambda eta, rng: rng.logistic(eta) > 0),
    "pseudo_huber": ("pseudo_huber", lambda eta, rng: eta + 0.5 * rng.standard_t(3, eta.shape)),
    "log_cosh": (log_cosh, lambda eta, rng: rng.laplace(eta, 0.5)),
}


def curve(time: np.ndarray, harmonics: int) -> np.ndarray:
    angle = (time - 9) * np.pi / 12
    return 0.8 * np.cos(angle) + (harmonics - 1) * 0.3 * np.cos(2 * angle - 0.5)


def study(loss: str, harmonics: int, covariate: bool, samples: int, genes: int, rng: Any) -> tuple[Any, Any, dict]:
    """Values, recorded times, and the options of their fit."""
    internal, age = rng.uniform(0, 24, samples), rng.normal(size=samples)
    eta = np.tile(curve(internal, harmonics) + 0.3 * covariate * age, (genes, 1))
    function, draw = LOSSES[loss]
    options = {
        "loss": function,
        "harmonics": harmonics,
        "covariates": pd.DataFrame({"age": age}) if covariate else None,
    }
    return draw(eta, rng), internal + OFFSET.sample(samples, rng), options


def errors(table: pd.DataFrame, harmonics: int) -> dict[str, float]:
    """Averaged over the genes, which share a truth."""
    times = np.linspace(0, 24, 24001)
    truth = curve(times, harmonics)
    amplitude, peak = np.ptp(truth) / 2, times[truth.argmax()]
    mean = table.mean(numeric_only=True, skipna=False)
    return {
        "amplitude error, %": 100 * (mean["amplitude"] / amplitude - 1),
        "peak error, h": mean["peak_time"] - peak,
        "naive amplitude error, %": 100 * (mean["naive_amplitude"] / amplitude - 1),
        "naive peak error, h": mean["naive_peak_time"] - peak,
    }


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--samples", type=common.positive, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(given.seed), []
    cases = [(loss, *model) for loss in LOSSES for model in ((1, False), (2, False), (1, True))]
    for loss, harmonics, covariate in common.progress(cases, "recovery"):
        values, time, options = study(loss, harmonics, covariate, given.samples, 8, rng)
        table = jaxcs.fit(values, time, offset=OFFSET, **options).table
        rows.append({"loss": loss, "harmonics": harmonics, "covariate": covariate, **errors(table, harmonics)})
    common.save(pd.DataFrame(rows), given.out, "recovery.csv")


if __name__ == "__main__":
    common.run(main)
