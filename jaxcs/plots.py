"""Pictures of a result. Each takes Matplotlib axes, or makes them, and returns them."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.curves import curves_of
from jaxcs.analyses.result import Result
from jaxcs.analyses.scanning import Scan
from jaxcs.analyses.summary import rows_of
from jaxcs.inference import features
from jaxcs.losses import LINKS
from jaxcs.offsets import BySample, Empirical, Offset
from jaxcs.offsets.base import Centred, checked_offset, mean_of
from jaxcs.offsets.families import Laplace, Uniform, skew_normal_like
from jaxcs.panels.curve_fits import shown_times
from jaxcs.support.arrays import spread_over
from jaxcs.support.clock import wrap
from jaxcs.support.messages import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["clock", "convergence", "correction", "gene", "offset", "people", "periodogram", "power", "read_times"]

_CORRECTED, _NAIVE, _DATA = "#0b5cad", "#d9730d", "#707070"
_MOST_POINTS, _MOST_NAMES = 5000, 24


def _axes(ax: "Axes | None", **options: str) -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(subplot_kw=options, layout="constrained")[1]


def gene(result: Result, name: Hashable, ax: "Axes | None" = None) -> "Axes":
    """A gene's values at their recorded times, the naive curve, and the corrected one with its band.

    Values are adjusted for size factors, covariates and any other period. A repeated name shows its first row.
    """
    return draw_gene(result, int(result._rows([name])[0]), ax)


def draw_gene(result: Result, row: int, ax: "Axes | None") -> "Axes":
    panel_fit, fit = result._panel_fit, result._estimates.rows(np.array([row]))
    options, samples, ax = panel_fit.options, panel_fit.samples, _axes(ax)
    link, waves = panel_fit.loss.link, options.waves
    own = panel_fit.panel.subset(np.array([row]))
    values = np.where(True if own.weights is None else own.weights > 0, own.dense(), np.nan)[0, samples.columns].astype(
        float
    )

    # Covariates are held at their means, where the data are.
    covariates, used = samples.covariates.to_numpy(), fit.theta if np.isfinite(fit.theta[0, 0]) else fit.naive
    others = panel_fit.model.curve_basis(samples.best_time, samples.covariates[list(samples.modifiers)].to_numpy().T)
    others = others[:, waves.first.stop :] @ np.nan_to_num(fit.naive[0, waves.first.stop : waves.curve.stop])
    effects = covariates @ np.nan_to_num(used[0, waves.covariates])
    effects = effects - effects.mean() + others
    if link == LINKS["log"]:
        values = values / np.exp(effects + samples.log_depth)
    elif link == LINKS["identity"]:
        values = values - effects
    recorded, (first, last) = (
        samples.time if options.on_a_line else samples.time % options.period,
        shown_times(panel_fit),
    )
    ax.scatter(recorded, values, s=9, color=_DATA, alpha=0.5, lw=0, label="data, at recorded time")

    times = np.linspace(first, last, 241)
    value, low, high, naive = (line[0] for line in curves_of(result, np.array([row]), times))
    if options.corrects or not samples.on_recorded_time:
        ax.plot(times, naive, "--", color=_NAIVE, label="naive")
    ax.plot(times, value, color=_CORRECTED, label="corrected" if options.corrects else "fit")
    ax.fill_between(times, low, high, color=_CORRECTED, alpha=0.18, lw=0)
    status = result.table["status"].iloc[row]
    ax.set_title(f"{panel_fit.panel.genes[row]}" + ("" if status == "ok" else f" ({status})"), parse_math=False)
    ax.set(xlabel="time", ylabel="value")
    if not options.on_a_line:
        ax.set(xlim=(0, options.period), xticks=np.linspace(0, options.period, 5))
    ax.legend(fontsize="small")
    return ax


def _rhythmic(result: Result, q: float) -> pd.DataFrame:
    return result.table[(result.table["q_value"] < q) & (result.table["status"] == "ok")].nsmallest(
        _MOST_POINTS, "p_value"
    )


def clock(result: Result, ax: "Axes | None" = None, *, q: float = 0.05) -> "Axes":
    """Peak times and amplitudes on a clock face, for the genes below this q-value. ``ax`` must be polar."""
    face: Any = _axes(ax, projection="polar")
    if face.name != "polar":
        raise ValueError("A clock face needs polar axes: plt.subplots(subplot_kw={'projection': 'polar'}).")
    table, period = _rhythmic(result, q), result.settings["period"]
    face.set_theta_zero_location("N")
    face.set_theta_direction(-1)
    face.scatter(
        table["peak_time"] / period * features.TURN, table["amplitude"], s=9, color=_CORRECTED, alpha=0.6, lw=0
    )
    face.set_xticks(np.arange(8) / 8 * features.TURN, [f"{hour:.3g}" for hour in np.arange(8) / 8 * period])
    face.set_ylim(bottom=0)
    face.set_yticks(face.get_yticks()[1::2])
    face.tick_params(axis="y", labelsize="small")
    face.set_title(f"Peak time and amplitude (q < {q:g})")
    return face


def correction(result: Result, ax: "Axes | None" = None, *, what: str = "amplitude", q: float = 0.05) -> "Axes":
    """Corrected against naive ``"amplitude"`` or ``"peak_time"``, for the genes below this q-value."""
    if what not in ("amplitude", "peak_time"):
        raise ValueError(f"what must be 'amplitude' or 'peak_time', not {what!r}.")
    table, ax, words = _rhythmic(result, q), _axes(ax), what.replace("_", " ")
    ax.axline((0, 0), slope=1, color=_DATA, lw=0.8, label="no change")
    ax.scatter(table[f"naive_{what}"], table[what], s=9, color=_CORRECTED, alpha=0.6, lw=0)
    ax.set(xlabel=f"naive {words}", ylabel=f"corrected {words}", title=f"What the correction did: {words}")
    ax.legend(fontsize="small")
    return ax


def offset(offset: Offset, ax: "Axes | None" = None) -> "Axes":
    """An offset's distribution. One that is given by κ alone is drawn as the skew-normal with its moments.

    A ``BySample`` is drawn as a line for each of its distributions.
    """
    if checked_offset(offset) is None:
        raise ValueError("There is no offset to draw.")
    if isinstance(offset, BySample):
        return _by_sample(offset, _axes(ax))
    ax, (mean, sd, _) = _axes(ax), offset.moments()
    if isinstance(offset, Empirical):
        ax.hist(offset.values, bins=min(max(offset.people // 4, 5), 40), color=_CORRECTED, alpha=0.7, ec="white")
        ax.set_ylabel("people")
    elif sd > 0:
        points = np.linspace(mean - 4.5 * sd, mean + 4.5 * sd, 401)
        ax.fill_between(points, _density(offset, points), color=_CORRECTED, alpha=0.7, lw=0)
        ax.set(ylabel="density", ylim=(0, None))
    ax.axvline(float(mean), color=_NAIVE)
    ax.set(xlabel="recorded time − internal time", title=f"Offset: mean {mean:.2f}, SD {sd:.2f}")
    return ax


def _by_sample(offset: BySample, ax: "Axes") -> "Axes":
    table = pd.DataFrame(np.column_stack(np.atleast_1d(*offset.numbers(24))), columns=["mean", "sd"])
    mean, sd = table.drop_duplicates().sort_values(["mean", "sd"]).to_numpy().T
    ax.hlines(np.arange(len(mean)), mean - sd, mean + sd, _CORRECTED, lw=1, alpha=0.6)
    ax.scatter(mean, np.arange(len(mean)), s=12, color=_CORRECTED, lw=0)
    ax.set(xlabel="recorded time − internal time", ylabel="samples", yticks=[], title="Offsets by sample: mean ± SD")
    return ax


def _density(offset: Offset, points: np.ndarray) -> np.ndarray:
    from scipy import stats

    if isinstance(offset, Centred):
        return _density(offset.offset, points + mean_of(offset.offset))
    if isinstance(offset, Uniform):
        return stats.uniform.pdf(points, offset.low, offset.high - offset.low)
    if isinstance(offset, Laplace):
        return stats.laplace.pdf(points, offset.mean, offset.scale)
    location, lean, variance = skew_normal_like(offset).parts()
    return stats.skewnorm.pdf(points, lean / np.sqrt(variance), location, np.sqrt(variance + lean**2))


def people(clocks: Clocks, ax: "Axes | None" = None) -> "Axes":
    """People's estimated offsets with their intervals, from early to late."""
    table, ax = _checked(clocks).table.sort_values("offset"), _axes(ax)
    places, colours = np.arange(len(table)), np.where(table["status"] == "ok", _CORRECTED, _NAIVE).tolist()
    ax.axvline(clocks.settings["mean"], color=_DATA, lw=0.8)
    ax.hlines(places, table["offset_low"], table["offset_high"], colours, lw=1, alpha=0.6)
    ax.scatter(table["offset"], places, s=12, c=colours, lw=0)
    named = len(table) <= _MOST_NAMES
    ax.set_yticks(places if named else [], map(str, table.index) if named else [], fontsize="x-small", parse_math=False)
    title = f"SD {clocks.sd:.2f} ({clocks.sd_low:.2f} to {clocks.sd_high:.2f})"
    ax.set(xlabel="offset (later clocks to the right)", ylabel="" if named else "people", title=f"Offsets: {title}")
    return ax


