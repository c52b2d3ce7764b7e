"""A result as one self-contained HTML page."""

import base64
from collections.abc import Callable
from importlib import resources

import jinja2

from jaxcs import plots
from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.result import Result
from jaxcs.cli.pictures import drawn
from jaxcs.core.status import Status
from jaxcs.losses import is_huber
from jaxcs.offsets.base import mean_of
from jaxcs.panels.own_offsets import as_matched
from jaxcs.support.messages import noting

_TOP_GENES = 25
_DRAWN_GENES = 6
_MOST_PEOPLE = 500


def render(result: Result, source: str) -> str:
    """``source`` says what was read."""
    options, top = result._panel_fit.options, result._top_rows(_TOP_GENES)
    panel: list[tuple[str, str]] = []
    with noting() as notes:
        if (result.table["q_value"] < 0.05).any():
            panel.append(_picture("Peak times on a clock face", lambda ax: plots.clock(result, ax), "polar"))
            if options.corrects:
                panel += [
                    _picture(f"Naive against corrected {what}", lambda ax, w=what: plots.correction(result, ax, what=w))
                    for what in ("amplitude", "peak_time")
                ]
        if (offset := as_matched(options.offset, result._panel_fit.samples)) is not None:
            panel.append(_picture("The offset's distribution", lambda ax: plots.offset(offset, ax)))
        fitted = top[result.table["status"].to_numpy()[top] == "ok"]
        if options.corrects and not options.berkson and len(fitted) and not is_huber(options.loss.function):
            series = result.convergence(result.table.index[fitted])
            panel.append(_picture("Convergence of the series", lambda ax: plots.convergence(series, ax)))
    genes = [
        _picture(str(result.table.index[row]), lambda ax, row=row: plots.draw_gene(result, row, ax))
        for row in top[:_DRAWN_GENES]
    ]
    counts = result.table["status"].value_counts()
    known = not result._panel_fit.samples.on_recorded_time
    if options.offset is None or known:
        clock = "internal time" if known else "recorded time"
    else:
        clock = "the average person's wall clock" if abs(float(mean_of(options.offset))) < 1e-9 else "internal time"
    return _page(
        title=f"Rhythms on {clock}",
        clocks=result.clocks and _clock_pictures(result.clocks),
        source=source,
        headlines=result._headlines(),
        settings=result.settings,
        notes=dict.fromkeys([*result.notes, *notes]),
        failures=[(status, counts[status.label]) for status in Status if status and status.label in counts],
        panel=panel,
        genes=genes,
        top=result.table.iloc[top].iterrows(),
    )


def render_clocks(clocks: Clocks, source: str, settings: dict[str, object], notes: list[str]) -> str:
    return _page(
        title="People's offsets",
        source=source,
        headlines=clocks._headlines(),
        settings=settings,
        notes=notes,
        clocks=_clock_pictures(clocks),
        people=clocks.table.iloc[:_MOST_PEOPLE].iterrows(),
        people_left_out=max(len(clocks.table) - _MOST_PEOPLE, 0),
    )


def _clock_pictures(clocks: Clocks) -> list[tuple[str, str]]:
    return [
        _picture("People's offsets with their intervals", lambda ax: plots.people(clocks, ax)),
        _picture("Each sample's read time against its recorded time", lambda ax: plots.read_times(clocks, ax)),
    ]


def _page(**parts: object) -> str:
    page = resources.files("jaxcs.cli").joinpath("report.html").read_text(encoding="utf-8")
    return jinja2.Template(page, autoescape=True).render(**parts)


def _picture(description: str, draw: Callable[..., object], projection: str | None = None) -> tuple[str, str]:
    return description, base64.b64encode(drawn(draw, "png", (4.4, 3.4), projection)).decode()
