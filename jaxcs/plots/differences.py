"""The picture of a comparison: how far each gene's peak and amplitude have moved."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.viewing import scale_note
from jaxcs.plots.style import GREY, axes, legend, look, shortened_apart, time_ticks, title
from jaxcs.support.display import COLOURS, is_clear, time_label
from jaxcs.support.messages import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW, _PALE = 12, 0.35
_CHANGES = ("changed", "loss", "gain")


class _Kind(NamedTuple):
    name: str
    rows: pd.DataFrame
    colour: str
    marker: str


def shifts(
    comparison: Comparison | pd.DataFrame,
    ax: "Axes | None" = None,
    *,
    group: Hashable = None,
    reference: Hashable = None,
) -> "Axes":
    """Each gene's change of amplitude against the shift of its peak, marked by the column ``change``.

    A gene whose shift is not clear, as when it has lost its rhythm, has a hollow marker. Of over 12 rows, those are
    left out that have neither a change nor a clear shift. Two to eight pairs of groups are marked by pair, and then
    show only the genes that differ. If at most 12 points remain, they get their intervals and names.

    Args:
        comparison: From ``compare``; or its table, or some rows of it; or that of ``result.contrast``. A table does not
            hold its units or a contrast's two ends, so add those to the axes yourself.
        ax: The axes to draw on.
        group: Draw only the pairs with this group.
        reference: Draw only the pairs with this reference.
    """
    whole = comparison if isinstance(comparison, Comparison) else None
    table = comparison.table if isinstance(comparison, Comparison) else comparison
    if not isinstance(table, pd.DataFrame) or not {"peak_shift", "change"} <= set(table):
        raise TypeError("Pass what compare returns, or the table of result.contrast.")
    period = whole.settings["period"] if whole else _period_of(table)
    table = _marked(_narrowed(_narrowed(table, "group", group), "reference", reference), period)
    pairs, ax = sorted(table["pair"].unique()), axes(ax, 3.2)
    by_pair, table = 1 < len(pairs) <= len(COLOURS), table[table["peak_shift"].notna()]
    if len(table) > _FEW:
        table = table[table["differs"] | (table["clear"] & (table["change"] != "arrhythmic") & (not by_pair))]
    few, entries = len(table) <= _FEW, list[tuple[Any, str]]()
    ax.axhline(0, color=GREY, lw=0.6, zorder=0)
    ax.axvline(0, color=GREY, lw=0.6, zorder=0)
    for kind in (one for one in _kinds(table, pairs if by_pair else []) if len(one.rows)):
        for differs, rows in kind.rows.groupby("differs"):
            _draw(ax, kind._replace(rows=rows), _PALE if by_pair and not differs else 1 if few else 0.7, few)
        handle = ax.scatter([], [], s=18, marker=kind.marker, color=kind.colour, lw=0)
        entries.append((handle, kind.name if few else f"{kind.name} ({len(kind.rows):,})"))
    if not table["clear"].all():
        entries.append((ax.scatter([], [], s=12, fc="none", ec=GREY, lw=0.6), "hollow: shift unclear"))
    if by_pair and not table["differs"].all():
        entries.append((ax.scatter([], [], s=18, color=GREY, alpha=_PALE, lw=0), "pale: no clear change"))
    reach, scale = (
        min(np.abs(ax.get_xlim()).max(), period * 0.52),
        scale_note(whole._views[0]) if whole and whole._views else "",
    )
    ax.set(xlim=(-reach, reach), xlabel=time_label("peak shift", period) + ", later to the right")
    ax.set_ylabel(f"amplitude difference{scale}")
    time_ticks(ax.xaxis, period if np.isfinite(period) else 24)
    if few and table.index.nunique() > 1:
        _name_points(ax, table, shortened_apart(table.index, 18))
    elif few and len(table) > 1 and not by_pair:
        _name_points(ax, table, shortened_apart(table["pair"], 24))
    of_pairs = "" if by_pair or not pairs else pairs[0] if len(pairs) == 1 else f"{len(pairs)} pairs of groups"
    title(ax, str(table.index[0]) if table.index.nunique() == 1 else "", of_pairs if len(table) else "No gene differs.")
    legend(ax, entries)
    return ax


def _narrowed(table: pd.DataFrame, column: str, name: Hashable) -> pd.DataFrame:
    if name is None:
        return table
    names = table[column].astype(str) if column in table else pd.Series([], dtype=str)
    if not (names == str(name)).any():
        raise ValueError(f"No pair has the {column} {name!r}. There are: {listing(names.unique(), 20) or 'none'}.")
    return table[(names == str(name)).to_numpy()]


def _period_of(table: pd.DataFrame) -> float:
    """A table does not hold it. But the interval of an unclear shift is one period wide, which no other is exactly."""
    widths = (table["peak_shift_high"] - table["peak_shift_low"]).dropna().to_numpy()
    widest = widths.max(initial=0.0)
    return float(widest) if widest and np.isclose(widest, float(f"{widest:.6g}"), rtol=1e-11, atol=0) else np.inf


def _marked(table: pd.DataFrame, period: float) -> pd.DataFrame:
    pair = table["group"].astype(str) + " − " + table["reference"].astype(str) if "reference" in table else ""
    clear = is_clear(table["peak_shift_low"], table["peak_shift_high"], period)
    return table.assign(pair=pair, clear=clear, differs=table["change"].isin(_CHANGES))


def _kinds(table: pd.DataFrame, pairs: list[str]) -> Iterator[_Kind]:
    if pairs:
        yield from (_Kind(pair, table[table["pair"] == pair], *look(at)) for at, pair in enumerate(pairs))
    else:
        yield _Kind("no clear change", table[~table["differs"]], "#aaaaaa", "o")
        yield from (_Kind(name, table[table["change"] == name], *look(at)) for at, name in enumerate(_CHANGES))


def _draw(ax: "Axes", kind: _Kind, alpha: float, with_intervals: bool) -> None:
    rows, size = kind.rows, 18 if with_intervals else 14 if len(kind.rows) < 100 else 6
    x, y, clear = rows["peak_shift"], rows["amplitude_difference"], rows["clear"]
    dots: dict[str, Any] = {"s": size, "marker": kind.marker, "alpha": alpha, "lw": 0.5}
    ax.scatter(x[clear], y[clear], color=kind.colour, **dots)
    ax.scatter(x[~clear], y[~clear], ec=kind.colour, fc="none", **dots)
    if with_intervals:
        bars: dict[str, Any] = {"colors": kind.colour, "lw": 0.8, "alpha": alpha}
        ax.hlines(y[clear], rows["peak_shift_low"][clear], rows["peak_shift_high"][clear], **bars)
        ax.vlines(x, rows["amplitude_difference_low"], rows["amplitude_difference_high"], **bars)


def _name_points(ax: "Axes", table: pd.DataFrame, names: list[str]) -> None:
    """Names stand by their points or, if two would meet, all in a column: on an empty side, or beside the axes."""
    points, widths = table[["peak_shift", "amplitude_difference"]].to_numpy(), 0.024 * np.array(list(map(len, names)))
    ax.set_ylim(ax.get_ylim())
    x, y = ax.transLimits.transform(points).T
    leftwards = x + widths > 0.98
    middles = x + np.where(leftwards, -widths, widths) / 2
    meet = (abs(middles - middles[:, None]) < (widths + widths[:, None]) / 2 + 0.04) & (abs(y - y[:, None]) < 0.06)
    lettering: dict[str, Any] = {"textcoords": "axes fraction", "fontsize": "x-small", "parse_math": False}
    if meet.sum() == len(names):
        for name, point, across, up, left in zip(names, points, x, y, leftwards, strict=True):
            place = across + (-0.02 if left else 0.02), up + 0.015
            ax.annotate(name, point, place, ha="right" if left else "left", **lettering)
        return
    on_left, room = x.min() > 1 - x.max(), max(x.min(), 1 - x.max()) > widths.max() + 0.1
    across = 1.03 if not room else 0.02 + widths.max() if on_left else 0.98 - widths.max()
    on_left, middle = on_left and room, np.clip(y.mean(), 0.04 * len(y), 1 - 0.04 * len(y))
    lettering["arrowprops"] = {"arrowstyle": "-", "lw": 0.3, "color": GREY, "relpos": (float(on_left), 0.5)}
    for rank, at in enumerate(np.argsort(y)):
        place = across, middle + 0.08 * (rank - (len(y) - 1) / 2)
        ax.annotate(names[at], points[at], place, ha="right" if on_left else "left", va="center", **lettering)
