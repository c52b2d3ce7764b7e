"""Times and groups in the names of samples: 18, ZT4.5, CT0_1_A, T3_Rep1, ZT2_KO."""

import re
import string
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxcs.support.cells import tidy
from jaxcs.support.moments import Kind, spelled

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
_WORD = re.compile(r"(?:[^_. -]|-(?=/)|(?<=/)-|(?<=\d)\.(?=\d))+")  # -/- and 0.5 are one word
_NUMBERING = re.compile(
    r"((bio|tech)?(replicate|repl?)|mouse|animal|rat|fly|subject|sample|gsm|srr|set|exp|lane|day|[bt]r|[bdlmnprs]|)\d*",
    re.IGNORECASE,
)


class Name(NamedTuple):
    time: str
    before: Sequence[str] = ()  # words
    after: Sequence[str] = ()

    @property
    def day(self) -> str:
        return next((word for word in (*self.before, *self.after) if re.fullmatch(r"(?i)day\d+", word)), "")


def parts_of(name: str) -> Name | None:
    if len(text := tidy(name)) >= 80:
        return None
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if not match and (moment := spelled(text)) and (moment.kind is not Kind.NUMBER or moment.label):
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


def is_numbering(word: str) -> bool:
    return bool(_NUMBERING.fullmatch(word)) and not (len(word) == 1 and word.isalpha())


def groups_in(names: Sequence[Name]) -> list[str] | None:
    """What is left of each name without its time, its number and what all names share, if that makes groups."""
    single = {word.lower() for name in names for word in name.after if len(word) == 1 and word.isalpha()}
    letters_count = len(single) < 2 or single == set(string.ascii_lowercase[: len(single)])  # A, B, C, but not F and M

    kept = [
        [*name.before, *(word for word in name.after if not letters_count or word.lower() not in single)]
        for name in names
    ]
    kept = [[word for word in words if not is_numbering(word)] for words in kept]
    stems = Counter(word.rstrip(string.digits) for word in {word for words in kept for word in words})
    shared = set.intersection(*map(set, kept))
    if len(stems.keys() - {word.rstrip(string.digits) for word in shared}) > 1:  # WT1, WT2, KO1, KO2
        kept = [[stem if stems[stem := word.rstrip(string.digits)] > 1 else word for word in words] for words in kept]
        shared = set.intersection(*map(set, kept))
    labels = ["_".join(word for word in words if word not in shared) or "none" for words in kept]
    return labels if are_groups(labels) else None


def are_groups(labels: Sequence[str]) -> bool:
    return 1 < len(set(labels)) <= len(labels) / 2
