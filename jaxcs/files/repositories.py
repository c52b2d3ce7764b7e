"""The formats that carry their own sample sheet: GEO's series matrix and SOFT, and GCT."""

import csv
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

from jaxcs.files.reading import Dialect
from jaxcs.files.separated import chunks_in, lines_of, rows_in
from jaxcs.files.table import Chunk, Table, chunks_of
from jaxcs.support.messages import counted, warn

_START = re.compile(
    rb'\s*"?(?:(!Series_|!Sample_)|(\^(?:DATABASE|DATASET|SERIES|PLATFORM|SAMPLE)\s*=)|(#1\.[23])"?\s*$)', re.M | re.I
)
_ABOUT_A_SAMPLE = re.compile(r"!sample_(title|source_name|characteristics|description)(?:_ch(\d))?", re.IGNORECASE)

Facts = dict[str, dict[str, str]]  # by sample, then by column


class Deposit(NamedTuple):
    samples: pd.DataFrame  # text, in rows named as the table's columns are
    table: Callable[[], Table]  # a file may serve as a sheet though it has none
    gap: float | None = None  # the number that stands for a missing value


def deposit_in(name: str, text: bytes, dialect: Dialect) -> Deposit | None:
    if not (start := _START.match(text)):
        return None
    if start[3]:
        return _gct(name, text, dialect)
    if start[2]:
        return _soft(name, text, dialect)
    text = re.sub(rb"(?i)!series_matrix_table_(begin|end)", lambda marker: marker[0].lower(), text)
    # A table that was edited by hand may have lost its markers, and is then a plain one under comments.
    return _series_matrix(name, text, dialect) if b"!series_matrix_table_begin" in text else None


def _series_matrix(name: str, text: bytes, dialect: Dialect) -> Deposit:
    notes, _, rest = text.partition(b"!series_matrix_table_begin")
    lines = list(lines_of(notes))
    rows = [_cells(line) for line in lines if line.lstrip('"').lower().startswith("!sample_")]
    header = _cells(next(itertools.islice(lines_of(rest), 1, None), ""))
    accessions = next((row for row in rows if row[0].lower() == "!sample_geo_accession"), header)[1:]
    facts: Facts = {sample: {} for sample in accessions if sample}
    for key, *cells in rows:
        for sample, cell in zip(facts, cells, strict=False):
            _note(facts[sample], key, cell)
    first = len(lines) + 1 + (not notes or notes.endswith((b"\n", b"\r")))
    return Deposit(_sheet(facts), lambda: _marked_table(name, text, dialect, first, "!series_matrix_table_end"))


def _soft(name: str, text: bytes, dialect: Dialect) -> Deposit:
    """A dataset has one table, and subsets of its samples. A family has a table for each sample and each platform."""
    facts: Facts = defaultdict(dict)
    tables, platforms = dict[str, pd.Series](), dict[str, str]()
    lines, entity, subset = enumerate(lines_of(text), start=1), "", dict[str, str]()
    for number, line in lines:
        given, _, value = (part.strip() for part in line.partition("="))
        if (key := given.lower()).startswith("^"):
            entity, subset = value, {}
        elif key == "!dataset_table_begin":
            return Deposit(_sheet(facts), partial(_marked_table, name, text, dialect, number + 1, "!dataset_table_end"))
        elif key in ("!sample_table_begin", "!platform_table_begin"):
            tables[entity if "sample" in key else f"^{entity}"] = _own_table(lines, name, entity, key)
        elif key.startswith("#gsm"):
            facts[given[1:]]["title"] = re.sub(r"^Value for \w+:? ?|; src:.*", "", value)
        elif key.startswith("!subset_"):
            subset[key] = value
            if {"!subset_type", "!subset_description", "!subset_sample_id"} <= subset.keys():
                for sample in subset["!subset_sample_id"].split(","):
                    facts[sample.strip()][subset["!subset_type"]] = subset["!subset_description"]
        elif key == "!sample_platform_id":
            platforms[entity] = value
        elif key.startswith("!sample_"):
            _note(facts[entity], key, value)
    for sample in platforms if len(set(platforms.values())) > 1 else ():
        facts[sample]["platform"] = platforms[sample]
    return Deposit(_sheet(facts), lambda: _joined_table(name, tables, platforms, dialect))


def _own_table(lines: Iterator[tuple[int, str]], name: str, entity: str, begin: str) -> pd.Series:
    """By probe: of a sample, its values; of a platform, its symbols."""
    header = next(lines, (0, ""))[1].rstrip().split("\t")
    wanted = r"value" if "sample" in begin else r"(gene.?)?symbol"
    at = next((at for at, column in enumerate(header) if at and re.fullmatch(wanted, column, re.IGNORECASE)), 0)
    rows, end = [], begin.replace("begin", "end")
    for _, line in lines:
        if line.startswith("!") and line.lower().startswith(end):
            break
        cells = line.rstrip("\r\n").split("\t") + [""] * at
        rows.append((cells[0], cells[at]))
    else:
        raise ValueError(f"{name} ends within the table of {entity}. Download it again.")
    table = pd.Series(dict(reversed(rows)) if at else {}, dtype=object).iloc[::-1]
    if "sample" in begin and (not at or len(table) < len(rows)):
        raise ValueError(f"The table of {entity} in {name} needs a column VALUE, and each ID_REF once.")
    return table


