"""The genes' part of the page: their table, and the samples and curves of as many as there is room for."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxcs.analyses.viewing import value_label
from jaxcs.analyses.views import View
from jaxcs.cli.report.columns import Columns
from jaxcs.cli.report.packing import Fields, Numbers, within
from jaxcs.model.linear import Model
from jaxcs.model.waves import Waves
from jaxcs.panels.curve_fits import shown_times
from jaxcs.support.display import time_step

# In bytes. The table goes first, and the drawings take what it leaves of the usual room.
ROOM_FOR_TABLE, LEAST_FOR_DRAWINGS = 25_000_000, 3_000_000
_CELLS_A_PART, _POINTS = 2**17, 97
_OF_A_RHYTHM = [*(name + end for name in ("amplitude", "peak_time") for end in ("", "_low", "_high")), "q_value"]


def genes_section(table: pd.DataFrame, annotation: Collection[str], views: list[View], room: int) -> dict[str, Any]:
    """``table`` has the same number of rows for each gene, and they stand together."""
    if not any(view.is_corrected for view in views):  # they would repeat their neighbours
        table = table.drop(columns=list({"naive_amplitude", "naive_peak_time"} - set(annotation)), errors="ignore")
    columns, genes = Columns.of(table, "gene", annotation), len(views[0].table)
    each, order = len(table) // genes, _clearest_first(columns, views)

    def of_table(rows: np.ndarray) -> Fields:
        return columns.fields((rows[:, None] * each + np.arange(each)).ravel())

    listed = within(ROOM_FOR_TABLE, order, max(1, _CELLS_A_PART // (each * table.shape[1])), of_table)
    drawings = _Drawings(views)
    shared = drawings.shared()
    room = max(room - listed.size - len(json.dumps(shared)), LEAST_FOR_DRAWINGS)
    drawn = within(room, order[: listed.genes], drawings.step, drawings.fields)
    return {
        "columns": columns.shown(),
        "parts": listed.parts,
        "rowsEach": each,
        "counts": {"all": genes, "listed": listed.genes, "drawn": drawn.genes},
        "drawings": {"parts": drawn.parts, **shared},
    }


def _clearest_first(columns: Columns, views: list[View]) -> np.ndarray:
    """By the least p-value of a gene's rows and rhythms, so that one with a clear rhythm and no change is not lost."""
    p_values = [columns.table["p_value"], *(view.table["p_value"] for view in views)]
    least = np.fmin.reduce(np.hstack([one.to_numpy().reshape(len(views[0].table), -1) for one in p_values]), axis=1)
    return np.argsort(least, kind="stable")


class _Drawings:
    """A cosinor travels as its values at a few even times, from which the page interpolates it exactly.

    The square of its band's margin has twice its harmonics. A curve of another shape travels point by point.
    """

    def __init__(self, views: list[View]) -> None:
        self.views, self.options = views, views[0].panel_fit.options
        self.times = np.linspace(*shown_times(views[0].panel_fit), max(_POINTS, 24 * self.options.harmonics + 1))
        self.link = views[0].link
        (self.nodes, self.of_line), (self.margin_nodes, self.of_margin) = map(self._interpolation, (1, 2))
        cells = sum(int(view.members.sum()) + 2 * len(self.nodes) + len(self.margin_nodes) for view in views)
        self.step = max(1, _CELLS_A_PART // cells)

    def _interpolation(self, power: int) -> tuple[np.ndarray, list[list[float]] | None]:
        if self.options.curve:
            return self.times, None
        waves, period = Waves(power * int(self.options.harmonics)), self.options.period
        nodes = np.arange(1 + waves.count) / (1 + waves.count) * period
        at_nodes, at_times = map(Model(period, waves).curve_basis, (nodes, self.times))
        return nodes, (at_times @ np.linalg.inv(at_nodes)).round(9).tolist()

    def shared(self) -> dict[str, Any]:
        return {
            "step": self.step,
            "times": self.times.tolist(),
            "tick": time_step(np.ptp(self.times), self.options.period),
            "ofLine": self.of_line,
            "ofMargin": self.of_margin,
            "link": self.link,
            "label": value_label(self.views[0]),
            "views": [
                {
                    "label": view.label,
                    "corrected": view.is_corrected,
                    "times": view.recorded_times.round(6).tolist(),
                    "samples": [
                        str(view.panel_fit.panel.sample_name(at)) for at in view.panel_fit.samples.columns[view.members]
                    ],
                }
                for view in self.views
            ],
        }

    def fields(self, rows: np.ndarray) -> Fields:
        values, fields = [view.values(rows) for view in self.views], dict[str, Numbers | list[str]]()
        # Few digits travel, so a gene's level is taken off first.
        level = np.nan_to_num(np.fmin.reduce(np.hstack(values), axis=1, keepdims=True)) * (self.link == "identity")
        if self.link == "identity":
            fields["level"] = Numbers(level, 8)
        for at, (view, own) in enumerate(zip(self.views, values, strict=True)):
            corrected, naive, _ = view.lines(rows, self.nodes)
            fields |= {f"{at}.values": Numbers(own - level, 3), f"{at}.corrected": Numbers(corrected - level)}
            fields[f"{at}.margin"] = Numbers(view.lines(rows, self.margin_nodes).margin, 3)
            if view.is_corrected:
                fields[f"{at}.naive"] = Numbers(naive - level)
            if view.label:  # otherwise the table holds its rhythm
                rhythms = view.table.iloc[rows]
                fields |= {f"{at}.{name}": Numbers(rhythms[name].to_numpy(float)) for name in _OF_A_RHYTHM}
                fields[f"{at}.status"] = rhythms["status"].tolist()
        return fields
