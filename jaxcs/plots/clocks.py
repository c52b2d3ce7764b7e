"""Pictures of offsets, given or estimated."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcs.analyses.clocks import Clocks
from jaxcs.offsets import BySample, Empirical, Offset
from jaxcs.offsets.base import Centred, checked_offset, mean_of
from jaxcs.offsets.families import Laplace, Uniform, skew_normal_like
from jaxcs.plots.style import CORRECTED, GREY, MOST_NAMES, NAIVE, axes, legend, shortened_apart, time_ticks, title
from jaxcs.support.clock import wrap
from jaxcs.support.display import time_label, time_unit, with_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def offset(offset: Offset, ax: "Axes | None" = None) -> "Axes":
    """An offset's distribution. One that is given by κ alone is drawn as the skew-normal with its moments.

    A ``BySample`` is drawn as a line for each of its distributions.
    """
    if checked_offset(offset) is None:
        raise ValueError("There is no offset to draw.")
    if isinstance(offset, BySample):
        return _by_sample(offset, axes(ax))
    ax, (mean, sd, _) = axes(ax), offset.moments()
    if isinstance(offset, Empirical):
        ax.hist(offset.values, bins=min(max(offset.people // 4, 5), 40), color=CORRECTED, alpha=0.7, ec="white")
        ax.set_ylabel("people")
    elif sd > 0:
        points = np.linspace(mean - 4.5 * sd, mean + 4.5 * sd, 401)
        ax.fill_between(points, _density(offset, points), color=CORRECTED, alpha=0.7, lw=0)
        ax.set(ylabel="density", ylim=(0, None))
    ax.axvline(float(mean), color=NAIVE, label="mean")
    ax.set(xlabel="recorded time − internal time")
    title(ax, f"Offset: mean {round(float(mean), 1) + 0.0:g}, SD {float(f'{sd:.2g}'):g}".replace("-", "−"))
    legend(ax)
    return ax


def _by_sample(offset: BySample, ax: "Axes") -> "Axes":
    table = pd.DataFrame(np.column_stack(np.atleast_1d(*offset.numbers(24))), columns=["mean", "sd"])
    mean, sd = table.drop_duplicates().sort_values(["mean", "sd"]).to_numpy().T
    ax.hlines(np.arange(len(mean)), mean - sd, mean + sd, CORRECTED, lw=1, alpha=0.6)
    ax.scatter(mean, np.arange(len(mean)), s=12, color=CORRECTED, lw=0)
    ax.set(xlabel="recorded time − internal time", ylabel="samples", yticks=[])
    title(ax, "Offsets by sample: mean ± SD")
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
    table, ax = _checked(clocks).table.sort_values("offset"), axes(ax)
    places, colours = np.arange(len(table)), np.where(table["status"] == "ok", CORRECTED, NAIVE).tolist()
    ax.axvline(clocks.settings["mean"], color=GREY, lw=0.8)
    ax.hlines(places, table["offset_low"], table["offset_high"], colours, lw=1, alpha=0.6)
    ok = (table["status"] == "ok").to_numpy()
    ax.scatter(table["offset"][ok], places[ok], s=12, color=CORRECTED, lw=0)
    if not ok.all():
        ax.scatter(table["offset"][~ok], places[~ok], s=24, color=NAIVE, marker="x", label="has a suspect sample")
        legend(ax)
    named = len(table) <= MOST_NAMES
    ax.set_yticks(
        places if named else [],
        shortened_apart(table.index, 18) if named else [],
        fontsize="x-small",
        parse_math=False,
    )
    period = clocks.settings["period"]
    ax.set(xlabel=time_label("offset", period) + ", later clocks to the right", ylabel="" if named else "people")
    time_ticks(ax.xaxis, period)
    title(ax, f"Offsets: SD {with_interval(clocks.sd, clocks.sd_low, clocks.sd_high, time_unit(period))}")
    return ax


def read_times(clocks: Clocks, ax: "Axes | None" = None) -> "Axes":
    """The internal time that each sample's genes show, against its recorded time. Suspect samples are named."""
    samples, period, ax = _checked(clocks).samples, clocks.settings["period"], axes(ax)
    samples = samples[samples["status"] != "untimed"]
    recorded, suspect = (samples["time"] % period).to_numpy(), (samples["status"] != "ok").to_numpy()
    # Unwrapped about the line, so that midnight cuts no cloud in two.
    expected = recorded - clocks.settings["mean"]
    read = expected + wrap(samples["read_time"].to_numpy() - expected, period)
    ax.axline((clocks.settings["mean"], 0), slope=1, color=GREY, lw=0.8, label="the average clock")
    ax.scatter(recorded[~suspect], read[~suspect], s=9, color=CORRECTED, alpha=0.6, lw=0)
    if suspect.any():
        ax.scatter(recorded[suspect], read[suspect], s=24, color=NAIVE, marker="x", label="suspect")
    for at in np.flatnonzero(suspect)[:MOST_NAMES]:
        ax.annotate(f" {samples.index[at]}", (recorded[at], read[at]), fontsize="x-small", parse_math=False)
    ax.set(xlabel=time_label("recorded time", period), ylabel=time_label("read time", period))
    time_ticks(ax.xaxis, period)
    time_ticks(ax.yaxis, period, folded=True)
    title(ax, "The time that each sample shows")
    legend(ax)
    return ax


def _checked(clocks: object) -> Clocks:
    if not isinstance(clocks, Clocks):
        raise TypeError("Pass what estimate_offsets returns, or result.clocks of a fit with offset='estimate'.")
    return clocks
