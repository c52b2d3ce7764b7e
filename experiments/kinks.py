"""Huber's loss and quantiles under t noise, and the intervals of a nuisance parameter."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments import common
from jaxcs import losses

OFFSET, SAMPLES, GENES = jaxcs.offsets.Normal(0, 1.76), 400, 16
FITS: dict[str, dict[str, Any]] = {
    "Huber": {"loss": "huber"},
    "median": {"loss": losses.quantile(0.5)},
    "0.9 quantile": {"loss": losses.quantile(0.9)},
    "0.9 quantile, max_gain=6": {"loss": losses.quantile(0.9), "max_gain": 6},
}


def _study(rng: np.random.Generator, people: int = SAMPLES) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The genes' true values, their peaks, and the recorded times. The amplitude is 1."""
    internal, peaks = rng.uniform(0, 24, SAMPLES), rng.uniform(0, 24, GENES)
    recorded = internal + OFFSET.sample(people, rng)[np.arange(SAMPLES) % people]
    return np.cos((internal - peaks[:, None]) * np.pi / 12), peaks, recorded


def robust(options: dict[str, Any], studies: int, rng: np.random.Generator) -> dict[str, float]:
    """The noise is 0.5 times Student's t on 3 degrees of freedom. Figures are in percent."""
    tables = []
    for _ in range(studies):
        truth, peaks, recorded = _study(rng)
        table = jaxcs.fit(truth + 0.5 * rng.standard_t(3, truth.shape), recorded, offset=OFFSET, **options).table
        tables.append(table.assign(missed=np.abs((table["peak_time"] - peaks + 12) % 24 - 12)))
    table = pd.concat(tables)
    return {
        "ok": 100 * (table["status"] == "ok").mean(),
        "amplitude": 100 * table["amplitude"].mean(),
        "naive": 100 * table["naive_amplitude"].mean(),
        "amplitude covered": 100 * ((table["amplitude_low"] <= 1) & (table["amplitude_high"] >= 1)).mean(),
        "peak covered": 100 * (table["missed"] <= table["peak_time_high"] - table["peak_time"]).mean(),
    }


def _normal(y: Any, eta: Any, nuisance: dict[str, Any]) -> Any:
    return (y - eta) ** 2 / 2 * jnp.exp(-2 * nuisance["log_sd"]) + nuisance["log_sd"]


NORMAL = jaxcs.Loss(_normal, nuisance={"log_sd": 0.0})


def nuisance_covered(studies: int, rng: np.random.Generator, people: int = SAMPLES) -> float:
    """The percent of intervals of ± 1.96 standard errors that hold the true log SD. A failed gene counts as a miss."""
    covered, subject = [], None if people == SAMPLES else np.arange(SAMPLES) % people
    for _ in range(studies):
        truth, _, recorded = _study(rng, people)
        result = jaxcs.fit(rng.normal(truth, 0.6), recorded, offset=OFFSET, loss=NORMAL, subject=subject)
        covered.append(np.abs(result.nuisance - np.log(0.6)) <= 1.96 * result.nuisance_standard_errors)
    return float(100 * np.mean(covered))


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--studies", type=common.positive, default=80)
    parser.add_argument("--seed", type=int, default=2)
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(options.seed)
    with common.quietly():
        rows = [{"loss": name, **robust(FITS[name], options.studies, rng)} for name in common.progress(FITS, "losses")]
        common.save(pd.DataFrame(rows), options.out, "kinks.csv")
        covered = [(people, nuisance_covered(options.studies, rng, people)) for people in (SAMPLES, 50)]
    common.save(pd.DataFrame(covered, columns=["people", "log SD covered"]), options.out, "nuisance.csv")


if __name__ == "__main__":
    common.run(main)
