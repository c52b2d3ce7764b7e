"""The options that say how the files are read."""

from dataclasses import dataclass
from pathlib import Path

from jaxcs.files.reading import Dialect, Reading
from jaxcs.support.timing import Timing


@dataclass(kw_only=True)
class FileOptions:
    samples: Path | None = None
    time: str = "time"
    where: tuple[str, ...] = ()
    period: float = 24
    encoding: str | None = None
    decimal: str | None = None
    layout: str | None = None
    header_row: int | None = None
    gene_column: str | None = None
    value_column: tuple[str, ...] = ()
    worksheet: str | None = None
    samples_worksheet: str | None = None
    layer: str | None = None
    time_unit: str | None = None
    time_zone: str | None = None

    def reading(self, used: tuple[str, ...] = ()) -> Reading:
        return Reading(
            time=self.time,
            where=conditions(self.where),
            timing=Timing(self.period, self.time_unit, self.time_zone),
            dialect=Dialect(self.encoding, self.decimal, self.worksheet, self.header_row),
            layout=self.layout,
            gene_column=self.gene_column,
            value_columns=self.value_column,
            samples_worksheet=self.samples_worksheet,
            layer=self.layer,
            used=used,
        )


@dataclass(kw_only=True)
class ReadingOptions(FileOptions):
    expression: Path


def conditions(where: tuple[str, ...]) -> dict[str, list[str]]:
    """Values for one column are alternatives."""
    wanted: dict[str, list[str]] = {}
    for condition in where:
        column, equals, value = condition.partition("=")
        if not equals or not column.strip() or column.rstrip()[-1] in "!<>":
            raise ValueError(f"Cannot read --where {condition}. Write COLUMN=VALUE, in quotes if it has spaces.")
        wanted.setdefault(column.strip(), []).append(value.strip())
    return wanted
