"""Put a run's words, numbers and scripts together as one page."""

import base64
import hashlib
import json
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from plotly.offline import get_plotlyjs

from jaxcs.analyses.clocks import Clocks
from jaxcs.analyses.summary import Settings
from jaxcs.analyses.views import View
from jaxcs.cli.report import methods
from jaxcs.cli.report.genes import genes_section
from jaxcs.cli.report.packing import deflated
from jaxcs.cli.report.people import people_section
from jaxcs.core.status import Status
from jaxcs.offsets.base import mean_of
from jaxcs.offsets.by_sample import Mixture
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.support.display import COLOURS, time_step, time_unit

USUAL_SIZE = 14_800_000  # bytes, which leaves the words room under 15 MB
_INTERNAL, _AVERAGE, _RECORDED = "internal time", "the average person's wall clock", "recorded time"
_SCRIPTS = ("unpack.js", "numbers.js", "table.js", "charts.js", "genes.js", "people.js", "start.js")


@dataclass(frozen=True, kw_only=True)
class Report:
    lines: list[str]  # what was read, and what was found
    notes: list[str]
    settings: Settings
    table: pd.DataFrame  # as it was written, with the annotation
    annotation: Collection[str]
    views: list[View]
    clocks: Mapping[Hashable, Clocks]  # by group, or under the key None
    subject: pd.Series | None
    flags: methods.Flags
    of_people: bool = False  # they come first, and the genes follow

    def page(self) -> str:
        period, counts = self.settings["period"], self.table["status"].value_counts()
        library, script = get_plotlyjs(), "\n".join(map(_asset, _SCRIPTS))
        plotly = deflated(library.encode())
        people = people_section(self.clocks, self.subject) if self.clocks else None
        room = USUAL_SIZE - sum(map(len, [plotly, script, json.dumps(people)]))
        data: dict[str, Any] = {
            "colours": COLOURS,
            "period": period,
            "compares": self._compares,
            "unit": time_unit(period),
            "tick": time_step(period, period),
            "genes": genes_section(self.table, self.annotation, self.views, room),
            "people": people,
        }
        return jinja2.Template(_asset("page.html"), autoescape=True).render(
            title=self._title(),
            report=self,
            methods=methods.paragraph(self.settings, self.flags, self.views, self.clocks),
            failures=[(status, counts[status.label]) for status in Status if status and status.label in counts],
            corrected=any(view.is_corrected for view in self.views),
            data=data,
            style=_asset("page.css"),
            plotly=plotly,
            notice=library[: library.index("*/")].replace("* ", "").strip("/*\n "),
            script=script,
            # The browser runs this script and what it loads, and no other, whatever a name holds.
            hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )

    def _title(self) -> str:
        if self.of_people:
            return "People's offsets"
        clocks = {_clock_of(view.panel_fit) for view in self.views}
        clock = next(name for name in (_INTERNAL, _AVERAGE, _RECORDED) if name in clocks)
        return f"Rhythms {'compared ' * self._compares}on {clock}"

    @property
    def _compares(self) -> bool:
        return "reference" in self.settings or bool(self.settings.get("versus"))


def _clock_of(fit: PanelFit) -> str:
    offset = fit.options.offset if fit.options.corrects else None
    if isinstance(offset, Mixture) and offset.source.mean_removed and np.isnan(fit.samples.known_offset).all():
        return _AVERAGE
    if not fit.samples.on_recorded_time or (offset is not None and abs(float(mean_of(offset))) > 1e-9):
        return _INTERNAL
    return _RECORDED if offset is None else _AVERAGE


def _asset(name: str) -> str:
    return resources.files("jaxcs.cli.report").joinpath("assets", name).read_text(encoding="utf-8")
