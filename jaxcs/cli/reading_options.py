"""The options that say how the files are read."""

from dataclasses import dataclass
from pathlib import Path

from jaxcs.files import conditions
from jaxcs.files.reading import Dialect, Reading
from jaxcs.support.clock import strictest
from jaxcs.support.limits import fitted_periods
from jaxcs.support.timing import Timing


@dataclass(kw_only=True)
class FileOptions:
    samples: Path | None = None
    time: str = "time"
    where: tuple[str, ...] = ()
    period: float | tuple[float, ...] = 24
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
            where=conditions.from_text(self.where),
            timing=Timing(strictest(fitted_periods(self.period)), self.time_unit, self.time_zone),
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
