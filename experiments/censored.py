"""A Tobit loss on a schedule: every 2 h × 20, an offset SD of 1.5 h, amplitude 2, noise 0.4 and a lower limit of 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import jaxcs
from experiments import common, studies

_OFFSET, _DESIGN, _AMPLITUDE = jaxcs.offsets.Normal(0, 1.5), studies.replicated(12, 20), 2.0


def tobit(y: Any, eta: Any) -> Any:
    return -jnp.where(y <= 1, norm.logcdf(1, eta, 0.4), norm.logpdf(y, eta, 0.4))


def _of_time(theta: Any, x: Any, y: Any) -> Any:
    return tobit(y, theta["mesor"] + theta["amplitude"] * jnp.cos((x - theta["peak"]) * jnp.pi / 12))


def _by_fit(values: np.ndarray, loss: jaxcs.Loss) -> pd.DataFrame:
    table = jaxcs.fit(values, _DESIGN.time, offset=_OFFSET, loss=loss).table
    return table[["amplitude", "amplitude_low", "amplitude_high"]]


def _by_solve(values: np.ndarray, peaks: np.ndarray) -> pd.DataFrame:
    start = {"amplitude": 1.5, "mesor": 0.5, "peak": jaxcs.ByGene(peaks + 0.5)}
    with jax.enable_x64(True):
        solution = jaxcs.solve(_of_time, start, _DESIGN.time, values, offset=_OFFSET, error_model="integrated")
    size, margin = np.asarray(solution.theta["amplitude"]), 1.96 * np.sqrt(np.asarray(solution.covariance)[:, 0, 0])
    return pd.DataFrame({"amplitude": size, "amplitude_low": size - margin, "amplitude_high": size + margin})


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--genes", type=common.positive, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rng, rows = np.random.default_rng(options.seed), []
    peaks = rng.uniform(0, 24, options.genes)
    curves = _AMPLITUDE * studies.rhythms(_DESIGN, options.genes, rng, peaks[:, None], _OFFSET)
    values = np.maximum(rng.normal(curves, 0.4), 1)
    with common.quietly():
        tables = {
            "fit, the mean averaged": _by_fit(values, jaxcs.Loss(tobit, link="identity")),
            "fit, integrated": _by_fit(values, jaxcs.Loss(tobit, likelihood=True)),
            "solve, integrated": _by_solve(values, peaks),
        }
    for name, table in tables.items():
        covered = (table["amplitude_low"] <= _AMPLITUDE) & (table["amplitude_high"] >= _AMPLITUDE)
        rows.append((name, table["amplitude"].mean(), 100 * covered.mean(), 100 * table["amplitude"].notna().mean()))
    common.save(pd.DataFrame(rows, columns=["route", "mean amplitude", "covered", "ok"]), options.out, "censored.csv")


if __name__ == "__main__":
    common.run(main)
