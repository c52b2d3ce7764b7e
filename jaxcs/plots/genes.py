"""Pictures of one gene."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.levels import Covariate
from jaxcs.analyses.result import Result
from jaxcs.analyses.summary import rows_of
from jaxcs.analyses.viewing import at_means, modifying, rhythm_at, scale_note, value_label, views_of
from jaxcs.analyses.views import Curves, View
from jaxcs.panels.curve_fits import shown_times
from jaxcs.plots.style import GREY, NAIVE, axes, legend, look, shortened_apart, time_ticks, title
from jaxcs.support.display import is_clear, time_label, time_unit, with_interval
from jaxcs.support.messages import listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _TREND_POINTS = 241, 21


def gene(
    result: Result | Comparison,
    name: Hashable,
    ax: "Axes | None" = None,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
) -> "Axes":
    """A gene's samples at their recorded times, its naive curve, and the corrected one with its pointwise band.

    Samples are adjusted for size factors, covariates and any other period, if the loss has a built-in link. Where the
    band leaves out the error of the mesor, the legend says "of the rhythm".

    Args:
        result: From ``fit``, with any curve, or from ``compare``, whose groups each get a colour.
        name: The gene. A repeated name shows its first row.
        ax: The axes to draw on.
        by: Covariates of a fit, to draw a curve for each of their levels, and for two or three values of a number.
            By default they are those of ``rhythm_by``, up to 8 curves. ``[]`` draws one, at the means.
        at: Values at which to hold other covariates. ``{"tissue": "liver"}`` draws that tissue's samples alone.
    """
    views = views_of(result, by, at)
    rows, options = rows_of(views[0].table.index, [name])[:1], views[0].panel_fit.options
    ax, times = axes(ax, 3.1 + 0.1 * len(views)), np.linspace(*shown_times(views[0].panel_fit), _CURVE_POINTS)
    curves = [Curves(*(line[0] for line in view.curves(rows, times))) for view in views]
    entries = [
        entry for place in range(len(views)) for entry in _draw_view(ax, views, place, rows, times, curves[place])
    ]
    entries += _draw_bands(ax, views[0], times, curves)
    if views[1:] and any(view.is_corrected for view in views):
        from matplotlib.lines import Line2D

        entries.append((Line2D([], [], ls="--", lw=1, color=GREY), "naive"))
    own, margin = views[0].table.iloc[rows[0]], (times[-1] - times[0]) / 60
    lines = (
        [str(own.name)] if views[1:] else [_with_status(str(own.name), own), views[0].label, *_in_words(own, views[0])]
    )
    title(ax, *lines, f"averaged over {listing(views[0].averaged)}" if views[0].averaged else "")
    ax.set(xlabel=time_label("time", options.period), ylabel=value_label(views[0]))
    ax.set_xlim(times[0] - margin, times[-1] + margin)
    time_ticks(ax.xaxis, options.period)
    legend(ax, entries)
    return ax


def _draw_view(
    ax: "Axes", views: list[View], place: int, rows: np.ndarray, times: np.ndarray, curves: Curves
) -> list[tuple[Any, str]]:
    """Returns its entries of the legend."""
    view, alone, (colour, marker) = views[place], len(views) == 1, look(place)
    size, alpha = (6, 0.45) if sum(one.members.sum() for one in views) > 200 else (10, 0.7)
    values = view.values(rows)[0]
    points = ax.scatter(view.recorded_times, values, size, GREY if alone else colour, marker=marker, alpha=alpha, lw=0)
    dashes = ax.plot(times, curves.naive, "--", lw=1, color=NAIVE if alone else colour) if view.is_corrected else []
    # Open markers along a curve tell it from the others in grey too.
    third = len(times) // 3
    marks: dict[str, Any] = (
        {}
        if alone
        else {
            "marker": marker,
            "ms": 4,
            "mfc": "white",
            "markevery": (third * (2 * place + 1) // (2 * len(views)), third),
        }
    )
    (line,) = ax.plot(times, curves.value, color=colour, **marks)
    if not alone:
        return [(line, _with_status(view.label, view.table.iloc[rows[0]]))]
    drawn = [(points, "samples", values), (line, "corrected" if view.is_corrected else "fit", curves.value)]
    drawn += [(one, "naive", curves.naive) for one in dashes]
    return [(handle, label) for handle, label, numbers in drawn if np.isfinite(numbers).any()]


def _draw_bands(ax: "Axes", view: View, times: np.ndarray, curves: list[Curves]) -> list[tuple[Any, str]]:
    """They widen the axes by at most half of what the rest takes, so that a vague one cannot flatten the samples."""
    from matplotlib.patches import Patch

    bottom, top = ax.dataLim.intervaly
    for place, one in enumerate(curves):
        ax.fill_between(times, one.low, one.high, color=look(place)[0], alpha=0.18, lw=0, zorder=0)
    if np.isfinite([bottom, top]).all() and top > bottom:
        ax.dataLim.intervaly = ax.dataLim.intervaly.clip(bottom - (top - bottom) / 2, top + (top - bottom) / 2)
    words = f"{100 * view.panel_fit.options.level:g}% band" + " of the rhythm" * view.band_omits_level
    patch = Patch(color=GREY if curves[1:] else look(0)[0], alpha=0.18, lw=0)
    return [(patch, words)] if any(np.isfinite(one.low).any() for one in curves) else []


def _with_status(words: str, row: pd.Series) -> str:
    return words if row["status"] == "ok" else f"{words} ({row['status']})"


def _in_words(row: pd.Series, view: View) -> list[str]:
    if np.isnan(row["amplitude"]):
        return []
    period, (amplitude, peak) = view.panel_fit.options.period, (_interval(row, it) for it in ("amplitude", "peak_time"))
    clear = is_clear(*peak[1:], period)
    return [
        f"amplitude{scale_note(view)} {with_interval(*amplitude)}",
        f"peak at {with_interval(*peak, time_unit(period))}" if clear else "no clear peak",
    ]


def _interval(table: Any, name: str) -> tuple[Any, Any, Any]:
    return table[name], table[f"{name}_low"], table[f"{name}_high"]


def trend(
    result: Result,
    gene: Hashable,
    covariate: str,
    ax: "Axes | None" = None,
    *,
    what: str = "amplitude",
    at: Mapping[str, Any] | None = None,
) -> "Axes":
    """How a gene's rhythm changes with a covariate: a line with its band for a number, and points for a category.

    The numbers are those of ``result.at``. The sine and the cosine are linear in a number, so a peak that moves far
    makes the amplitude dip in the middle of the range. That dip is the model's, and a spline in ``rhythm_by`` frees it.

    Args:
        result: From ``fit`` with ``rhythm_by``.
        gene: Its name. A repeated name shows its first row.
        covariate: One that ``rhythm_by`` names. For the mesor, any covariate will do.
        ax: The axes to draw on. Each further trend on them takes another colour.
        what: "amplitude", "peak_time" or "mesor". A peak is left out where it is not clear.
        at: Values of other covariates, as ``{"sex": "F"}``. The rest stay at their means.
    """
    if not isinstance(result, Result):
        raise TypeError("Pass what fit returns, with rhythm_by. For a comparison, use plots.gene or plots.shifts.")
    if what not in ("amplitude", "peak_time", "mesor"):
        raise ValueError(f"what must be 'amplitude', 'peak_time' or 'mesor', not {what!r}.")
    row, along, others = result._rows([gene])[0], Covariate.of(result._panel_fit.samples, covariate), dict(at or {})
    if what != "mesor" and covariate not in modifying(result):
        raise ValueError(f"This fit holds the rhythm the same at every {covariate}. Fit with rhythm_by={covariate!r}.")
    if covariate in others:
        raise ValueError(f"The trend runs over {covariate}, so at cannot hold it fixed.")
    chosen = (
        np.linspace(min(along.values), max(along.values), _TREND_POINTS) if along.is_continuous else along.shown(True)
    )
    table = pd.DataFrame([rhythm_at(result, others | {covariate: one}).iloc[row] for one in chosen])
    period, (middle, low, high) = result.settings["period"], (part.to_numpy(float) for part in _interval(table, what))
    if what == "peak_time":
        middle, low, high = _clear_and_unwrapped(middle, low, high, period)
    ax, label = axes(ax), ", ".join(f"{name} {value}" for name, value in others.items())
    place = sum(line.get_gid() == "trend" for line in ax.lines)
    colour, marker = look(place)
    if not along.is_continuous:
        x = np.arange(len(chosen)) + 0.1 * place
        ax.plot(x, middle, marker, color=colour, ms=4, label=label, gid="trend")
        ax.vlines(x, low, high, colour)
        names = shortened_apart((along.in_words(one).removeprefix(f"{covariate} ") for one in chosen), 18)
        ax.set_xticks(range(len(chosen)), names, rotation=90 * (len("  ".join(names)) > 40), parse_math=False)
        ax.set_xlim(-0.5, len(chosen) - 0.5)
    else:
        ax.plot(chosen, middle, color=colour, marker=marker, ms=3 * bool(others), markevery=5, label=label, gid="trend")
        ax.fill_between(chosen, low, high, color=colour, alpha=0.18, lw=0)
        distinct = np.unique(along.values)
        ax.scatter(distinct, np.zeros(len(distinct)), 30, GREY, marker=2, lw=0.5, transform=ax.get_xaxis_transform())
    _finish_trend(ax, what, at_means(result))
    ax.set_xlabel(covariate)
    nothing = "no clear peak" if np.isnan(middle).all() and table[what].notna().any() else ""
    title(ax, _with_status(str(gene), table.iloc[(table["status"] != "ok").argmax()]), nothing)
    return ax


def _clear_and_unwrapped(peak: np.ndarray, low: np.ndarray, high: np.ndarray, period: float) -> np.ndarray:
    """So that midnight cuts no line in two."""
    clear, turns = is_clear(low, high, period), np.full(len(peak), np.nan)
    turns[clear] = np.unwrap(peak[clear], period=period) - peak[clear]
    return np.array([peak, low, high]) + turns


def _finish_trend(ax: "Axes", what: str, view: View) -> None:
    period = view.panel_fit.options.period
    ax.set_ylabel(time_label("peak time", period) if what == "peak_time" else what + scale_note(view))
    if what == "peak_time":
        time_ticks(ax.yaxis, period, folded=True)
    elif what == "amplitude":
        ax.autoscale(axis="y")
        ax.set_ylim(bottom=0)
    legend(ax)
