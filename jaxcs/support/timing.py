"""What is known of some times before they are read: what the user says of them, and where they come from."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from zoneinfo import ZoneInfo

from jaxcs.support.clock import divides_a_day
from jaxcs.support.limits import TIME_UNITS, number_between


@dataclass(frozen=True)
class Timing:
    """What the user says of the times."""

    period: float = 24.0
    unit: str | None = None  # of bare numbers
    zone: str | None = None
    days_for: str = ""  # TREND or SCAN, which need the days whatever the period is

    def __post_init__(self) -> None:
        number_between("period", self.period, 0)
        if self.unit not in (None, *TIME_UNITS):
            raise ValueError(f"The time unit must be one of {', '.join(TIME_UNITS)}, not {self.unit!r}.")
        self.tzinfo()

    @property
    def needs_days(self) -> bool:
        return bool(self.days_for) or not divides_a_day(self.period)

    @property
    def purpose(self) -> str:
        return self.days_for or f"a period of {self.period:g}"

    def tzinfo(self) -> dt.tzinfo | None:
        try:
            return None if self.zone is None else ZoneInfo(self.zone)
        except (KeyError, ValueError, OSError, TypeError):
            raise ValueError(f"Unknown time zone {self.zone!r}. Use a name such as Europe/Berlin or UTC.") from None


@dataclass(frozen=True)
class Source:
    """Where times come from, for messages and for the checks that depend on it."""

    what: str = "time"
    column: str = ""  # its name may hold a unit
    place: str = ""  # " in sheet.csv"
    labels: Sequence[object] | None = None  # each cell's sample
    is_header: bool = False

    def locate(self, at: int) -> str:
        return (f"at position {at}" if self.labels is None else f"of {self.labels[at]}") + self.place
