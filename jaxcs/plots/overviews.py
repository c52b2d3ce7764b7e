"""Pictures of a whole panel, with a point for each gene."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcs.analyses.result import Result
from jaxcs.inference import features
from jaxcs.plots.style import CORRECTED, GREY, MOST_POINTS, axes, legend, time_ticks, title
from jaxcs.support.display import time_label, time_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _rhythmic(result: Result, q: float) -> pd.DataFrame:
    if not isinstance(result, Result):
        raise TypeError("Pass what fit returns. For a comparison, use plots.shifts, plots.heatmap or plots.gene.")
    table = result.table
    return table[(table["q_value"] < q) & (table["status"] == "ok")].nsmallest(MOST_POINTS, "p_value")


def clock(result: Result, ax: "Axes | None" = None, *, q: float = 0.05) -> "Axes":
    """Peak times and amplitudes on a clock face, for the genes below this q-value. ``ax`` must be polar."""
    table, period = _rhythmic(result, q), result.settings["period"]
    face: Any = axes(ax, 3.5, projection="polar")
    if face.name != "polar":
        raise ValueError("A clock face needs polar axes: plt.subplots(subplot_kw={'projection': 'polar'}).")
    face.set_theta_zero_location("N")
    face.set_theta_direction(-1)
    face.scatter(table["peak_time"] / period * features.TURN, table["amplitude"], s=6, color=CORRECTED, alpha=0.6, lw=0)
    hours = np.arange(0, period * (1 - 1e-9), time_step(period, period, 8) or float(f"{period / 6:.1g}"))
    face.set_xticks(hours / period * features.TURN, [f"{hour:g}" for hour in hours])
    face.set_ylim(bottom=0)
    face.set_yticks(face.get_yticks()[1::2])
    face.tick_params(axis="y", labelsize="x-small")
    title(face, f"{time_label('Peak time', period)} and amplitude, q < {q:g}")
    return face


def correction(result: Result, ax: "Axes | None" = None, *, what: str = "amplitude", q: float = 0.05) -> "Axes":
    """Corrected against naive ``"amplitude"`` or ``"peak_time"``, for the genes below this q-value."""
    if what not in ("amplitude", "peak_time"):
        raise ValueError(f"what must be 'amplitude' or 'peak_time', not {what!r}.")
    table, period, ax = _rhythmic(result, q), result.settings["period"], axes(ax)
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8, label="no change")
    ax.scatter(table[f"naive_{what}"], table[what], s=6, color=CORRECTED, alpha=0.6, lw=0)
    words = what if what == "amplitude" else time_label("peak time", period)
    ax.set(xlabel=f"naive {words}", ylabel=f"corrected {words}")
    if what == "peak_time":
        ax.set(xlim=(0, period), ylim=(0, period))
        time_ticks(ax.xaxis, period)
        time_ticks(ax.yaxis, period)
    title(ax, "What the correction did")
    legend(ax)
    return ax


def convergence(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """The size of each term beside the first, from ``result.convergence()``: up to 50 genes, and the median."""
    if not isinstance(table, pd.DataFrame) or "term_size" not in table:
        raise TypeError("Pass the table that result.convergence() returns.")
    ax, orders = axes(ax), np.arange(table["order"].max() + 1)
    sizes = pd.DataFrame(table["term_size"].to_numpy().reshape(-1, len(orders)))
    sizes = sizes.div(sizes[0], axis=0)
    sizes = sizes.where(sizes > 1e-6)  # a term that vanishes has no place on a log scale
    ax.plot(orders, sizes[:50].T, ".", color=GREY, alpha=0.3)
    typical = sizes.median().dropna()
    ax.plot(typical.index, typical, "o-", color=CORRECTED, label="median gene")
    ax.set(yscale="log", xlabel="order", ylabel="term size ÷ naive amplitude")
    title(ax, "Convergence of the series")
    ax.locator_params(axis="x", integer=True)
    legend(ax)
    return ax
