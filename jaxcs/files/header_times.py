"""The parts of samples' names, such as 18, ZT4.5, CT0_1_A, T3_Rep1 or ZT2_KO: a time, and columns of the sheet.

- A number that counts something names its column: ZT4_rep2 and 4_2 give ``replicate``, ZT4_mouse2 gives ``mouse``, and
  ZT4_D2 gives ``day``, which counts towards the time if the period does not divide a day.
- The words that differ give ``group``, as in WT_ZT4 and KO_ZT4. ZT beside CT does too.
- In WT1_ZT4, WT2_ZT4, KO1_ZT4 and KO2_ZT4, the group is WT or KO, and ``part1`` is the whole word. In Ctrl_4h, T1_4h
  and T2_4h, the group keeps its digits, since not every word has them.
- A last letter counts replicates, as in ZT4_A and ZT4_B. Before a number that does, as in ZT4_a_1, it is the group.
- In 1_0, 1_4, 1_8 and 2_0, the time is the number that spans the cycle, and the other is the ``subject``.
"""

import re
import string
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcs.support.cells import tidy
from jaxcs.support.messages import warn
from jaxcs.support.moments import Kind, spelled
from jaxcs.support.timing import Timing

_NUMBER = r"-?\d{1,13}(?:[.,]\d+|:[0-5]\d(?::00)?)?"
_UNIT = r"(?:[ _]?(?:hours?|hrs?|mins?|minutes?)| ?h| ?\((?:hours?|hrs?|h|mins?|minutes?)\))"
_REPLICATE = r"(?:[-_. ]?(?:replicate|rep|r)[-_. ]?\d+|[-_. ][a-z]|_\d{1,2})"
_BEFORE, _AFTER = r"(?:(?P<before>.*?)[-_. ])?", r"(?P<after>[-_. ].*|[a-z]\d*|rep\d+)?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_BEFORE}(?P<time>[zc]t[_ ]?{_NUMBER}(?:{_UNIT})?){_AFTER}",
        rf"(?P<time>(?:time|hour|hr|t|x)[_ ]?{_NUMBER}(?:{_UNIT})?)(?P<after>{_REPLICATE}+|[a-z])?",
        rf"(?P<time>{_NUMBER}(?:{_UNIT})?)(?P<after>{_REPLICATE}*)",
    )
]
# In 2_4h or 0-4h, the first number could be a part of the time.
_AMONG_WORDS = re.compile(
    rf"(?:(?P<before>.*?[a-z]\d*)[_ ])?(?P<time>[tx]?{_NUMBER}{_UNIT})(?P<after>[_ ].*)?", re.IGNORECASE
)
_PART_OF_A_TIME = re.compile(r"\d*(days?|hours?|hrs?|mins?|[ap]m)|\d+[dhms]", re.IGNORECASE)
_COUNTED = r"(?:bio|tech)?(?:replicate|repl?)|mouse|animal|rat|fly|subject|sample|gsm|srr|set|exp|lane|day|[bt]r"
_WORD = re.compile(rf"(?i)(?:{_COUNTED})[-_. ]\d+(?![^-_. ])|(?:[^_. -]|-(?=/)|(?<=/)-|(?<=\d)\.(?=\d))+")  # -/-, 0.5
_NUMBERING = re.compile(rf"({_COUNTED}|[bdlmnprs]|)[-_. ]?(\d+)", re.IGNORECASE)
_COLUMNS = {**dict.fromkeys(("", "r", "rep", "repl"), "replicate"), "d": "day"}


class Name(NamedTuple):
    time: str
    before: Sequence[str] = ()  # words
    after: Sequence[str] = ()


def parts_of(name: str, dated: bool = True) -> Name | None:
    if len(text := tidy(name)) >= 80:
        return None
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if dated and not match and (moment := spelled(text)) and (moment.kind is not Kind.NUMBER or moment.label):
        return Name(text)  # a date, Day 1 08:00 or 8 AM
    if not (match := match or _AMONG_WORDS.fullmatch(text)):
        return None
    before, after = (_WORD.findall(match.groupdict().get(side) or "") for side in ("before", "after"))
    if match.re is _AMONG_WORDS and any(map(_PART_OF_A_TIME.fullmatch, before + after)):
        return None
    return Name(re.sub(r"(?<=\d)[ _(]+", " ", match["time"]).rstrip(")"), before, after)


def is_time(name: str) -> bool:
    return parts_of(name) is not None


def is_bare_number(name: str) -> bool:
    return bool(re.fullmatch(_NUMBER, text := tidy(name))) and ":" not in text


def says_time(name: str) -> bool:
    """Samples called 1, 2, 3 or T1, T2, T3 may only be numbered."""
    return (parts := parts_of(name)) is not None and not is_bare_number(parts.time.lstrip("TtXx_ "))


def is_a_schedule(numbers: np.ndarray) -> bool:
    """Even steps, other than those of a numbering."""
    steps = np.diff(np.unique(numbers))
    return len(steps) > 1 and len(set(steps)) <= len(steps) // 4 + 1 and steps.min() > 1


