"""How a result records and shows itself."""

import html
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd

from jaxcs import __version__
from jaxcs.panels.panel_fit import PanelFit
from jaxcs.solver.minimisers import NEWTON
from jaxcs.support.messages import counted, listing

Settings: TypeAlias = dict[str, Any]
# One name, several, or None for all.
Genes: TypeAlias = Hashable | Iterable[Hashable]


def listed(values: object) -> list[object]:
    one = isinstance(values, str | bytes) or getattr(values, "ndim", 1) == 0
    return list(values) if isinstance(values, Iterable) and not one else [values]


def rows_of(index: pd.Index, genes: Genes) -> np.ndarray:
    """Positions of the named genes; a repeated name gives all its rows."""
    if genes is None:
        return np.arange(len(index))
    names = pd.Index(listed(genes)).unique()
    if not names.isin(index).all() or names.empty:
        raise KeyError(f"The result has no gene named {listing(names[~names.isin(index)]) or 'nothing'}.")
    return index.get_indexer_for(names)


def settings_of(panel_fit: PanelFit, table: pd.DataFrame) -> Settings:
    """Plain values, which JSON can hold."""
    options, samples = panel_fit.options, panel_fit.samples
    return {
        "version": __version__,
        "offset": "none" if options.offset is None else repr(options.offset),
        "order": None if options.order is None else int(options.order),
        "max_gain": options.filter.cap if options.whole_series else None,
        "error_model": options.error_model,
        "loss": str(options.loss),
        "period": float(options.period),
        "harmonics": int(options.harmonics),
        "covariates": list(samples.covariates.columns),
        "size_factors": bool(samples.log_depth.any()),
        "solver": "newton" if options.solver is NEWTON else "optax",
        "level": float(options.level),
        "dtype": np.dtype(options.dtype).name,
        "genes": len(panel_fit.panel.genes),
        "samples": len(samples),
        "subjects": None if samples.subject is None else samples.people,
        "known_offsets": int((~samples.unknown).sum()),
        "tests": int(table["p_value"].notna().sum()),
        "weights": "by value"
        if panel_fit.panel.weights is not None
        else None
        if samples.weights is None
        else "by sample",
        "nuisance": list(options.loss.nuisance or {}),
        "error_model_from_times": options.automatic,
        "moderate": bool(options.moderate),
        "estimated_offsets": None,
        "likelihood": bool(options.loss.likelihood),
        "noise_by_time": bool(options.noise_by_time),
        "periods": [float(period) for period in options.periods],
        "rhythm_by": samples.coding.formula if samples.coding else None,
        "curve": options.curve.label if options.curve else None,
    }


class Summarised:
    """A table that prints as a few lines and its top rows."""

    table: pd.DataFrame
    settings: Settings
    notes: tuple[str, ...]
    _shown: ClassVar[tuple[str, ...]]
    _finding: ClassVar[str]

    def _headlines(self) -> list[str]:
        made = self.settings
        series = "whole series" if made["order"] is None else f"order {made['order']}"
        method = "Berkson error" if made["error_model"] == "berkson" else f"classical error, {series}"
        method += ", with the likelihood integrated" * (made["error_model"] == "berkson" and made["likelihood"])
        shared = ", with variances shared" if made["moderate"] else ""
        beside = f", beside {listing(f'{one:g}' for one in others)}" if (others := made["periods"][1:]) else ""
        beside += f", changing with {made['rhythm_by']}" if made["rhythm_by"] else ""
        model = f"{counted(made['harmonics'], 'harmonic')} of period {made['period']:g}{beside}"
        model = f"the curve '{made['curve']}', tested with {model}" if made["curve"] else model
        return [
            f"{self._size()}: {made['loss']} loss, {model}.",
            self._offset(method),
            *self._about_the_offset(),
            f"{(self.table['q_value'] < 0.05).sum():,} of {made['tests']:,} tested are {self._finding} at q < 0.05"
            f"{shared}. {self._statuses()}",
        ]

    def _size(self) -> str:
        made = self.settings
        people = f" from {counted(made['subjects'], 'person', 'people')}" if made["subjects"] else ""
        return f"{counted(made['genes'], 'gene')} on {counted(made['samples'], 'sample')}{people}"

    def _offset(self, method: str) -> str:
        offset = self.settings["offset"]
        if offset == "none" and (known := self.settings.get("known_offsets")):
            others = "" if known == self.settings["samples"] else " The others are uncorrected."
            return f"Known offsets put {counted(known, 'sample')} on internal time.{others}"
        return "No offset: the fit is uncorrected." if offset == "none" else f"Offset {offset}; {method}."

    def _statuses(self) -> str:
        counts = self.table["status"].value_counts()
        return f"Status: {', '.join(f'{count:,} {status}' for status, count in counts.items())}."

    def _about_the_offset(self) -> list[str]:
        return []

    def _top(self, count: int = 5) -> pd.DataFrame:
        rows = np.argsort(self.table["p_value"].to_numpy(), kind="stable")[: min(count, self.settings["tests"])]
        return self.table.iloc[rows][list(self._shown)]

    def __repr__(self) -> str:
        top = [self._top().to_string(float_format="{:.4g}".format)] if self.settings["tests"] else []
        return "\n".join([*self._headlines(), *top, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        lines = "<br>".join(map(html.escape, self._headlines()))
        notes = "".join(f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self.notes)
        return f"<p>{lines}</p>{self._top().to_html(float_format='{:.4g}'.format)}{notes}"
