"""Pictures of a scan of periods, and of a planned study."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcs.analyses.scanning import Scan
from jaxcs.analyses.summary import rows_of
from jaxcs.plots.style import CORRECTED, GREY, MOST_POINTS, NAIVE, axes, legend, look, title
from jaxcs.support.arrays import spread_over
from jaxcs.support.display import time_label, with_interval
from jaxcs.support.messages import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def periodogram(scan: Scan, name: Hashable = None, ax: "Axes | None" = None, *, q: float = 0.05) -> "Axes":
    """The share of a gene's variance that each period explains, with the best one and its interval.

    Without a name: the mean of the genes below this q-value, and that of the others. A repeated name shows its first
    row.
    """
    if not isinstance(scan, Scan):
        raise TypeError("Pass what scan_periods returns.")
    table, rows, ax = scan.table, rows_of(scan.table.index, name), axes(ax)
    if name is None:
        groups = {"rhythmic": (table["q_value"] < q, CORRECTED), "other": (table["q_value"] >= q, GREY)}
        for words, (members, colour) in groups.items():
            if len(some := rows[members]):
                shares = scan._periodogram(spread_over(some, MOST_POINTS)).mean()
                ax.plot(shares.index, shares, color=colour, label=f"mean of {counted(len(some), f'{words} gene')}")
        title(ax, f"The panel's periodogram (q < {q:g})")
    else:
        own, shares = table.iloc[rows[0]], scan._periodogram(rows[:1]).iloc[0]
        ax.plot(shares.index, shares, color=CORRECTED)
        if np.isfinite(own["period"]):
            best = "corrected" if scan._scanner.search.classical is not None else "best"
            period = with_interval(own["period"], own["period_low"], own["period_high"])
            label = f"{best} period {period}, p = {own['p_value']:.2g}"
            ax.axvline(own["period"], color=NAIVE, label=label)
            ax.axvspan(own["period_low"], own["period_high"], color=NAIVE, alpha=0.15, lw=0)
        title(ax, f"{own.name}" + ("" if own["status"] == "ok" else f" ({own['status']})"))
    ax.set(
        xlabel=time_label("period", float(np.mean(scan.settings["periods"]))),
        ylabel="share of variance explained",
        xlim=scan.settings["periods"],
        ylim=(0, None),
    )
    legend(ax)
    return ax


def power(table: pd.DataFrame, ax: "Axes | None" = None, *, what: str = "power") -> "Axes":
    """``"power"``, ``"amplitude_se"`` or ``"peak_time_se"`` against the study's size, with a line for each amplitude.

    ``table`` is from ``jaxcs.power`` with a list of ``people`` or ``replicates``.
    """
    if not isinstance(table, pd.DataFrame) or not {"amplitude", "people", "samples"} <= set(table):
        raise TypeError("Pass the table that jaxcs.power returns.")
    if what not in ("power", "amplitude_se", "peak_time_se"):
        raise ValueError(f"what must be 'power', 'amplitude_se' or 'peak_time_se', not {what!r}.")
    ax, size = axes(ax), "samples" if table["people"].equals(table["samples"]) else "people"
    offset = "" if (given := table.attrs.get("offset", "none")) == "none" else f", {given}"
    for amplitude, rows in table.sort_values(size).groupby("amplitude"):
        colour, marker = look(sum(line.get_marker() != "None" for line in ax.lines))
        ax.plot(rows[size], rows[what], color=colour, marker=marker, ms=3, label=f"amplitude {amplitude:.3g}{offset}")
    level = f" to find p < {table.attrs['alpha']:g}" if what == "power" and "alpha" in table.attrs else ""
    if what == "power" and table.attrs.get("target"):
        ax.axhline(table.attrs["target"], color=GREY, lw=0.8)
    ax.set(xlabel=size, ylabel=what.replace("_se", " SE").replace("_", " ") + level)
    ax.set_ylim(0, 1.02 if what == "power" else None, auto=what != "power")
    ax.locator_params(axis="x", integer=True)
    legend(ax)
    return ax
