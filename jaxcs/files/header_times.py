"""Times in the names of samples: 18, ZT4.5, CT0_1_A, T3_Rep1."""

import re
from collections.abc import Sequence

import numpy as np

from jaxcs.support.clock import tidy
from jaxcs.support.messages import listing, warn

_TIME = (
    r"(?P<minus>-)?(?P<whole>\d{1,5})(?:[.,](?P<fraction>\d+)|:(?P<minute>[0-5]\d)(?::00)?)?(?: ?(?:hours?|hrs?|h))?"
)
_REPLICATE = r"(?:[-_. ]?(?:replicate|rep|r)[-_. ]?\d+|[-_. ][a-z]|_\d{1,2})"
_FORMS = [
    re.compile(rf"(?:(?P<group>.*?)[-_. ])?[zc]t[_ ]?{_TIME}(?:[-_. ].*|[a-z]\d*|rep\d+)?"),
    re.compile(rf"(?P<group>)(?:time|hour|hr|t)[_ ]?{_TIME}(?:{_REPLICATE}+|[a-z])?"),
    re.compile(rf"(?P<group>){_TIME}{_REPLICATE}*"),
]
_GIVE_A_SHEET = "Give the times in a sample sheet, with --samples."


def _parts(name: str) -> re.Match[str] | None:
    text = tidy(name).lower()
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None) if len(text) < 80 else None


def is_time(name: str) -> bool:
    return _parts(name) is not None


def times_in(names: Sequence[str], where: str) -> np.ndarray:
    """Every name must hold a time."""
    if others := [name or "(blank)" for name in names if not is_time(name)]:
        raise ValueError(
            f"These columns of {where} are not times such as 18 or ZT4: {listing(others, 5)}. {_GIVE_A_SHEET}"
        )
    parts = list(filter(None, map(_parts, names)))
    _check_one_reading(names, parts, where)
    if len(groups := sorted({part["group"] or "" for part in parts})) > 1:
        warn(f"The columns of {where} seem to be groups ({listing(groups)}), and were pooled. {_GIVE_A_SHEET}")
    sizes = [float(f"{part['whole']}.{part['fraction'] or 0}") + int(part["minute"] or 0) / 60 for part in parts]
    return np.array([-size if part["minus"] else size for part, size in zip(parts, sizes, strict=True)])


def _check_one_reading(names: Sequence[str], parts: list[re.Match[str]], where: str) -> None:
    fractions: dict[str, set[int]] = {}
    for part in parts:
        if part["fraction"] and int(part["fraction"]):
            fractions.setdefault(part["whole"], set()).add(int(part["fraction"]))
    counts_up = all(found == set(range(1, len(found) + 1)) and len(found) < 9 for found in fractions.values())
    if len(fractions) > 1 and counts_up:
        example = next(name for name, part in zip(names, parts, strict=True) if int(part["fraction"] or 0))
        raise ValueError(
            f"In {where}, the .1 of {example!r} could be a tenth of an hour or, as pandas and R write it, a "
            f"replicate. Write replicates as 4_1 or ZT4_rep1, or repeat the time. {_GIVE_A_SHEET}"
        )
    if all(part["minus"] and part.start("minus") for part in parts):
        raise ValueError(
            f"In {where}, the hyphen of {names[-1]!r} could be a minus sign or a separator. Remove it if it is a "
            f"separator. {_GIVE_A_SHEET}"
        )
    if padded := [name for name, part in zip(names, parts, strict=True) if re.fullmatch(r"0\d[0-5]\d", part["whole"])]:
        raise ValueError(f"In {where}, {padded[0]!r} could be a clock time. Write it as HH:MM. {_GIVE_A_SHEET}")
