"""How the page shows each column of a table."""

from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd

from jaxcs.cli.report.packing import Fields, Numbers

_LEFT_TO_THE_FILE = ("acrophase", "statistic", "mesor_se", "amplitude_se", "peak_time_se")
_CHOICES = ("group", "reference", "change", "status", "read", "given")
_LONGEST_ANNOTATION = 80


class Columns(NamedTuple):
    """Of a table whose first column names its rows."""

    table: pd.DataFrame
    annotation: Collection[str]  # the user's own columns, which are text even if they look like numbers

    @classmethod
    def of(cls, table: pd.DataFrame, noun: str, annotation: Collection[str] = ()) -> "Columns":
        table = table.drop(columns=[name for name in _LEFT_TO_THE_FILE if name in table and name not in annotation])
        table.insert(0, noun, table.index.map(str))
        return cls(table, annotation)

    def is_number(self, name: str) -> bool:
        return name not in (*self.annotation, *_CHOICES) and self.table[name].dtype.kind in "iuf"

    def fields(self, rows: Any) -> Fields:
        return {name: self._field(name, column) for name, column in self.table.iloc[rows].items()}

    def _field(self, name: str, column: pd.Series) -> Numbers | list[str]:
        if self.is_number(name):
            return Numbers(column.to_numpy(float))
        cells = [
            f"{cell:.10g}" if isinstance(cell, float) else str(cell)
            for cell in column.astype(object).where(column.notna(), "").tolist()
        ]
        if name in self.annotation:
            return [cell if len(cell) <= _LONGEST_ANNOTATION else cell[:_LONGEST_ANNOTATION] + "…" for cell in cells]
        return cells

    def shown(self) -> list[dict[str, str]]:
        """An interval or a standard error stands in its estimate's cell. Names and verdicts come first."""
        numbers = [name for name in self.table if self.is_number(name)]
        inside = {f"{name}_{end}" for name in numbers for end in ("low", "high", "se")} & set(numbers)
        symbols = [name for name in self.annotation if "symbol" in name.lower() or name.lower().endswith("name")]
        own = set(self.table) - set(self.annotation)
        first = [self.table.columns[0], *symbols[:1], *(name for name in _CHOICES[:3] if name in own)]
        ahead = ("q_value", "amplitude", "peak_time", "amplitude_difference", "peak_shift")
        first += [name for name in ahead if name in numbers] + [name for name in numbers if name.endswith("_q_value")]
        names = dict.fromkeys([*first, *(name for name in self.table if name not in inside)])
        return [{"name": name, "kind": self._kind(name, inside)} for name in names]

    def _kind(self, name: str, inside: set[str]) -> str:
        if not self.is_number(name):
            is_choice = name not in self.annotation and name.endswith(_CHOICES)
            return "choice" if is_choice else "text"
        if name.endswith(("p_value", "q_value")):
            return "chance"
        return "interval" if f"{name}_low" in inside else "error" if f"{name}_se" in inside else "number"
