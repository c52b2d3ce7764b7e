"""Figure 1 of the paper: the errors of amplitude and phase, for 1 to 12 terms of the series."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcs
from experiments import common, scenarios
from experiments.scenarios import SIZES, TURN, Trials, loss, pooled, score_and_slope

TERMS = 12
_LABELS = {"relative_amplitude": "relative amplitude error", "acrophase": "phase error (rad)"}
_BOX = {"whislo": 0.05, "q1": 0.25, "med": 0.5, "q3": 0.75, "whishi": 0.95}
_BOX_PARTS = {f"{share:.0%}": part for part, share in _BOX.items()}  # by column


def trial(data: Trials) -> Any:
    """θ for each number of terms."""
    terms = jaxcs.series_terms(loss, jaxcs.offsets.Empirical(data.offset), TERMS - 1, period=TURN)
    at_zero, slope = score_and_slope(terms, pooled(data.recorded, data.y))
    return -jnp.linalg.solve(slope.cumsum(axis=0), at_zero.cumsum(axis=0)[..., None])[..., 0]


def _summarise(number: int, theta: np.ndarray) -> pd.DataFrame:
    errors = scenarios.errors(number, theta)
    rows = [
        (
            quantity,
            terms + 1,
            errors[quantity][:, terms].mean(),
            *np.quantile(errors[quantity][:, terms], [*_BOX.values()]),
        )
        for quantity in _LABELS
        for terms in range(TERMS)
    ]
    return pd.DataFrame(rows, columns=["quantity", "terms", "mean", *_BOX_PARTS])


def _draw(boxes: pd.DataFrame, axes: Any) -> None:
    for row, (quantity, label) in zip(axes, _LABELS.items(), strict=True):
        for ax, n in zip(row, SIZES, strict=True):
            cell = boxes[(boxes["n"] == n) & (boxes["quantity"] == quantity)]
            ax.axhline(0, color="grey", lw=0.8)
            ax.bxp(cell.rename(columns=_BOX_PARTS).to_dict("records"), showfliers=False)
            ax.set(title=f"Scenario {cell['scenario'].iloc[0]}, n = {n:,}", xlabel="terms")
        row[0].set_ylabel(label)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--trials", type=common.positive, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    boxes = scenarios.over_cells(trial, _summarise, options.trials, options.seed)
    common.save(boxes, options.out, "terms.csv", show=False)
    for number, rows in boxes.groupby("scenario"):
        with common.picture(options.out, f"terms-scenario{number}.png", 2, 3, sharey="row") as axes:
            _draw(rows, axes)
    shown = boxes.query("quantity == 'relative_amplitude' and terms in (3, 12) and scenario <= 4")
    common.save(shown.drop(columns="quantity"), options.out, "amplitude-at-3-and-12-terms.csv")


if __name__ == "__main__":
    common.run(main)