def read_times(clocks: Clocks, ax: "Axes | None" = None) -> "Axes":
    """The internal time that each sample's genes show, against its recorded time. Suspect samples are named."""
    samples, period, ax = _checked(clocks).samples, clocks.settings["period"], _axes(ax)
    samples = samples[samples["status"] != "untimed"]
    recorded, suspect = (samples["time"] % period).to_numpy(), (samples["status"] != "ok").to_numpy()
    # Unwrapped about the line, so that midnight cuts no cloud in two.
    expected = recorded - clocks.settings["mean"]
    read = expected + wrap(samples["read_time"].to_numpy() - expected, period)
    ax.axline((clocks.settings["mean"], 0), slope=1, color=_DATA, lw=0.8, label="the average clock")
    ax.scatter(recorded[~suspect], read[~suspect], s=9, color=_CORRECTED, alpha=0.6, lw=0)
    if suspect.any():
        ax.scatter(recorded[suspect], read[suspect], s=24, color=_NAIVE, marker="x", label="suspect")
    for at in np.flatnonzero(suspect)[:_MOST_NAMES]:
        ax.annotate(f" {samples.index[at]}", (recorded[at], read[at]), fontsize="x-small", parse_math=False)
    ax.set(xlabel="recorded time", ylabel="read time", title="The time that each sample shows")
    ax.legend(fontsize="small")
    return ax


