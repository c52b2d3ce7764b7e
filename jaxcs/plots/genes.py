"""Pictures of one gene."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.result import Result
from jaxcs.analyses.summary import rows_of
from jaxcs.analyses.viewing import modifying, rhythm_at, scale_note, value_label, variable, views_of
from jaxcs.analyses.views import View
from jaxcs.panels.curve_fits import shown_times
from jaxcs.plots.style import GREY, NAIVE, axes, legend, look, time_ticks, title
from jaxcs.support.display import time_label, time_unit, with_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _TREND_POINTS = 241, 21


def gene(
    result: Result | Comparison, name: Hashable, ax: "Axes | None" = None, *, by: str | Sequence[str] | None = None
) -> "Axes":
    """A gene's samples at their recorded times, its naive curve, and the corrected one with its band.

    Samples are adjusted for size factors, covariates and any other period. With covariates, the band is that of the
    rhythm alone.

    Args:
        result: From ``fit``, with any curve, or from ``compare``, whose groups each get a colour.
        name: The gene. A repeated name shows its first row.
        ax: The axes to draw on.
        by: Covariates of a fit, to draw a curve for each of their levels, and for two or three values of a number.
            By default they are those of ``rhythm_by``, up to 8 curves. ``[]`` draws one, at the means.
    """
    views = views_of(result, by)
    rows, options = rows_of(views[0].table.index, [name])[:1], views[0].panel_fit.options
    ax, times = axes(ax, 3.0 + 0.1 * len(views)), np.linspace(*shown_times(views[0].panel_fit), _CURVE_POINTS)
    alone, crowded, entries = (
        not views[0].label,
        sum(view.members.sum() for view in views) > 200,
        list[tuple[Any, str]](),
    )
    for place, view in enumerate(views):
        (colour, marker), (value, low, high, naive) = look(place), (line[0] for line in view.curves(rows, times))
        dots: dict[str, Any] = {"marker": marker, "s": 4 if crowded else 10, "alpha": 0.35 if crowded else 0.7, "lw": 0}
        points = ax.scatter(view.recorded_times, view.values(rows)[0], color=GREY if alone else colour, **dots)
        if view.is_corrected:
            (dashes,) = ax.plot(times, naive, "--", lw=1, color=NAIVE if alone else colour)
        (line,) = ax.plot(times, value, color=colour)
        if alone:
            entries += [(points, "samples"), (line, "corrected" if view.is_corrected else "fit")]
            entries += [(dashes, "naive")] if view.is_corrected else []
        else:
            entries.append(((line, points), _with_status(view.label, view.table.iloc[rows[0]])))
        _band(ax, times, low, high, colour)
    if not alone and any(view.is_corrected for view in views):
        from matplotlib.lines import Line2D

        entries.append((Line2D([], [], ls="--", lw=1, color=GREY), "naive"))
    own, margin = views[0].table.iloc[rows[0]], (times[-1] - times[0]) / 60
    title(ax, *((_with_status(str(own.name), own), *_in_words(own, views[0])) if alone else [str(own.name)]))
    ax.set(xlabel=time_label("time", options.period), ylabel=value_label(views[0]))
    ax.set_xlim(times[0] - margin, times[-1] + margin)
    time_ticks(ax.xaxis, options.period)
    legend(ax, entries)
    return ax


def _band(ax: "Axes", x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> None:
    """It widens the axes by at most half of what the rest takes, so that a vague one cannot flatten the samples."""
    (bottom, top), band = ax.dataLim.intervaly, ax.fill_between(x, low, high, color=colour, alpha=0.18, lw=0)
    if np.isfinite([bottom, top]).all() and top > bottom:
        lines = np.concatenate([[bottom, top], *(np.asarray(line.get_ydata(), float) for line in ax.lines)])
        ax.dataLim.intervaly = ax.dataLim.intervaly.clip(
            bottom - (reach := np.ptp(lines[np.isfinite(lines)]) / 2), top + reach
        )
    band.set_zorder(0)


def _with_status(words: str, row: pd.Series) -> str:
    return words if row["status"] == "ok" else f"{words} ({row['status']})"


def _in_words(row: pd.Series, view: View) -> list[str]:
    if np.isnan(row["amplitude"]):
        return []
    period, (amplitude, peak) = view.panel_fit.options.period, (_interval(row, it) for it in ("amplitude", "peak_time"))
    clear = peak[2] - peak[1] < period * (1 - 1e-9)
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
    row, values, others = result._rows([gene])[0], variable(result, covariate), dict(at or {})
    if what != "mesor" and covariate not in modifying(result):
        raise ValueError(f"This fit holds the rhythm the same at every {covariate}. Fit with rhythm_by={covariate!r}.")
    if covariate in others:
        raise ValueError(f"The trend runs over {covariate}, so at cannot hold it fixed.")
    distinct = values.categories if isinstance(values, pd.Categorical) else np.unique(values)
    as_points = isinstance(values, pd.Categorical) or len(distinct) == 2 or f"C({covariate})" in result.terms
    chosen = distinct if as_points else np.linspace(distinct[0], distinct[-1], _TREND_POINTS)
    table = pd.DataFrame([rhythm_at(result, others | {covariate: one}).iloc[row] for one in chosen])
    period, (middle, low, high) = result.settings["period"], (part.to_numpy(float) for part in _interval(table, what))
    if what == "peak_time":
        middle, low, high = _clear_and_unwrapped(middle, low, high, period)
    ax, label = axes(ax), ", ".join(f"{name} {value}" for name, value in others.items())
    place = sum(line.get_gid() == "trend" for line in ax.lines)
    colour, marker = look(place)
    if as_points:
        x = np.arange(len(chosen)) + 0.1 * place
        ax.plot(x, middle, marker, color=colour, ms=4, label=label, gid="trend")
        ax.vlines(x, low, high, colour)
        names = [f"{one:g}" if isinstance(one, float) else str(one) for one in chosen]
        ax.set_xticks(range(len(chosen)), names, rotation=90 * (len("  ".join(names)) > 40), parse_math=False)
        ax.set_xlim(-0.5, len(chosen) - 0.5)
    else:
        ax.plot(chosen, middle, color=colour, marker=marker, ms=3 * bool(others), markevery=5, label=label, gid="trend")
        ax.fill_between(chosen, low, high, color=colour, alpha=0.18, lw=0)
        ax.scatter(distinct, np.zeros(len(distinct)), 30, GREY, marker=2, lw=0.5, transform=ax.get_xaxis_transform())
    _finish_trend(ax, what, views_of(result, [])[0])
    ax.set_xlabel(covariate)
    nothing = "no clear peak" if np.isnan(middle).all() and table[what].notna().any() else ""
    title(ax, _with_status(str(gene), table.iloc[(table["status"] != "ok").argmax()]), nothing)
    return ax


def _clear_and_unwrapped(peak: np.ndarray, low: np.ndarray, high: np.ndarray, period: float) -> np.ndarray:
    """So that midnight cuts no line in two."""
    clear, turns = high - low < period * (1 - 1e-9), np.full(len(peak), np.nan)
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
