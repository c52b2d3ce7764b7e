"""Tell a table's header from the titles above it and the values below."""

from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from jaxcs.files.numbers import are_round, as_numbers, looks_numeric
from jaxcs.files.vocabulary import CORNER, GENE_NAME, TIME, is_called
from jaxcs.support.cells import folded

COMMENT_MARKS = ("#", "!")
_TITLE_ROWS = 100


def header_position(rows: list[list[str]], expected: Collection[str]) -> int:
    """The row with the most expected names, or else the first that is about as full as the body."""
    wanted = set(map(folded, expected)) - {""}
    filled = [sum(map(bool, map(str.strip, cells))) for cells in rows]
    if wanted and not all(map(str.isdigit, wanted)):
        matches = []
        for cells, count in zip(rows[:_TITLE_ROWS], filled, strict=False):
            matches.append(len(wanted.intersection(map(folded, cells))) * (count > 1))
            if matches[-1] == len(wanted):
                break
        if max(matches) >= min(2, len(wanted)):
            return matches.index(max(matches))
    typical = max(Counter(filled[len(filled) // 2 :]).items(), key=lambda pair: pair[::-1])[0]
    for at, cells in enumerate(rows[:-1]):
        widest = used_width(cells) + 1 >= max(map(used_width, rows[at + 1 : at + 4]))
        is_title = cells[0].startswith(COMMENT_MARKS) and used_width(cells) != used_width(rows[at + 1])
        names_values = filled[at] > 1 or looks_numeric(rows[at + 1][-1])
        but_a_corner = names_values and filled[at] == typical - 1 and not cells[0].strip()
        if (filled[at] >= max(min(2, typical), 0.7 * typical) or but_a_corner) and widest and not is_title:
            return at - 1 if at and filled[at - 1] > 1 and _heads(rows[at - 1], cells) else at
    return 0


def _heads(above: list[str], cells: list[str]) -> bool:
    """Whether a row with few cells is the header all the same: its names span columns, or the rows are too long."""
    if is_called(above[0], TIME) and looks_numeric(cells[0]) and not any(map(looks_numeric, above)):
        return True
    if sum(map(bool, above)) < 3 or (above[0].strip() and not is_called(above[0], GENE_NAME)):
        return False
    numbers = (read := as_numbers(cells[1:]))[~np.isnan(read)]
    is_corner = not cells[0].strip() or is_called(cells[0], GENE_NAME, CORNER)
    return not is_corner and len(numbers) > max(1, len(cells) / 2) and disorderly(numbers) and not counts_up(numbers)


def used_width(cells: list[str]) -> int:
    return next((at + 1 for at in reversed(range(len(cells))) if cells[at].strip()), 0)


def disorderly(times: np.ndarray) -> bool:
    """Times rise, or start again for each replicate if they are round numbers."""
    allowed_falls = len(times) / 4 if are_round(times) else 0
    return bool((times[1:] < times[:-1]).sum() > allowed_falls or times.max() < times.min() + 2)


def counts_up(numbers: Sequence[float] | np.ndarray) -> bool:
    """1, 2, 3, perhaps again and again."""
    return all(number in (1, before + 1) for before, number in zip([0, *numbers], numbers, strict=False))
