"""One picture, as bytes or as a file."""

import io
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


def drawn(
    draw: Callable[..., object], ending: str, size: tuple[float, float] = (6.4, 4.2), projection: str | None = None
) -> bytes:
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.add_subplot(projection=projection))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a gene's name may be in a script that the font lacks
        figure.savefig(image, format=ending, dpi=130)
    return image.getvalue()


def write_plot(path: Path, draw: Callable[..., object]) -> None:
    with atomically(path) as (stream,):
        stream.write(drawn(draw, _format_of(path)))
    click.echo(f"Wrote {path}", err=True)