def _checked(clocks: object) -> Clocks:
    if not isinstance(clocks, Clocks):
        raise TypeError("Pass what estimate_offsets returns, or result.clocks of a fit with offset='estimate'.")
    return clocks


def convergence(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """The size of each term beside the first, from ``result.convergence()``: up to 50 genes, and the median."""
    if not isinstance(table, pd.DataFrame) or "term_size" not in table:
        raise TypeError("Pass the table that result.convergence() returns.")
    ax, orders = _axes(ax), np.arange(table["order"].max() + 1)
    sizes = pd.DataFrame(table["term_size"].to_numpy().reshape(-1, len(orders)))
    sizes = sizes.div(sizes[0], axis=0)
    sizes = sizes.where(sizes > 1e-6)  # a term that vanishes has no place on a log scale
    ax.plot(orders, sizes[:50].T, ".", color=_DATA, alpha=0.3)
    typical = sizes.median().dropna()
    ax.plot(typical.index, typical, "o-", color=_CORRECTED, label="median gene")
    ax.set(yscale="log", xlabel="order", ylabel="term size ÷ naive amplitude", title="Convergence of the series")
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    return ax


def periodogram(scan: Scan, name: Hashable = None, ax: "Axes | None" = None, *, q: float = 0.05) -> "Axes":
    """The share of a gene's variance that each period explains, with the best one and its interval.

    Without a name: the mean of the genes below this q-value, and that of the others. A repeated name shows its first
    row.
    """
    if not isinstance(scan, Scan):
        raise TypeError("Pass what scan_periods returns.")
    table, rows, ax = scan.table, rows_of(scan.table.index, name), _axes(ax)
    if name is None:
        groups = {"rhythmic": (table["q_value"] < q, _CORRECTED), "other": (table["q_value"] >= q, _DATA)}
        for words, (members, colour) in groups.items():
            if len(some := rows[members]):
                shares = scan._periodogram(spread_over(some, _MOST_POINTS)).mean()
                ax.plot(shares.index, shares, color=colour, label=f"mean of {counted(len(some), f'{words} gene')}")
        ax.set_title(f"The panel's periodogram (q < {q:g})")
    else:
        own, shares = table.iloc[rows[0]], scan._periodogram(rows[:1]).iloc[0]
        ax.plot(shares.index, shares, color=_CORRECTED)
        if np.isfinite(own["period"]):
            best = "corrected" if scan._scanner.search.classical is not None else "best"
            label = f"{best} period {own['period']:.3g}, p = {own['p_value']:.2g}"
            ax.axvline(own["period"], color=_NAIVE, label=label)
            ax.axvspan(own["period_low"], own["period_high"], color=_NAIVE, alpha=0.15, lw=0, label="its interval")
        ax.set_title(f"{own.name}" + ("" if own["status"] == "ok" else f" ({own['status']})"), parse_math=False)
    ax.set(xlabel="period", ylabel="share of variance explained", xlim=scan.settings["periods"], ylim=(0, None))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def power(table: pd.DataFrame, ax: "Axes | None" = None, *, what: str = "power") -> "Axes":
    """``"power"``, ``"amplitude_se"`` or ``"peak_time_se"`` against the study's size, with a line for each amplitude.

    ``table`` is from ``jaxcs.power`` with a list of ``people`` or ``replicates``.
    """
    if not isinstance(table, pd.DataFrame) or not {"amplitude", "people", "samples"} <= set(table):
        raise TypeError("Pass the table that jaxcs.power returns.")
    if what not in ("power", "amplitude_se", "peak_time_se"):
        raise ValueError(f"what must be 'power', 'amplitude_se' or 'peak_time_se', not {what!r}.")
    ax, size = _axes(ax), "samples" if table["people"].equals(table["samples"]) else "people"
    offset = "" if (given := table.attrs.get("offset", "none")) == "none" else f", {given}"
    for amplitude, rows in table.sort_values(size).groupby("amplitude"):
        ax.plot(rows[size], rows[what], "o-", ms=3, label=f"amplitude {amplitude:g}{offset}")
    level = f" to find p < {table.attrs['alpha']:g}" if what == "power" and "alpha" in table.attrs else ""
    if what == "power" and table.attrs.get("target"):
        ax.axhline(table.attrs["target"], color=_DATA, lw=0.8)
    ax.set(xlabel=size, ylabel=what.replace("_se", " SE").replace("_", " ") + level)
    ax.set_ylim(0, 1.02 if what == "power" else None, auto=what != "power")
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    return ax
