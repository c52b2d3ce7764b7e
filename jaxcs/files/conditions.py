"""Which samples to keep. A key of ``where`` is a column, or a column and a comparison, as "age>=" is."""

import operator
import re
from collections.abc import Callable
from typing import Any

ORDERS: dict[str, Callable[[Any, float], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def split(key: str) -> tuple[str, str]:
    """The column, and the sign of its comparison."""
    found = re.fullmatch(r"(.+?)\s*(<=?|>=?|!=)\s*", key := str(key), re.DOTALL)
    return (found[1], found[2]) if found else (key, "=")


def from_text(conditions: tuple[str, ...]) -> dict[str, list[str]]:
    """Values for one column are alternatives. The first = counts, since a label may hold < or >."""
    wanted: dict[str, list[str]] = {}
    for condition in conditions:
        found = re.fullmatch(r"([^=]*?)([<>!]?=)(.*)" if "=" in condition else r"(.*?)([<>])(.*)", condition, re.DOTALL)
        if not found or not found[1].strip():
            raise ValueError(
                f"Cannot read --where {condition}. Write COLUMN=VALUE, or a comparison in quotes, such as 'age>=60'."
            )
        wanted.setdefault(found[1].strip() + found[2] * (found[2] != "="), []).append(found[3].strip())
    return wanted