def counter(word: str) -> tuple[str, str] | None:
    """What a word such as Rep2 counts, and its number."""
    found = _NUMBERING.fullmatch(word)
    return (_COLUMNS.get(found[1].lower(), found[1].lower()), found[2]) if found else None


def split(cells: Sequence[str], where: str, timing: Timing, time: str) -> tuple[list, list | None, pd.DataFrame]:
    """The names' times, their groups if they have any, and a column for each other part."""
    names, undated = (list(filter(None, (parts_of(cell, dated) for cell in cells))) for dated in (True, False))
    if len(undated) == len(names) and any(map(Name.__eq__, names, undated)):
        names = undated  # D1_4h is a day with its time only if all names are
    names = _subjects_first(cells, where, timing, time) or names
    if {name.time[:2].lower() for name in names} == {"zt", "ct"}:
        names = [name._replace(before=[*name.before, name.time[:2].upper()]) for name in names]
    # M1 beside F1 is a label. Only what all names count is a numbering.
    counted = [{found[0] for found in map(counter, [*name.before, *name.after]) if found} for name in names]
    numberings = set.intersection(*counted) | {"replicate"}
    rows, worded = [dict[str, str]() for _ in names], []
    for row, name in zip(rows, names, strict=True):
        sides: tuple[list[str], list[str]] = [], []
        for side, word in [*((0, word) for word in name.before), *((1, word) for word in name.after)]:
            if (found := counter(word)) and found[0] in numberings:
                row[f"{found[0]}{len(row) + 1}" if found[0] in row else found[0]] = found[1]
            else:
                row[f"{side} {len(sides[side])}"] = word
                sides[side].append(word)
        worded.append(Name(name.time, *sides))
    parts, times = pd.DataFrame(rows, dtype=object), [name.time for name in names]
    numbered = "replicate" in parts.columns[-1:] and parts.assign(replicate=times).duplicated().any()
    groups, parts = _groups(worded, numbered, where), parts.where(parts.notna(), "")
    if set(parts.get("replicate", ())) in ({"", "5"}, {"0", "5"}, {"", "30"}, {"00", "30"}):
        raise ValueError(
            f"In {where}, names like ZT1_5 may be half hours. Write ZT1.5, or give a sheet with --samples."
        )
    words = [column for column in parts if " " in column and list(parts[column]) != groups]
    parts = parts.rename(columns={column: f"part{at + 1}" for at, column in enumerate(words)})
    return times, groups, parts[[column for column in parts if " " not in column]]


def _subjects_first(cells: Sequence[str], where: str, timing: Timing, time: str) -> list[Name] | None:
    """In 4_1 or 1_4, the time is the number that spans the cycle in steps, and does not just count."""
    if time == "first" or not all(pairs := [re.fullmatch(r"[TtXx]?(\d+)_(\d+)", tidy(cell)) for cell in cells]):
        return None
    first, second = np.array([pair.groups() for pair in pairs if pair], int).T
    spans = [len(set(one)) > 2 and 3 * np.ptp(one) >= min(timing.period, 24) for one in (first, second)]
    counts = [set(one) == set(range(1, len(set(one)) + 1)) for one in (first, second)]
    steps, first_fits = list(map(is_a_schedule, (first, second))), timing.unit or (spans[0] and first.min() < 100)
    if time != "second":
        names_samples = 1.5 * len(set(second)) > len(second) and np.ptp(first)
        starts_the_day = first.min() == 0 < second.min() and np.ptp(first) >= 12
        if not spans[1] or names_samples or starts_the_day or (first_fits and (counts[1] or steps[0] > steps[1])):
            return None
        if first_fits and (steps[0] == steps[1] or len(set(first)) >= 12):
            raise ValueError(
                f"In the name {cells[-1]!r} of {where}, either number could be the time. Say --time first, or --time "
                "second."
            )
    return [Name(str(hour), [f"subject{subject}"]) for subject, hour in zip(first, second, strict=True)]


def _groups(names: Sequence[Name], numbered: bool, where: str) -> list[str] | None:
    """The words that differ. WT1, WT2, KO1, KO2 count replicates, as do A, B, C unless the names are ``numbered``."""
    single = {word.lower() for name in names for word in name.after if len(word) == 1 and word.isalpha()}
    if numbered or (len(single) > 1 and single != set(string.ascii_lowercase[: len(single)])):
        single = set()
    kept = [[*name.before, *(word for word in name.after if word.lower() not in single)] for name in names]
    stems = Counter(word.rstrip(string.digits) for word in {word for words in kept for word in words})
    bare = [[stem if stems[stem := word.rstrip(string.digits)] > 1 else word for word in words] for words in kept]
    if all(map(list.__ne__, kept, bare)) and len(set(map(tuple, bare))) > 1:
        if numbered:
            word, stem = next(pair for pair in zip(kept[0], bare[0], strict=True) if pair[0] != pair[1])
            warn(f"In {where}, {word} was put in the group {stem}. If it is its own, use its column, such as part1.")
        kept = bare
    shared = set.intersection(*map(set, kept))
    labels = ["_".join(word for word in words if word not in shared) or "none" for words in kept]
    return labels if are_groups(labels) else None


def are_groups(labels: Sequence[str]) -> bool:
    return 1 < len(set(labels)) <= len(labels) / 2
