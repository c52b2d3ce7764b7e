"""The heatmap: genes by their peaks, and samples by their times."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcs.analyses.comparison import Comparison
from jaxcs.analyses.result import Result
from jaxcs.analyses.summary import Genes, rows_of
from jaxcs.analyses.viewing import views_of
from jaxcs.analyses.views import View
from jaxcs.plots.style import MOST_POINTS, axes, shortened, shortened_apart
from jaxcs.support.display import time_label, time_step
from jaxcs.support.messages import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES, _MOST_TICKS, _MOST_BANDS, _DEEPEST = 30, 16, 500, 2.5


def heatmap(
    result: Result | Comparison,
    ax: "Axes | None" = None,
    *,
    genes: Genes = None,
    q: float = 0.05,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
) -> "Axes":
    """Rhythmic genes in the order of their peaks, against samples in the order of time, with groups side by side.

    Samples are ordered by their expected internal times. Values are adjusted as in ``gene``, and those of a log link
    are logged. Each gene is centred within each group, and divided by one SD for all groups, so that a lost rhythm
    looks pale. A missing value is grey. Over 500 genes are averaged into 500 rows.

    Args:
        result: From ``fit`` or ``compare``.
        ax: The axes to draw on.
        genes: Those to show. By default the 5,000 clearest that are rhythmic, in any group of a comparison. A gene
            stands at its peak in the first group where it is rhythmic.
        q: The q-value below which a gene is rhythmic.
        by: Covariates of a fit that split the samples into groups, as in ``gene``.
        at: Values at which to hold other covariates, as in ``gene``.
    """
    views = views_of(result, by, at)
    if not any(view.members.any() for view in views):
        raise ValueError(f"No sample has the levels {at}.")
    rows, words = _chosen(views if isinstance(result, Comparison) or at else views_of(result, []), genes, q)
    rows = rows[np.argsort(_peaks(views, rows, q), kind="stable")]
    orders = [np.argsort(view.internal_times, kind="stable") for view in views]
    blocks = _standardised([_on_link_scale(view, rows)[:, order] for view, order in zip(views, orders, strict=True)])
    ax, period = axes(ax, min(1.6 + 0.1 * len(rows), 3.9)), views[0].panel_fit.options.period
    gap, start, ticks, middles = sum(map(len, orders)) / 50, 0.0, dict[float, str](), []
    for view, order, block in zip(views, orders, blocks, strict=True):
        extent = start, start + len(order), len(rows) - 0.5, -0.5
        image = ax.imshow(_in_bands(block), "RdBu_r", vmin=-_DEEPEST, vmax=_DEEPEST, aspect="auto", extent=extent)
        image.set(cmap=image.get_cmap().with_extremes(bad="#999999"), interpolation="none")
        own = _ticks(view.internal_times[order], period, max(2, _MOST_TICKS // max(len(views), 2)))
        for place, label in own.items():
            if start + place - max(ticks, default=-np.inf) > 2.4 * gap * (1.4 if len(rows) <= _MOST_NAMES else 1):
                ticks[start + place] = label
        middles.append(start + len(order) / 2)
        start += len(order) + gap
    moved = any((view.internal_times != view.recorded_times).any() for view in views)
    ax.set(xlim=(0, start - gap), xlabel=time_label(f"samples by {'internal ' * moved}time", period), ylabel=words)
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize="x-small" if len(views) < 3 else "xx-small")
    names = shortened_apart(views[0].table.index[rows], 18) if len(rows) <= _MOST_NAMES else []
    ax.set_yticks(range(len(names)), names, fontsize="x-small", parse_math=False)
    ax.spines[:].set_visible(False)
    letters = (50 - 1.3 * max(map(len, names), default=0)) / start  # that fit over one sample
    _head_groups(ax, [view.label for view in views], middles, letters * min(map(len, orders)))
    bar = ax.figure.colorbar(
        image, ax=ax, shrink=0.5 if len(rows) > 12 else 0.9, aspect=15, pad=0.03, ticks=[-2, 0, 2], extend="both"
    )
    bar.set_label("SDs from the mean", fontsize="x-small")
    bar.ax.tick_params(labelsize="x-small")
    return ax


def _head_groups(ax: "Axes", labels: list[str], middles: list[float], room: float) -> None:
    """Headings stand upright if a word has more letters than there is room for."""
    parts = [[shortened(part, 18) for part in label.split(", ")] for label in labels]
    upright = max(len(part) for own in parts for part in own) > room
    above: dict[str, Any] = {"xycoords": ax.get_xaxis_transform(), "xytext": (0, 3), "textcoords": "offset points"}
    for own, middle in zip(parts, middles, strict=True):
        heading = (", " if upright and room < 3.5 * len(own) else "\n").join(own)
        ax.annotate(
            heading,
            (middle, 1),
            ha="center",
            va="bottom",
            fontsize="x-small",
            rotation=90 * upright,
            parse_math=False,
            **above,
        )


def _chosen(views: list[View], genes: Genes, q: float) -> tuple[np.ndarray, str]:
    """The rows to show, and the words for them."""
    if genes is not None:
        rows = rows_of(views[0].table.index, genes)
        return rows, "" if len(rows) <= _MOST_NAMES else f"{counted(len(rows), 'gene')}, by peak time"
    least = np.fmin.reduce([view.table["q_value"].to_numpy() for view in views])
    if not (count := int((least < q).sum())):
        raise ValueError(f"No gene is rhythmic at q < {q:g}. Raise q, or name some with genes=.")
    words = counted(count, "gene") if count <= MOST_POINTS else f"top {MOST_POINTS:,} of {count:,}"
    words += f" at q < {q:g}" + ", by peak time" * (count > _MOST_NAMES)
    return np.argsort(least, kind="stable")[: min(count, MOST_POINTS)], words


def _peaks(views: list[View], rows: np.ndarray, q: float) -> np.ndarray:
    """In the first group where each gene is rhythmic, or else where it is clearest; naive if its correction failed."""
    tables = [view.table.iloc[rows] for view in views]
    peaks = np.array([np.where(one["peak_time"].isna(), one["naive_peak_time"], one["peak_time"]) for one in tables])
    doubts = np.array([np.where(one["q_value"] < q, 0, one["p_value"].fillna(2)) for one in tables])
    return peaks[doubts.argmin(axis=0), np.arange(len(rows))]


def _on_link_scale(view: View, rows: np.ndarray) -> np.ndarray:
    values = view.values(rows)
    if view.link != "log":
        return values
    # Zeros stand at half of the gene's least other value, whatever its unit.
    least = np.where(values > 0, values, np.inf).min(axis=1, keepdims=True)
    return np.log(np.maximum(values, np.where(np.isfinite(least), least / 2, 1.0)))


def _standardised(blocks: list[np.ndarray]) -> list[np.ndarray]:
    blocks = [block - pd.DataFrame(block).mean(axis=1).to_numpy()[:, None] for block in blocks]
    sd = np.sqrt(pd.DataFrame(np.hstack(blocks) ** 2).mean(axis=1).to_numpy())[:, None]
    return [block / np.where(sd > 0, sd, 1.0) for block in blocks]


def _in_bands(block: np.ndarray) -> np.ndarray:
    """Neighbours are averaged, where a screen or a printer would show some and drop the rest."""
    bands = np.arange(len(block)) * min(_MOST_BANDS, len(block)) // len(block)
    return pd.DataFrame(block).groupby(bands).mean().to_numpy()


def _ticks(times: np.ndarray, period: float, most: int) -> dict[float, str]:
    """Under the middle of each time of a schedule; or else where the sorted times pass each round hour."""
    distinct, first, counts = np.unique(times.round(6), return_index=True, return_counts=True)
    if (
        len(distinct) <= 3 * most
        and counts.mean() >= 2
        and (distinct == distinct.round(1)).all()
        or len(distinct) <= most
    ):
        every = -(-len(distinct) // most)
        return {
            at + count / 2: f"{time:.3g}"
            for time, at, count in zip(distinct[::every], first[::every], counts[::every], strict=True)
        }
    span = max(np.ptp(times), period)
    step = time_step(span, period, min(most, 4)) or float(f"{span / min(most, 4):.1g}")
    hours = np.arange(np.floor(times[0] / step), np.floor(times[-1] / step) + 1) * step
    places = np.searchsorted(times, hours - 1e-9)
    return {float(at): f"{hour + 0.0:g}" for at, hour in zip(places, hours, strict=True) if at < len(times)}
