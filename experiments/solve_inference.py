"""What ``summary`` and ``test`` of a ``Solution`` do in small studies, and SIMEX beside its closed form.

Each gene has its own noise and offsets. Genes come in studies, and random times are drawn anew for each study.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxcs
from experiments import common, studies
from experiments.studies import OFFSET, Design

GENES_A_STUDY = 500
LEVEL = (3.5, 6.5)
DESIGNS: dict[str, Callable[[np.random.Generator], Design]] = {
    "48 lone samples, even": lambda rng: studies.independent(48),
    "48 lone samples, random": lambda rng: Design(rng.uniform(0, 24, 48), np.arange(48)),
    "12 people, even": lambda rng: studies.visits(12, 4, 6.0),
    "12 people, random": lambda rng: Design(rng.uniform(0, 24, 48), np.repeat(np.arange(12), 4)),
}


def curve(theta: jax.Array, x: jax.Array) -> jax.Array:
    return theta[0] + theta[1] * jnp.sin(x * jnp.pi / 12) + theta[2] * jnp.cos(x * jnp.pi / 12)


def squared(theta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return (y - curve(theta, x)) ** 2 / 2


def normal(theta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return squared(theta, x, y) * jnp.exp(-2 * theta[3]) + theta[3]


def poisson(theta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(curve(theta, x)) - y * curve(theta, x)


def robust(theta: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sqrt(1 + (y - curve(theta, x)) ** 2)


def features(theta: jax.Array) -> dict[str, jax.Array]:
    amplitude, peak = jnp.hypot(theta[1], theta[2]), jnp.arctan2(theta[1], theta[2]) * 12 / jnp.pi
    return {"mesor": theta[0], "amplitude": amplitude, "peak_time": peak % 24}


# Each with its number of parameters, its options, and what it makes of normal noise.
OTHER_LOSSES: dict[str, tuple[Any, int, dict[str, str], Callable[[np.ndarray], np.ndarray]]] = {
    "normal likelihood": (normal, 4, {}, lambda z: z),
    "normal likelihood, integrated": (normal, 4, {"error_model": "integrated"}, lambda z: z),
    "Poisson": (poisson, 3, {}, lambda z: stats.poisson.ppf(stats.norm.cdf(z), 5)),
    "pseudo-Huber": (robust, 3, {}, lambda z: stats.t.ppf(stats.norm.cdf(z), 3)),
}


def solved(loss: Any, size: int, design: Design, y: np.ndarray, offset: Any, **options: Any) -> jaxcs.Solution:
    """Squared loss gets the whole series. The others get two terms, which are quicker."""
    options |= {"order": None if loss is squared else 2, "center": True, "period": 24, "subject": design.repeated}
    with jax.enable_x64(True), common.quietly():
        return jaxcs.solve(loss, np.zeros(size), design.time, y, offset=offset, **options)


def false_calls(
    name: str, offset: Any, repeats: int, rng: np.random.Generator, loss: str = "squared"
) -> dict[str, float]:
    """The percentage of flat genes with p < 0.05: by ``test``, and by Wald's χ² from ``covariance``."""
    function, size, options, made = OTHER_LOSSES.get(loss, (squared, 3, {}, lambda z: z))
    p_values, plain = [], []
    for _ in range(repeats):
        noise = studies.noise(design := DESIGNS[name](rng), GENES_A_STUDY, rng)
        solution = solved(function, size, design, made(noise / noise.std()), offset, **options)
        p_values.append(solution.test(lambda theta: theta[1:3])["p_value"].to_numpy())
        ok = np.isfinite(p_values[-1])
        waves, covariance = np.asarray(solution.theta)[ok, 1:3], np.asarray(solution.covariance)[ok, 1:3, 1:3]
        plain.append(stats.chi2.sf(np.vecdot(waves, np.linalg.solve(covariance, waves[..., None])[..., 0]), 2))
    tested = pd.Series(np.concatenate(p_values))
    return {
        "called": 100 * (tested.dropna() < 0.05).mean(),
        "called_at_1": 100 * (tested.dropna() < 0.01).mean(),
        "from_covariance": 100 * (np.concatenate(plain) < 0.05).mean(),
        "untested": 100 * tested.isna().mean(),
    }


