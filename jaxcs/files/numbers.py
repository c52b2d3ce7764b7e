"""Numbers in text, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcs.support.clock import MISSING, tidy

_MARKED = re.compile(r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?")
_OTHER = {".": ",", ",": "."}


class Notation(NamedTuple):
    decimal: str = "."
    stated: bool = False  # by the user, or by a number that has both marks

    def read(self, cell: str) -> float:
        """NaN where missing. Raises ValueError for anything else that is no number."""
        text, group = tidy(cell), _OTHER[self.decimal]
        if text.lower() in MISSING:
            return np.nan
        if _SPACED.fullmatch(text):
            text = re.sub("[ '’]", "", text)
        whole, mark, fraction = text.partition(self.decimal)
        if _GROUPED[group].fullmatch(whole) and (self.stated or mark or whole.count(group) > 1):
            whole = whole.replace(group, "")
        if group in whole + fraction or "_" in text:
            raise ValueError(cell)
        return float(f"{whole}.{fraction}" if mark else whole)

    def read_row(self, cells: Sequence[str]) -> list[float]:
        joined = "\0".join(cells)
        if _OTHER[self.decimal] not in joined and "_" not in joined:
            try:
                return list(map(float, cells if self.decimal == "." else joined.replace(",", ".").split("\0")))
            except ValueError:
                pass
        return list(map(self.read, cells))


def looks_numeric(cell: str) -> bool:
    text = tidy(cell)
    return bool(_MARKED.fullmatch(text) or _SPACED.fullmatch(text)) or text.lower().lstrip("+-") in ("inf", "infinity")


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def mostly_numbers(cells: Iterable[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(looks_numeric, present)) >= len(present)


def find_notation(rows: Iterable[Sequence[str]], delimiter: str | None, decimal: str | None, name: str) -> Notation:
    """The first number that can be read in only one way decides. 1,234 and 1.234 can be read in two."""
    if decimal is not None:
        if decimal not in _OTHER:
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        return Notation(decimal, stated=True)
    doubtful: dict[str, str] = {}
    whole_numbers = False
    for cells in rows:
        joined = "".join(cells)
        if "." not in joined and "," not in joined:
            whole_numbers |= any(map(str.isdigit, cells))
            continue
        for cell in filter(_MARKED.fullmatch, map(tidy, cells)):
            marks = [mark for mark in cell if mark in _OTHER]
            if not marks:
                whole_numbers = True
            elif len(marks) > 1:
                return Notation(_OTHER[marks[0]], stated=True)
            elif not _GROUPED[marks[0]].fullmatch(cell):
                return Notation(marks[0])
            else:
                doubtful.setdefault(marks[0], cell)
    # Semicolons come from spreadsheets whose decimal mark is the comma, and whose thousands mark is the point.
    unclear = doubtful.get(".") if delimiter == ";" and whole_numbers else None
    if unclear := unclear or (doubtful.get(",") if delimiter != ";" else None):
        raise ValueError(
            f"In {name}, {unclear!r} could hold a decimal mark or a thousands mark. Say which is the decimal "
            "mark, with --decimal . or --decimal ,"
        )
    return Notation("," if "," in doubtful else ".")
