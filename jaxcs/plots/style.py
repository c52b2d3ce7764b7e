"""What all pictures share: their size, colours, lettering and ticks."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from jaxcs.support.display import COLOURS, time_step

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

CORRECTED, NAIVE, GREY = COLOURS[0], COLOURS[1], "#707070"
MOST_POINTS, MOST_NAMES = 5000, 24
_MARKERS = "os^Dv<>P"
_COLUMN, _DOTS_AN_INCH, _LETTERS_A_LINE = 3.5, 200, 40


def axes(ax: "Axes | None", height: float = 2.9, **options: str) -> "Axes":
    """Lettering is relative to Matplotlib's ``font.size``, and about 8 points by default."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(_COLUMN, height), dpi=_DOTS_AN_INCH, subplot_kw=options, layout="constrained")[1]
    elif not hasattr(ax, "scatter"):
        raise TypeError(f"ax must be Matplotlib axes, not {ax!r}. Give other arguments by name.")
    ax.tick_params(labelsize="small")
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set(fontsize="small", parse_math=False)
    if ax.name != "polar":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(name: str, most: int) -> str:
    """Names differ at either end, so the middle goes."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}"


def shortened_apart(names: Iterable[object], most: int) -> list[str]:
    """Longer than ``most``, if it takes that to keep different names different."""
    whole = [str(name) for name in names]
    while len(set(short := [shortened(name, most) for name in whole])) < len(set(whole)):
        most += 2
    return short


def title(ax: "Axes", *lines: str) -> None:
    """A user's names are never read as mathematics."""
    wrapped = (
        textwrap.fill(
            " ".join(shortened(word, 30) for word in line.split(" ")), _LETTERS_A_LINE, max_lines=3, placeholder="…"
        )
        for line in lines
        if line
    )
    ax.set_title("\n".join(wrapped), fontsize="small", parse_math=False)


def legend(ax: "Axes", entries: list[tuple[Any, str]] | None = None) -> None:
    """It stands under the axes, where it hides no data, if the figure has a layout that will make room for it."""
    from matplotlib.transforms import offset_copy

    handles, labels = zip(*entries, strict=True) if entries else ax.get_legend_handles_labels()
    if not handles:
        return
    columns = max(1, min(len(labels), 56 // (max(map(len, labels)) + 6)))
    under = offset_copy(
        ax.transAxes, ax.figure.figure, y=-3.2 * ax.xaxis.label.get_fontproperties().get_size(), units="points"
    )
    place: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": under,
        "ncols": columns,
    }
    if ax.figure.figure.get_layout_engine() is None:
        place = {"loc": "best"}
    texts = ax.legend(
        handles, [""] * len(labels), fontsize="x-small", frameon=False, columnspacing=1, markerscale=1.3, **place
    ).get_texts()
    for text, label in zip(texts, labels, strict=True):  # set here, or a name that starts with _ would be dropped
        text.set(text=shortened(label, 56), parse_math=False)


def look(place: int) -> tuple[str, str]:
    """The colour and the marker of a group. Markers tell groups apart in grey too."""
    return COLOURS[place % len(COLOURS)], _MARKERS[(place + place // len(COLOURS)) % len(_MARKERS)]


def time_ticks(axis: "Axis", period: float, folded: bool = False) -> None:
    """Call it once the limits are known. ``folded`` names each tick by its time within the period."""
    from matplotlib.ticker import MultipleLocator

    low, high = axis.get_view_interval()
    if step := time_step(abs(high - low), period):
        axis.set_major_locator(MultipleLocator(step))
    axis.set_major_formatter(lambda time, _: f"{round(time % period if folded else time, 9) + 0.0:g}".replace("-", "−"))