def _joined_table(name: str, tables: dict[str, pd.Series], platforms: dict[str, str], dialect: Dialect) -> Table:
    """The probes of two platforms share a row only if they have the same symbol."""
    if not (samples := {sample: one for sample, one in tables.items() if not sample.startswith("^") and len(one)}):
        raise _no_values(name)
    default, parts = next((key[1:] for key in tables if key.startswith("^")), ""), []
    for platform in dict.fromkeys(platforms.get(sample, default) for sample in samples):
        part = pd.concat({key: one for key, one in samples.items() if platforms.get(key, default) == platform}, axis=1)
        symbols = tables.get(f"^{platform}", pd.Series()).reindex(part.index).fillna("")
        parts.append(part.set_index([part.index, symbols, symbols.replace(["", "---"], platform)]))
    joined = pd.concat(parts, axis=1)[list(samples)].droplevel(2).rename_axis(["ID_REF", "symbol"]).reset_index()
    rows = chunks_of(lambda: itertools.chain([list(joined.columns)], map(list, joined.fillna("").to_numpy())))
    return Table(name, rows, dialect._replace(header_row=1))


def _gct(name: str, text: bytes, dialect: Dialect) -> Deposit | None:
    """Its second line counts the rows, the samples, and in version 1.3 the annotations of each."""
    lines = lines_of(text)
    if not re.fullmatch(
        r"\d{1,9}\s+\d{1,9}((\s+\d{1,9}){2})?", sizes := next(itertools.islice(lines, 1, None), "").strip()
    ):
        return None
    genes, count, about_genes, about_samples = [*map(int, sizes.split()), 1, 0][:4]
    header, *rows = [_cells(line) for line in itertools.islice(lines, about_samples + 1)] or [[]]
    samples = list(filter(None, header[1 + about_genes :]))
    found = len(samples), sum(1 for line in lines if line.strip())
    if found != (count, genes):
        warn(
            f"{name} announces {counted(genes, 'row')} and {counted(count, 'sample')}, but has {found[1]:,} and "
            f"{found[0]:,}. It may have been cut short; if not, correct its second line."
        )
    facts: Facts = {sample: {} for sample in samples}
    for row in rows:
        for sample, cell in zip(samples, row[1 + about_genes :], strict=False):
            facts[sample][row[0]] = "" if cell == "-666" else cell
    return Deposit(_sheet(facts), lambda: _table_from(name, text, dialect, 3, skipped=about_samples), gap=-666)


def _marked_table(name: str, text: bytes, dialect: Dialect, header_line: int, end: str) -> Table:
    if end.encode() not in text[-(2**16) :].lower() and end.encode() not in text.lower():
        raise ValueError(f"{name} lacks the line {end}, so it was cut short. Download it again.")
    if any(end in line.lower() for line in itertools.islice(lines_of(text), header_line - 1, header_line + 1)):
        raise _no_values(name)
    return _table_from(name, text, dialect, header_line)


def _table_from(name: str, text: bytes, dialect: Dialect, header_line: int, skipped: int = 0) -> Table:
    def chunks() -> Iterator[Chunk]:
        lines = itertools.islice(lines_of(text), header_line - 1, None)
        yield from chunks_in(itertools.islice(lines, 1), "\t", name, header_line)
        yield from chunks_in(itertools.islice(lines, skipped, None), "\t", name, header_line + 1 + skipped)

    return Table(name, chunks, dialect._replace(header_row=header_line), delimiter="\t")


def _no_values(name: str) -> ValueError:
    return ValueError(
        f"{name} describes samples, but has no values, as is usual for sequencing. Fit the series' supplementary "
        "matrix, and give this file as --samples."
    )


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in rows_in(csv.reader([line.rstrip("\r\n")], delimiter="\t"), 1)[0]] or [""]


def _note(facts: dict[str, str], key: str, cell: str) -> None:
    """A characteristic is ``name: value``, and the same line may hold different ones for different samples."""
    if not cell or not (about := _ABOUT_A_SAMPLE.fullmatch(key)):
        return
    column = about[1].lower()
    if column == "characteristics" and (keyed := re.fullmatch(r"([^:]*[^:\d]|[^: ]*[a-zA-Z]\d+):\s*(.*)", cell)):
        column, cell = keyed[1].strip().lower(), keyed[2]
    column += "" if about[2] in (None, "1") else f"_ch{about[2]}"
    facts[column] = f"{facts[column]}; {cell}" if column in facts else cell


def _sheet(facts: Facts) -> pd.DataFrame:
    return pd.DataFrame(list(facts.values()), index=list(facts), dtype=object).fillna("")
