"""Table 1 of the paper, and the same for the centred series, the whole series and the Berkson fit.

A median agrees with the paper's if it lies within four Monte Carlo standard errors of their difference, since both are
simulations. By the paper's own standard error alone, 182 of the 192 agree, in the place of 185.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments import common, scenarios
from experiments.scenarios import TURN, Trials, loss, pooled, score_and_slope

PAPERS_FRAMEWORKS = ("corrected", "naive")
ADDED_FRAMEWORKS = ("centred", "whole", "berkson")
_PAPERS_TRIALS = 2000
_CELL = ["n", "scenario", "quantity"]


def _estimate(score: Any, samples: Any) -> Any:
    """θ, then equation (6) over n."""
    at_zero, slope = score_and_slope(score, samples)
    _, y_sum, count = samples
    at_null = at_zero + slope[:, 0] * y_sum.sum() / count.sum()
    theta, step = jnp.linalg.solve(slope, jnp.stack([-at_zero, at_null], axis=1)).T
    return jnp.append(theta, at_null @ step / count.sum())


def trial(data: Trials) -> dict[str, Any]:
    offset, samples = jaxcs.offsets.Empirical(data.offset), pooled(data.recorded, data.y)
    scores = {
        "corrected": jaxcs.corrected_score(loss, offset, 2),
        "naive": jaxcs.corrected_score(loss, None),
        "centred": jaxcs.corrected_score(loss, offset, 2, center=True),
        "whole": jaxcs.corrected_score(loss, offset, None, period=TURN),
    }
    fits = {name: _estimate(score, samples) for name, score in scores.items()}
    # Averaging a cosinor over the offset only turns and shrinks it, so the Berkson fit undoes that.
    mesor, sine, cosine, statistic = fits["naive"]
    wave = (cosine + 1j * sine) / jnp.exp(1j * data.offset).mean()
    fits["berkson"] = jnp.stack([mesor, wave.imag, wave.real, statistic])
    return fits | {"true": _estimate(scores["naive"], pooled(data.internal, data.curve))}


def _summarise(number: int, fits: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = []
    for framework in (*PAPERS_FRAMEWORKS, *ADDED_FRAMEWORKS):
        errors = scenarios.errors(number, fits[framework])
        errors["score_over_n"] = fits[framework][:, 3] - fits["true"][:, 3]
        for quantity, error in errors.items():
            rows.append((framework, quantity, np.median(error), error.std(), np.median(abs(error)), abs(error).std()))
    return pd.DataFrame(rows, columns=["framework", "quantity", "error", "error_sd", "abs_error", "abs_error_sd"])


def simulate(trials: int, seed: int) -> pd.DataFrame:
    return scenarios.over_cells(trial, _summarise, trials, seed)


def against_the_paper(table: pd.DataFrame, trials: int) -> pd.DataFrame:
    """The gap between two medians, in standard errors. Both come from a simulation, so both count."""
    paper = pd.read_csv(common.PAPER / "table1-simulation.csv")
    both = paper.merge(table, on=[*_CELL, "framework"], suffixes=("_paper", ""))
    se = np.sqrt(np.pi / 2) * both["error_sd_paper"] * np.sqrt(1 / _PAPERS_TRIALS + 1 / trials)
    both["gap_in_se"] = (both["error"] - both["error_paper"]) / se
    return both[[*_CELL, "framework", "error_paper", "error", "error_sd_paper", "error_sd", "gap_in_se"]]


def additions(table: pd.DataFrame) -> pd.DataFrame:
    """``worse`` marks a median absolute error over 5% above that of the paper's three terms."""
    three_terms = table.query("framework == 'corrected'")[[*_CELL, "error", "abs_error"]]
    added = table[table["framework"].isin(ADDED_FRAMEWORKS)].merge(three_terms, on=_CELL, suffixes=("", "_three_terms"))
    added = added.query("quantity != 'score_over_n'")  # it is no estimate, and a Berkson fit leaves it as it is
    return added.assign(worse=added["abs_error"] > 1.05 * added["abs_error_three_terms"])


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--trials", type=common.positive, default=_PAPERS_TRIALS)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    table = simulate(options.trials, options.seed)
    comparison, added = against_the_paper(table, options.trials), additions(table)
    common.save(table[table["framework"].isin(PAPERS_FRAMEWORKS)], options.out, "table1.csv", show=False)
    common.save(comparison, options.out, "comparison.csv", show=False)
    common.save(added, options.out, "additions.csv", show=False)
    close = comparison["gap_in_se"].abs() <= 4
    print(f"{close.sum()} of {len(close)} medians lie within four Monte Carlo standard errors of the paper's.")
    common.save(comparison[~close], options.out, "misses.csv")
    common.save(added[added["worse"]].drop(columns=["abs_error_sd", "worse"]), options.out, "additions-worse.csv")


if __name__ == "__main__":
    common.run(main)
