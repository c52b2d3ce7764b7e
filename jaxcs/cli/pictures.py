"""The picture of ``--plot``."""

import warnings
from collections.abc import Callable
from pathlib import Path

import click

from jaxcs.support.drafts import atomically

_FORMATS = ("png", "svg", "pdf")


def files_for(plot: Path | None) -> list[Path]:
    """What --plot creates. An unknown format is refused."""
    return [plot] if plot and _format_of(plot) else []


def _format_of(path: Path) -> str:
    if (ending := path.suffix.lower().lstrip(".")) not in _FORMATS:
        raise ValueError(f"Cannot tell the format of {path.name}. End it in .png, .svg or .pdf.")
    return ending


def write_plot(path: Path, draw: Callable[..., object]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.8, 3.6), layout="constrained")
    draw(figure.add_subplot())
    with atomically(path) as (stream,), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a gene's name may be in a script that the font lacks
        figure.savefig(stream, format=_format_of(path), dpi=200)
    click.echo(f"Wrote {path}", err=True)
