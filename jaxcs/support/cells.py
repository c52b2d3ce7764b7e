"""The text of a cell or a column's name, as people type it."""

import datetime as dt
import re
import unicodedata

import pandas as pd

SPREADSHEET_ERRORS = ("#n/a", "#num!", "#div/0!", "#value!", "#null!", "#ref!", "#name?", "#spill!", "#calc!")
MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", "nil", "missing", "nd", "n.d.", "<na>"]
    + [".", "-", "--", "–", "—", "?", "\\n", "#na", "#nv", *SPREADSHEET_ERRORS]
)
_PUNCTUATION = re.compile(r"[\W_]")


def tidy(text: str) -> str:
    """Text without the typography that spreadsheets and word processors add."""
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").strip()


def folded(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return _PUNCTUATION.sub("", tidy(name).casefold())


def cell_text(cell: object) -> str:
    """A stored value as it would be typed."""
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    if isinstance(cell, dt.timedelta):
        return repr(cell / dt.timedelta(hours=1))
    if isinstance(cell, dt.datetime):
        return cell.isoformat(" ")
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15 else str(cell)


def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING
