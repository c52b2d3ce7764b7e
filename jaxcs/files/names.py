"""Match the names of samples to the rows of a sample sheet."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxcs.files.sheet import Sheet
from jaxcs.files.vocabulary import SAMPLES
from jaxcs.support.cells import folded, tidy
from jaxcs.support.messages import counted, listing, warn


def _loosely(name: str) -> str:
    """A name without its case, the folder and ending of a raw file, or what R does to headers."""
    name = tidy(name).casefold()
    if aligned := re.fullmatch(r"(?:.*[/\\])?(.*?)(?:[._]?aligned.*|[._]sorted)?\.(?:[bs]am|raw|mzml|wiff|cel)", name):
        name = aligned[1]
    return re.sub(r"\W", ".", re.sub(r"^x(?=\d)", "", name))


class SampleNames(NamedTuple):
    sheet: Sheet
    listed: list[str]  # the sheet's names
    names: list[str]
    rows: list[int | None]  # of the sheet, for each name

    @classmethod
    def best(cls, sheet: Sheet, names: Sequence[str]) -> "SampleNames":
        """By the sheet's column of samples or, if none is so named, the column that matches the most."""
        named = [cells for header, cells in sheet.cells.items() if folded(str(header)) in SAMPLES]
        matches = [cls._by(sheet, list(cells), names) for cells in named]
        if not any(match.found for match in matches):
            matches += [cls._by(sheet, list(cells), names) for _, cells in sheet.cells.items()]
        # A column of row numbers may match numbered samples by chance, so one with a header wins a tie.
        unnamed = [list(cells) for header, cells in sheet.cells.items() if not header]
        return max(matches, key=lambda match: (match.found, bool(match.found) and match.listed not in unnamed))

    @classmethod
    def _by(cls, sheet: Sheet, listed: list[str], names: Sequence[str]) -> "SampleNames":
        rows: list[int | None] = [None] * len(names)
        forms: tuple[Callable[[str], str], ...] = (tidy, _loosely)
        for form in forms:
            taken = set(rows)
            free = [(form(name), row) for row, name in enumerate(listed) if name and row not in taken]
            counts = Counter(key for key, _ in free)
            places = {key: row for key, row in free if form is tidy or counts[key] == 1}
            rows = [places.get(form(name)) if row is None else row for name, row in zip(names, rows, strict=True)]
        return cls(sheet, listed, list(names), rows)

    @property
    def found(self) -> int:
        return len(set(self.rows) - {None})

    def only(self, positions: Sequence[int]) -> "SampleNames":
        return self._replace(names=[self.names[at] for at in positions], rows=[self.rows[at] for at in positions])

    def sheet_for(self, matrix: str) -> Sheet:
        """The sheet's rows in the order of the names. Every name must have exactly one."""
        rows, sheet = [row for row in self.rows if row is not None], self.sheet.name
        used = {tidy(self.listed[row]) for row in rows}
        unused = [name or "(blank)" for name in self.listed if tidy(name) not in used]
        if len(rows) < len(self.names) or not rows:
            strangers = [name or "(blank)" for name, row in zip(self.names, self.rows, strict=True) if row is None]
            raise ValueError(
                f"Sample names do not match. Only in {matrix}: {listing(strangers) or 'none'}. Only in {sheet}: "
                f"{listing(unused) or 'none'}. Correct the names; to leave a sample out, list it with no time."
            )
        for where, names in ((sheet, list(map(tidy, self.listed))), (matrix, [tidy(self.listed[row]) for row in rows])):
            if repeated := [name for name, count in Counter(names).items() if count > 1 and name in used]:
                raise ValueError(
                    f"These samples appear more than once in {where}: {listing(repeated)}. Keep one of each."
                )
        if unused:
            warn(f"{sheet} lists {counted(len(unused), 'sample')} that {matrix} lacks: {listing(unused, 5)}.")
        return self.sheet.rows(rows, [self.listed[row] for row in rows])
