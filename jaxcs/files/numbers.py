"""Numbers in text, with a decimal point or a decimal comma.

Many cells are kept as one string, a run, in which a NUL stands before and after each. That takes a tenth of the memory.
"""

import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd

from jaxcs.support.cells import MISSING, is_missing, tidy

_MARKED = re.compile(r"[+-]?[.,]*\d[\d.,]*(?:[eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '’]\d{3})+(?:[.,]\d+)?")
_OTHER = {".": ",", ",": "."}
# A mark that does not stand as the one of 1,234 does.
_TELLING_MARK = re.compile(r"[.,](?:(?!\d{3}\0)|(?<!\d.)|(?<=\d{4}.)|(?<=\D0.)|(?<=\D0\d.)|(?<=\D0\d\d.))")
_COMMON_GAPS = (b"", b"NA", b"NaN", b"nan", b"N/A", b"#N/A")


def run_of(cells: Iterable[str]) -> str:
    return "\0" + "\0".join(cells) + "\0"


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

    def read_run(self, run: str) -> np.ndarray:
        if _OTHER[self.decimal] in run or "_" in run:
            return np.array(list(map(self.read, run[1:-1].split("\0"))))
        run = run.replace(",", ".")
        with suppress(ValueError):
            return _as_json(run.encode().replace(b"\0", b","))
        return np.array(list(map(_plain_or_odd, run[1:-1].split("\0"))))


def _as_json(cells: bytes) -> np.ndarray:
    """orjson rounds as ``float`` does, in a third of the time. It refuses .5 and +1, as JSON does."""
    letters = cells.translate(None, b"0123456789.,eE+- ")
    if letters.translate(None, b"NAan/#ul"):
        raise ValueError(letters)
    for gap in (gaps := [b",%s," % gap for gap in _COMMON_GAPS if gap in letters and b",%s," % gap in cells]):
        cells = cells.replace(gap, b",null,").replace(gap, b",null,")  # neighbours share a comma
    if not (numbers := orjson.loads(b"[%s]" % cells[1:-1])):
        raise ValueError(cells)  # one cell of spaces
    if letters or gaps:
        return np.array(numbers, dtype=float)
    return np.frombuffer(struct.pack(f"{len(numbers)}d", *numbers))  # in half of NumPy's time


def _plain_or_odd(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return Notation().read(cell)


def looks_numeric(cell: str) -> bool:
    text = tidy(cell)
    return bool(_MARKED.fullmatch(text) or _SPACED.fullmatch(text)) or text.lower().lstrip("+-") in ("inf", "infinity")


def as_numbers(cells: Sequence[str]) -> np.ndarray:
    """For a first look: either mark is the decimal one, and a word is NaN."""
    return pd.to_numeric(pd.Series(cells, dtype=object).str.replace(",", "."), errors="coerce").to_numpy(float)


def mostly_numbers(cells: Sequence[str]) -> bool:
    if sum(map(bool, map(_MARKED.fullmatch, cells[:12]))) > 9:
        return True
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(looks_numeric, present)) >= len(present)


def find_notation(runs: Sequence[str], delimiter: str | None, decimal: str | None, name: str) -> Notation:
    """The first number that can be read in only one way decides. 1,234 and 1.234 can be read in two."""
    if decimal is not None:
        if decimal not in _OTHER:
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        return Notation(decimal, stated=True)
    if delimiter is None:
        return Notation()  # a spreadsheet's numbers are stored as numbers
    marked = [run for run in runs if "." in run or "," in run]
    for cell in filter(_MARKED.fullmatch, _telling_cells(marked)):
        marks = [mark for mark in cell if mark in _OTHER]
        if len(marks) > 1:
            return Notation(_OTHER[marks[0]], stated=True)
        if not _GROUPED[marks[0]].fullmatch(cell):
            return Notation(marks[0])
    point, comma = (_first(_GROUPED[mark].pattern, marked) for mark in ".,")
    # A program that writes three decimals writes them for all numbers but perhaps 0. Where commas separate the cells,
    # a point is seldom a thousands mark, so it takes a number near a thousand to raise the doubt.
    whole = point and _first(r"[+-]?[1-9]\d{2,}" if delimiter == "," else r"[+-]?[1-9]\d*", runs)
    if unclear := (point if whole else None) or (comma if delimiter != ";" else None):
        raise ValueError(
            f"In {name}, {unclear!r} could hold a decimal mark or a thousands mark. Say which is the decimal "
            "mark, with --decimal . or --decimal ,"
        )
    return Notation("," if comma else ".")


def _telling_cells(runs: Sequence[str]) -> Iterator[str]:
    for run in runs:
        end = 0
        while mark := _TELLING_MARK.search(run, end):
            end = run.index("\0", mark.start())
            yield tidy(run[run.rindex("\0", 0, mark.start()) + 1 : end])


def _first(pattern: str, runs: Sequence[str]) -> str | None:
    cell = re.compile(rf"\0\s*({pattern})\s*\0")
    return next((found[1] for found in map(cell.search, runs) if found), None)


def are_round(numbers: np.ndarray) -> bool:
    return bool(np.isfinite(numbers).all() and (numbers % 0.25 == 0).all())