def intervals(name: str, offset: Any, repeats: int, rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    """The coverage of ``summary`` for a cosinor with noise of 0.3, and how far its errors and widths are from fit's."""
    truth, rows = {"mesor": 0.0, "amplitude": 1.0, "peak_time": 9.0}, []
    # Genes that share their times share much of a corrected fit's error, so random times need many small studies.
    genes = GENES_A_STUDY // (10 if "random" in name else 1)
    for _ in range(repeats * GENES_A_STUDY // genes):
        design = DESIGNS[name](rng)
        drawn = (offset or jaxcs.offsets.Normal(0, 0)).sample((genes, design.people), rng)[:, design.subject]
        y = np.cos((design.time - drawn - 9) * np.pi / 12) + 0.3 * studies.noise(design, genes, rng)
        summary = solved(squared, 3, design, y, offset).summary(features)
        with common.quietly():
            table = jaxcs.fit(y, design.time, offset=offset, subject=design.repeated, error_model="classical").table
        for feature, true in truth.items():
            own, (se, low, high) = (
                summary.xs(feature, level=1),
                (table[f"{feature}_{c}"] for c in ("se", "low", "high")),
            )
            found = {
                "covered": 100.0 * ((own["low"] <= true) & (true <= own["high"])),
                "fit_covered": 100.0 * ((low <= true) & (true <= high)),
                "se_ratio": own["se"].to_numpy() / se.to_numpy(),
                "width_ratio": (own["high"] - own["low"]).to_numpy() / (high - low).to_numpy(),
            }
            rows.append(pd.DataFrame({key: np.asarray(value) for key, value in found.items()}).assign(feature=feature))
    for feature, own in pd.concat(rows).groupby("feature"):
        gaps = {f"worst_{key}_gap": (own[f"{key}_ratio"] - 1).abs().max() for key in ("se", "width")}
        yield {"feature": feature, **own[["covered", "fit_covered"]].mean(), **own.iloc[:, 2:4].median(), **gaps}


def simex_limit(sd: float) -> float:
    """With λ added, the naive fit keeps exp(-(1 + λ) ω² sd² / 2) of a cosinor. This is that quadratic at λ = -1."""
    added = np.linspace(0, 2, 5)
    return float(np.polyval(np.polyfit(added, np.exp(-(1 + added) * (sd * np.pi / 12) ** 2 / 2), 2), -1))


def simex(sd: float, trials: int, seed: int) -> dict[str, float]:
    """A cosine of amplitude 1 with a mean offset of -2 h, at 400 even times, as the closed form assumes."""

    def draw(theta: np.ndarray, time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(studies.cosinor(time) @ theta, 0.3)

    given = squared, np.array([0.0, 0, 1]), draw, studies.independent(400).time
    options = {"offset": jaxcs.offsets.Normal(-2, sd), "orders": [], "rivals": ["simex"], "trials": trials}
    with jax.enable_x64(True):
        row = jaxcs.simulate_orders(*given, seed=seed, **options).loc["theta[2]", "simex"]
    return {"sd": sd, "closed_form": simex_limit(sd), "mean": 1 + row["bias"], **row[["bias_se", "spread", "se"]]}


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--studies", type=common.positive, default=20, help="of 500 genes, for each design")
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args(arguments)
    rng, fewer = np.random.default_rng(options.seed), -(-options.studies // 4)
    cases = [(name, offset) for name in DESIGNS for offset in (None, OFFSET)]
    levels, covered = [], []
    for name, offset in common.progress(cases, "squared loss"):
        case, found = {"design": name, "offset": offset is not None}, false_calls(name, offset, options.studies, rng)
        levels.append({"loss": "squared", **case, **found, "target": common.verdict(found["called"], LEVEL)[2]})
        covered += [case | row for row in intervals(name, offset, fewer, rng)]
    for loss in common.progress(OTHER_LOSSES, "other losses"):
        for name in ("48 lone samples, random", "12 people, even"):
            levels.append({"loss": loss, "design": name, "offset": True, **false_calls(name, OFFSET, fewer, rng, loss)})
    common.save(pd.DataFrame(levels), options.out, "solve-false-calls.csv")
    common.save(pd.DataFrame(covered), options.out, "solve-intervals.csv")
    rows = [simex(sd, 20 * options.studies, options.seed) for sd in (1.76, 3.0)]
    common.save(pd.DataFrame(rows), options.out, "solve-simex.csv")


if __name__ == "__main__":
    common.run(main)
