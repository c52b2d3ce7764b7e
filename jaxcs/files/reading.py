"""What the user says of the files, where they cannot speak for themselves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxcs.files import conditions
from jaxcs.support.cells import folded
from jaxcs.support.limits import LAYOUTS, whole_number
from jaxcs.support.timing import Timing


class Dialect(NamedTuple):
    """Of one file."""

    encoding: str | None = None
    decimal: str | None = None
    worksheet: str | int | None = None
    header_row: int | None = None


@dataclass(frozen=True)
class Reading:
    time: str = "time"
    where: Mapping[str, object] = field(default_factory=dict)
    timing: Timing = field(default_factory=Timing)
    dialect: Dialect = field(default_factory=Dialect)
    layout: str | None = None
    gene_column: str | None = None
    value_columns: tuple[str, ...] = ()
    samples_worksheet: str | int | None = None
    layer: str | None = None
    used: tuple[str, ...] = ()  # the columns that the analysis takes from the sheet

    def __post_init__(self) -> None:
        if self.layout not in (None, *LAYOUTS):
            raise ValueError(f"The layout must be one of {', '.join(LAYOUTS)}, not {self.layout!r}.")
        if self.dialect.header_row is not None:
            whole_number("The header row", self.dialect.header_row, 1, 10**6)

    @property
    def sheet_dialect(self) -> Dialect:
        return self.dialect._replace(worksheet=self.samples_worksheet, header_row=None)

    def uses(self, column: str) -> bool:
        """Whether an option names this column as one that describes the samples."""
        chosen = [conditions.split(key)[0] for key in self.where]
        named = [*self.time.split("+"), self.time, *self.where, *chosen, *self.used]
        return bool(column) and folded(column) in map(folded, named)
