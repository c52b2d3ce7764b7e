"""One random study, written in every layout, spelling of time and dialect. The fuzzer starts from these too."""

import csv
import datetime as dt
import gzip
import io
from typing import NamedTuple

import numpy as np

_START = dt.datetime(2024, 3, 13)


def _clock(hours):
    return f"{int(hours % 24):02}:{round(hours % 1 * 60):02}"


def _stamp(form):
    return lambda hours: (_START + dt.timedelta(hours=hours)).strftime(form)


# How a time is written, and the options that its writer could give.
TIMES = {
    "hours": ("{:g}".format, {"time_unit": "hours"}),
    "ZT": ("ZT{:g}".format, {}),
    "with a unit": ("{:g}h".format, {}),
    "with minutes": (lambda hours: f"{hours * 60:g} min", {}),
    "clock": (_clock, {}),
    "AM": (_stamp("%I:%M %p"), {}),
    "ISO": (_stamp("%Y-%m-%d %H:%M"), {}),
    "day first": (_stamp("%d/%m/%Y %H:%M"), {}),
    "study day": (lambda hours: f"Day {int(hours // 24) + 1} {_clock(hours)}", {}),
    "GEO": ("time: {:g} hr".format, {}),
    "hhmm": (lambda hours: str(int(_clock(hours).replace(":", ""))), {"time_unit": "hhmm"}),
    "seconds": (lambda hours: f"{hours * 3600:.0f}", {"time_unit": "seconds"}),
    "unix": (lambda hours: f"{1710288000 + hours * 3600:.0f}", {"time_unit": "unix"}),
}
DIALECTS = {
    "commas": (",", ".", str.encode),
    "tabs": ("\t", ".", lambda text: gzip.compress(text.encode())),
    "European": (";", ",", lambda text: text.replace("\n", "\r\n").encode("utf-8-sig")),
    "UTF-16": ("\t", ",", lambda text: text.encode("utf-16")),
}


class Truth(NamedTuple):
    genes: list[str]
    samples: list[str]
    hours: list[float]
    groups: list[str]
    values: np.ndarray

    @classmethod
    def random(cls, rng):
        step, replicates, genes = rng.choice([1.5, 2, 3, 4, 6]), rng.integers(1, 4), rng.integers(1, 6)
        hours = np.repeat(rng.integers(4) + np.arange(0, rng.choice([24, 48]), step), replicates)
        values = rng.lognormal(rng.uniform(0, 7), 0.5, (genes, 2 * len(hours))).round(rng.choice([0, 1, 2, 3, 9]))
        values[rng.random(values.shape) < rng.choice([0, 0.1])] = np.nan
        names = [["Per1", "NA", "Nr1d1", "7SK", "Cry 2"], ["5187", "406", "1407", "9572", "8864"]][rng.integers(2)]
        samples = [rng.choice(["s", "GSM10", "mouse_"]) + "{}"] * (2 * len(hours))
        samples = [form.format(at + 1) for at, form in enumerate(samples)]
        return cls(
            names[:genes], samples, np.tile(hours, 2).tolist(), np.repeat(["WT", "KO"], len(hours)).tolist(), values
        )


def _spans(cells):
    return [cell if cell != before else "" for before, cell in zip([None, *cells], cells, strict=False)]


def layouts(truth, times, values):
    """For each layout, the rows of its file, and whether it needs the sheet."""
    genes, samples, _, groups, _ = truth
    rows, columns = [[gene, *row] for gene, row in zip(genes, values, strict=True)], list(zip(*values, strict=True))
    about = list(zip(samples, times, groups, strict=True))
    cells = [(gene, *sample, value) for gene, *row in rows for sample, value in zip(about, row, strict=True)]
    facts = [["!Sample_geo_accession", *samples], ["!Sample_characteristics_ch1", *(f"group: {one}" for one in groups)]]
    return {
        "sheet": ([["gene", *samples], *rows], True),
        "annotated": (
            [["gene", "note", "Length", *samples], *([row[0], "a, b", "88", *row[1:]] for row in rows)],
            True,
        ),
        "transposed": ([["sample", *genes], *([name, *one] for name, one in zip(samples, columns, strict=True))], True),
        "header": ([["gene", *times], *rows], False),
        "groups above": ([["", *_spans(groups)], ["gene", *times], *rows], False),
        "three rows": ([["group", *groups], ["time", *times], ["gene", *samples], *rows], False),
        "times above": ([["", *times], ["gene", *map(str, range(1, len(times) + 1))], *rows], False),
        "down": ([["time", *genes], *([time, *one] for time, one in zip(times, columns, strict=True))], False),
        "one table": (
            [["sample", "time", "group", *genes], *(a + b for a, b in zip(about, columns, strict=True))],
            False,
        ),
        "long": ([["gene", "sample", "time", "group", "tpm"], *cells], False),
        "long, unnamed": ([["gene", "time", "group", "value"], *((cell[0], *cell[2:]) for cell in cells)], False),
        "long, with a sheet": ([["gene", "name", "value"], *((*cell[:2], cell[-1]) for cell in cells)], True),
        "GCT": ([["#1.3"], [len(genes), len(samples), 0, 1], ["id", *samples], ["time", *times], *rows], False),
        "GEO": (
            [
                *facts,
                ["!Sample_characteristics_ch1", *(f"time: {time}" for time in times)],
                ["!series_matrix_table_begin"],
                ["ID_REF", *samples],
                *rows,
                ["!series_matrix_table_end"],
            ],
            False,
        ),
    }


def files(truth, spelling, dialect):
    """For each layout, the bytes of its file, and those of its sheet or None."""
    delimiter, decimal, encoded = DIALECTS[dialect]
    times = [TIMES[spelling][0](hours).replace(".", decimal) for hours in truth.hours]
    missing = "NA" if decimal == "." else ""
    values = [[missing if np.isnan(v) else f"{v:.15g}".replace(".", decimal) for v in row] for row in truth.values]

    def written(rows, delimiter):
        csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
        return encoded(text.getvalue())

    sheet = written([["sample", "time", "group"], *zip(truth.samples, times, truth.groups, strict=True)], delimiter)
    return {
        name: (written(rows, "\t" if name in ("GCT", "GEO") else delimiter), sheet if needs_sheet else None)
        for name, (rows, needs_sheet) in layouts(truth, times, values).items()
    }
