"""The formats that carry their own sample sheet: GEO's series matrix and SOFT, and GCT."""

import csv
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandas as pd

from jaxcs.files.reading import Dialect
from jaxcs.files.separated import chunks_in, lines_of
from jaxcs.files.table import Chunk, Table, chunks_of
from jaxcs.support.messages import counted, warn

_START = re.compile(
    rb'\s*"?(?:(!Series_|!Sample_)|(\^(?:DATABASE|DATASET|SERIES|PLATFORM|SAMPLE)\s*=)|(#1\.[23])"?\s*$)', re.M
)
_ABOUT_A_SAMPLE = re.compile(r"!sample_(title|source_name|characteristics|description)(?:_ch(\d))?", re.IGNORECASE)

Facts = dict[str, dict[str, str]]  # by sample, then by column


class Deposit(NamedTuple):
    samples: pd.DataFrame  # text, in rows named as the table's columns are
    table: Callable[[], Table]  # a file may serve as a sheet though it has none


def deposit_in(name: str, text: bytes, dialect: Dialect) -> Deposit | None:
    if not (start := _START.match(text)):
        return None
    if start[3]:
        return _gct(name, text, dialect)
    if start[2]:
        return _soft(name, text, dialect)
    # A table that was edited by hand may have lost its markers, and is then a plain one under comments.
    return _series_matrix(name, text, dialect) if b"!series_matrix_table_begin" in text else None


def _series_matrix(name: str, text: bytes, dialect: Dialect) -> Deposit:
    notes, _, rest = text.partition(b"!series_matrix_table_begin")
    lines = list(lines_of(notes))
    rows = [_cells(line) for line in lines if line.lstrip('"').startswith("!Sample_")]
    header = _cells(next(itertools.islice(lines_of(rest), 1, None), ""))
    accessions = next((row for row in rows if row[0] == "!Sample_geo_accession"), header)[1:]
    facts: Facts = {sample: {} for sample in accessions if sample}
    for key, *cells in rows:
        for sample, cell in zip(facts, cells, strict=False):
            _note(facts[sample], key, cell)
    first = len(lines) + 1 + (not notes or notes.endswith((b"\n", b"\r")))
    return Deposit(_sheet(facts), lambda: _marked_table(name, text, dialect, first, b"!series_matrix_table_end"))


def _soft(name: str, text: bytes, dialect: Dialect) -> Deposit:
    """A dataset has one table, and subsets of its samples. A family has a table for each sample."""
    facts: Facts = defaultdict(dict)
    tables: dict[str, pd.DataFrame] = {}
    lines, entity, subset = enumerate(lines_of(text), start=1), "", dict[str, str]()
    for number, line in lines:
        key, _, value = (part.strip() for part in line.partition("="))
        if key.startswith("^"):
            entity, subset = value, {}
        elif key == "!dataset_table_begin":
            first = number + 1
            return Deposit(_sheet(facts), lambda: _marked_table(name, text, dialect, first, b"!dataset_table_end"))  # noqa: B023
        elif key in ("!sample_table_begin", "!platform_table_begin"):
            tables[entity if "sample" in key else ""] = _own_table(lines, name, entity, key)
        elif key.startswith("#GSM"):
            facts[key[1:]]["title"] = re.sub(r"^Value for \w+:? ?|; src:.*", "", value)
        elif key.startswith("!subset_"):
            subset[key] = value
            if {"!subset_type", "!subset_description", "!subset_sample_id"} <= subset.keys():
                for sample in subset["!subset_sample_id"].split(","):
                    facts[sample.strip()][subset["!subset_type"]] = subset["!subset_description"]
        elif key.lower().startswith("!sample_"):
            _note(facts[entity], key, value)
    return Deposit(_sheet(facts), lambda: _joined_table(name, tables, dialect))


def _own_table(lines: Iterator[tuple[int, str]], name: str, entity: str, begin: str) -> pd.DataFrame:
    """Of a sample, its values; of a platform, its symbols."""
    header = next(lines, (0, ""))[1].rstrip("\r\n").split("\t")
    wanted = r"value" if "sample" in begin else r"(gene.?)?symbol"
    kept = [0, *(at for at, column in enumerate(header) if re.fullmatch(wanted, column, re.IGNORECASE))][:2]
    rows = []
    for _, line in lines:
        if line.startswith(begin.replace("begin", "end")):
            break
        cells = line.rstrip("\r\n").split("\t") + [""] * kept[-1]
        rows.append([cells[at] for at in kept])
    else:
        raise ValueError(f"{name} ends within the table of {entity}. Download it again.")
    table = pd.DataFrame(rows, columns=["ID_REF", entity if "sample" in begin else "symbol"][: len(kept)], dtype=object)
    if "sample" in begin and (len(kept) < 2 or table["ID_REF"].duplicated().any()):
        raise ValueError(f"The table of {entity} in {name} needs a column VALUE, and each ID_REF once.")
    return table.drop_duplicates("ID_REF").set_index("ID_REF")


def _joined_table(name: str, tables: dict[str, pd.DataFrame], dialect: Dialect) -> Table:
    if not (samples := [table for sample, table in tables.items() if sample and len(table)]):
        raise _no_values(name)
    values = pd.concat(samples, axis=1)
    joined = (tables[""].reindex(values.index).join(values) if "" in tables else values).fillna("").reset_index()
    rows = chunks_of(lambda: itertools.chain([list(joined.columns)], map(list, joined.to_numpy())))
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
            facts[sample][row[0]] = "" if cell == "-666" else cell  # the format's missing value

    return Deposit(_sheet(facts), lambda: _table_from(name, text, dialect, 3, skipped=about_samples))


def _marked_table(name: str, text: bytes, dialect: Dialect, header_line: int, end: bytes) -> Table:
    if end not in text:
        raise ValueError(f"{name} lacks the line {end.decode()}, so it was cut short. Download it again.")
    if any(end.decode() in line for line in itertools.islice(lines_of(text), header_line - 1, header_line + 1)):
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
    try:
        return [cell.strip() for cell in next(csv.reader([line.rstrip("\r\n")], delimiter="\t"))] or [""]
    except csv.Error:
        return [""]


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
