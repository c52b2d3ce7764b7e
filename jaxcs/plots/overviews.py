"""Pictures of a whole panel, with a point for each gene."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.result import Result
from jaxcs.analyses.viewing import scale_note
from jaxcs.inference import features
from jaxcs.plots.style import CORRECTED, GREY, MOST_POINTS, axes, legend, look, time_ticks, title
from jaxcs.support.display import time_label, time_step
from jaxcs.support.messages import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WITH_INTERVALS = 12
_PALE = 0.35
_CHANGES = ("changed", "loss", "gain")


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
    hours = np.arange(0, period * (1 - 1e-9), time_step(period, period, 8) or period / 4)
    face.set_xticks(hours / period * features.TURN, [f"{hour:.3g}" for hour in hours])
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


def shifts(
    comparison: Comparison | pd.DataFrame,
    ax: "Axes | None" = None,
    *,
    group: Hashable = None,
    reference: Hashable = None,
) -> "Axes":
    """Each gene's change of amplitude against the shift of its peak, marked by the column ``change``.

    A gene whose shift is not clear, as when it has lost its rhythm, has a hollow marker. Up to 12 points get their
    intervals and names. Of more, those are left out that have neither a change nor a clear shift. Several pairs of
    groups are marked by pair, and then show only the genes that differ.

    Args:
        comparison: From ``compare``; or its table, or some rows of it; or that of ``result.contrast``.
        ax: The axes to draw on.
        group: Draw only the pairs with this group.
        reference: Draw only the pairs with this reference.
    """
    table = comparison.table if isinstance(comparison, Comparison) else comparison
    if not isinstance(table, pd.DataFrame) or not {"peak_shift", "change"} <= set(table):
        raise TypeError("Pass what compare returns, or the table of result.contrast.")
    table = _narrowed(_narrowed(table, "group", group), "reference", reference)
    period = comparison.settings["period"] if isinstance(comparison, Comparison) else _period_of(table)
    names = (table["group"].astype(str) + " − " + table["reference"].astype(str)) if "group" in table else ""
    table, ax = table.assign(pair=np.asarray(names)[()]), axes(ax, 3.2)
    pairs, table = table["pair"].unique(), table[table["peak_shift"].notna()]
    if len(table) > _MOST_WITH_INTERVALS:
        table = table[table["change"].isin(_CHANGES) | (_is_clear(table, period) & (table["change"] != "arrhythmic"))]
    few, differs = len(table) <= _MOST_WITH_INTERVALS, table["change"].isin(_CHANGES)
    if len(pairs) > 1:
        kinds = [(pair, table[(table["pair"] == pair) & (differs | few)], look(at)) for at, pair in enumerate(pairs)]
    else:
        kinds = [("no clear change", table[~differs], ("#aaaaaa", "o"))]
        kinds += [(name, table[table["change"] == name], look(at)) for at, name in enumerate(_CHANGES)]
    ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    ax.axvline(0, color=GREY, lw=0.6, zorder=0)
    entries, named = [], table.index.nunique() > 1
    for name, rows, (colour, marker) in (kind for kind in kinds if len(kind[1])):
        for changed, some in rows.groupby(rows["change"].isin(_CHANGES).to_numpy()):
            pale = len(pairs) > 1 and not changed
            _draw_shifts(ax, some, (colour, marker, _PALE if pale else 1 if few else 0.7), period, few, named)
        handle = ax.scatter([], [], s=18, marker=marker, color=colour, lw=0)
        entries.append((handle, name if few else f"{name} ({len(rows):,})"))
    if not _is_clear(pd.concat([rows for _, rows, _ in kinds]), period).all():
        entries.append((ax.scatter([], [], s=12, fc="none", ec=GREY, lw=0.6), "hollow: shift unclear"))
    if few and len(pairs) > 1 and not differs.all():
        entries.append((ax.scatter([], [], s=18, color=GREY, alpha=_PALE, lw=0), "pale: no clear change"))
    reach = min(np.abs(ax.get_xlim()).max(), period * 0.52)
    ax.set(
        xlim=(-reach, reach),
        xlabel=time_label("peak shift", period) + ", later to the right",
        ylabel="amplitude difference" + _scale_of(comparison),
    )
    time_ticks(ax.xaxis, period)
    title(ax, str(table.index[0]) if table.index.nunique() == 1 else "", pairs[0] if len(pairs) == 1 else "")
    legend(ax, entries)
    return ax


def _scale_of(comparison: Comparison | pd.DataFrame) -> str:
    return scale_note(comparison._views[0]) if isinstance(comparison, Comparison) and comparison._views else ""


def _narrowed(table: pd.DataFrame, column: str, name: Hashable) -> pd.DataFrame:
    if name is None:
        return table
    names = table[column].astype(str) if column in table else pd.Series([], dtype=str)
    if not (names == str(name)).any():
        raise ValueError(f"No pair has the {column} {name!r}. There are: {listing(names.unique(), 20) or 'none'}.")
    return table[(names == str(name)).to_numpy()]


def _period_of(table: pd.DataFrame) -> float:
    """A table does not hold it. But the interval of a shift that is not clear is one period wide, to the last digit."""
    widths = (table["peak_shift_high"] - table["peak_shift_low"]).dropna().to_numpy()
    whole = widths[np.isclose(widths, widths.round(3), rtol=1e-11, atol=0) & (widths > 0)]
    return (
        float(whole.max().round(3))
        if len(whole)
        else max(24.0, 2.02 * np.nan_to_num(table["peak_shift"].abs().max()), 1.01 * widths.max(initial=0))
    )


def _is_clear(table: pd.DataFrame, period: float) -> np.ndarray:
    return (table["peak_shift_high"] - table["peak_shift_low"] < period * (1 - 1e-9)).to_numpy()


def _draw_shifts(
    ax: "Axes", table: pd.DataFrame, style: tuple[str, str, float], period: float, few: bool, named: bool
) -> None:
    (colour, marker, alpha), clear = style, _is_clear(table, period)
    x, y = table["peak_shift"], table["amplitude_difference"]
    dots: dict[str, Any] = {
        "s": 18 if few else 14 if len(table) < 100 else 6,
        "marker": marker,
        "alpha": alpha,
        "lw": 0.5,
    }
    ax.scatter(x[clear], y[clear], color=colour, **dots)
    ax.scatter(x[~clear], y[~clear], ec=colour, fc="none", **dots)
    if few:
        ax.hlines(
            y[clear], table["peak_shift_low"][clear], table["peak_shift_high"][clear], colour, lw=0.8, alpha=alpha
        )
        ax.vlines(x, table["amplitude_difference_low"], table["amplitude_difference_high"], colour, lw=0.8, alpha=alpha)
    for name, place in zip(table.index, zip(x, y, strict=True), strict=True) if few and named else ():
        ax.annotate(str(name), place, (3, 3), textcoords="offset points", fontsize="xx-small", parse_math=False)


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
