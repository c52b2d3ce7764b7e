"""Random studies in files that invite a misreading, or whose samples are not independent. Each function draws one."""

import csv
import datetime as dt
import io
import re
import warnings
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd

import jaxcs

_START = dt.datetime(2025, 5, 6)


class Draw(NamedTuple):
    content: bytes
    hours: np.ndarray
    values: np.ndarray  # genes × samples
    options: dict = {}
    sheet: bytes | None = None
    split: list | None = None  # labels that a column of the sheet must tell apart
    refusal: str | None = None  # what an error must say, if there is one
    remedy: dict | None = None  # the options that it offers
    warning: str | None = None  # what a warning must say. A draw with none is clean
    fit: dict = {}


def text(rows, delimiter=","):
    csv.writer(stream := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode()


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _schedule(rng, copies=None, span=24):
    """The hours, and the number from 1 of each one's run through the day."""
    times = rng.integers(2) + np.arange(0, span, _pick(rng, 2, 3, 4))
    copies = copies or rng.integers(2, 4)
    return np.tile(times, copies), np.repeat(np.arange(copies) + 1, len(times))


def _values(rng, hours, genes=None, noise=0.3, level=10.0, period=24):
    genes = genes or _pick(rng, 1, 3, 12, 40)
    amplitude, peak = rng.uniform(0.5, 1.5, (genes, 1)) * (rng.random((genes, 1)) < 0.6), rng.uniform(0, 7, (genes, 1))
    waves = amplitude * np.cos(2 * np.pi * hours / period - peak)
    return (level + waves + noise * rng.standard_t(_pick(rng, 5, 100), waves.shape)).round(_pick(rng, 2, 4))


def _wide(names, values, corner="gene"):
    return [[corner, *names], *([f"g{at}", *row] for at, row in enumerate(values.tolist()))]


def _down(about, values):
    header = [*about, *(f"g{at}" for at in range(len(values)))]
    return [header, *map(list, zip(*about.values(), *values.tolist(), strict=True))]


def _sheet(hours, **more):
    names = [f"s{at + 1}" for at in range(len(hours))]
    return names, text(_down({"sample": names, "time": hours.tolist(), **more}, np.empty((0, len(hours)))))


def replicates_in_names(rng):
    hours, run = _schedule(rng)
    form = _pick(
        rng, "ZT{t}_{n}", "CT{t}_rep{n}", "{t}_{n}", "liver_{t}h_R{n}", "mouse{n}_ZT{t}", "ZT{t}{a}", "T{t}_Rep{n}"
    )
    names = [form.format(t=t, n=n, a="abc"[n - 1]) for t, n in zip(hours, run, strict=True)]
    return Draw(text(_wide(names, values := _values(rng, hours))), hours, values, split=list(run))


def groups_in_names(rng):
    labels, form = _pick(
        rng,
        (["Ctrl", "T1", "T2"], "{g}_{t}h_Rep{n}"),
        (["WT", "KO1", "KO2"], "ZT{t}_{g}_{n}"),
        (["Per1", "Per2", "Cry1", "Cry2"], "{g}-ZT{t}-r{n}"),
        (["a", "b"], "ZT_{t}_{g}_{n}"),
        (["A", "B", "C"], "CT{t}.{g}.rep{n}"),
        (["mouse", "rat"], "{g}_ZT{t}_{n}"),
        (["M", "F"], "{g}{n}_ZT{t}"),
    )
    hours, run = _schedule(rng, 2 * len(labels))
    groups = [labels[(n - 1) // 2] for n in run]
    names = [form.format(t=t, g=g, n=1 + n % 2) for t, g, n in zip(hours, groups, run, strict=True)]
    warning = "Per1 was put in the group Per" if "Per1" in labels else re.escape(f"groups ({', '.join(labels)})")
    return Draw(text(_wide(names, values := _values(rng, hours))), hours, values, split=groups, warning=warning)


def days_in_names(rng):
    hours, day = _schedule(rng)
    form = _pick(rng, "ZT{t}_D{d}", "d{d}_ZT{t}", "Day_{d}_ZT{t}", "ZT{t}-day{d}", "liver.ZT{t}.D{d}")
    names = [form.format(t=t, d=d) for t, d in zip(hours, day, strict=True)]
    values = _values(rng, hours := hours + 24 * (day - 1), period=21)
    return Draw(text(_wide(names, values)), hours, values, {"period": 21}, fit={"period": 21})


def subjects_before_times(rng):
    hours, run = _schedule(rng, rng.integers(2, 9))
    people = _pick(rng, run, run + 100, np.array([0, 3, 7, 8, 15, 16, 17, 29, 31])[run])
    names = [f"{person}_{t}" for person, t in zip(people, hours, strict=True)]
    return Draw(text(_wide(names, values := _values(rng, hours))), hours, values, split=list(people))


def clocks_without_colons(rng):
    hours, _ = _schedule(rng)
    hours = hours + _pick(rng, 0, 0.5)
    cells = [_pick(rng, "{}", "{:06}").format(int(t // 1 * 10000 + t % 1 * 6000)) for t in hours]
    rows = _down({"time": cells}, values := _values(rng, hours))
    return Draw(text(rows), hours, values, refusal="clock time.*hhmmss", remedy={"time_unit": "hhmmss"})


def cycles_of_pcr(rng):
    hours, run = _schedule(rng)
    names, title = [f"ZT{t}_{n}" for t, n in zip(hours, run, strict=True)], _pick(rng, "Ct", "CT", "ct")
    values = _values(rng, hours, 3, level=rng.uniform(15, 33))
    if rng.random() < 0.5:
        return Draw(text([["Sample", title, "RefCt", "dCt"], *_down({"": names}, values)[1:]]), hours, values)
    rows = ([name, f"g{at}", value] for at, row in enumerate(values) for name, value in zip(names, row, strict=True))
    return Draw(text([["Sample", "Target", title], *rows]), hours, values)


def no_header(rng):
    hours, _ = _schedule(rng)
    (names, sheet), values = _sheet(hours), _values(rng, hours, 4, level=_pick(rng, 10, 300))
    prefix = _pick(rng, "WBGene0000000", "gene", "probe_", "Id", "ENSG0")
    wide = [[f"{prefix}{at + 1}", *row] for at, row in enumerate(values.tolist())]
    long = [[gene, t, value] for gene, *row in wide for t, value in zip(hours, row, strict=True)]
    rows, sheet, options = _pick(
        rng,
        (wide, None, {}),
        (wide, sheet, {}),
        (long, None, {}),
        (_down({"": hours}, values)[1:], None, _pick(rng, {}, {"layout": "transposed"})),
        (_down({"": [f"ZT{t}" for t in hours]}, values)[1:], None, {}),
        (_down({"": names}, values)[1:], sheet, {}),
    )
    return Draw(text(rows, _pick(rng, ",", "\t")), hours, values, options, sheet, refusal="no header")


def unnamed_times(rng):
    hours, _ = _schedule(rng)
    rows = _down({_pick(rng, "", " "): hours}, values := _values(rng, hours))
    return Draw(text(rows, "\t"), hours, values, refusal="name or number with --time", remedy={"time": "1"})


def undetermined(rng):
    hours, _ = _schedule(rng)
    rows, word = _down({"time": hours}, values := _values(rng, hours, 3)), _pick(rng, "Undetermined", "BLQ", "no amp")
    for at in rng.permutation(len(hours))[: rng.integers(1, len(hours))]:
        rows[1 + at][2] = word
    return Draw(text(rows), hours, values, refusal=f"'{word}'.*line", warning=f"'g1'.*'{word}'")


def dates_beside_days(rng):
    hours, day = _schedule(rng)
    dates = [(_START + dt.timedelta(int(d))).strftime(_pick(rng, "%d-%b")) for d in day]
    about = {"Date": dates, "Day": day - rng.integers(2), "Time": [f"{t}:00" for t in hours]}
    values = _values(rng, hours := hours + 24 * (day - 1), period=21)
    return Draw(text(_down(about, values)), hours, values, {"period": 21}, fit={"period": 21})


def midnights(rng):
    hours = np.arange(step := _pick(rng, 1, 2, 4, 6), 49, step)
    stamps, as_24 = [_START + dt.timedelta(hours=int(t)) for t in hours], rng.random() < 0.5
    day, clock = _pick(rng, "%Y-%m-%d", "%d %b %Y"), _pick(rng, " %H:%M", " %H:%M:%S")
    cells = [
        one.strftime(day + clock)
        if one.hour
        else (one - dt.timedelta(as_24)).strftime(day + clock.replace("%H", "24") * as_24)
        for one in stamps
    ]
    return Draw(text(_down({"time": cells}, values := _values(rng, hours))), hours, values)


def durations_in_cells(rng):
    hours, _ = _schedule(rng)
    lengths, values = [dt.timedelta(hours=int(t)) for t in hours], _values(rng, hours)
    rows = _down({_pick(rng, "time", "Time (min)", "time_s", "Time [days]"): lengths}, values)
    content = _pick(rng, workbook(rows), pd.DataFrame(rows[1:], columns=rows[0]).to_parquet())
    return Draw(content, hours, values, _pick(rng, {}, {"time_unit": "minutes"}))


def marks_of_formats(rng):
    hours, _ = _schedule(rng)
    (names, sheet), values = _sheet(hours), _values(rng, hours, 4)
    gaps, mark = rng.random(values.shape) < 0.1, _pick(rng, 0, -666, "#REF!", "#NAME?")
    rows = _wide(names, np.where(gaps, mark, values.astype(object)), "id")
    if mark == 0:
        title, flags = _pick(rng, "LFQ intensity ", "Intensity ", "iBAQ "), ["Reverse", "Potential contaminant"]
        rows = [["Protein IDs", *(title + name for name in names), *flags], *([*row, "", ""] for row in rows[1:])]
        rows[2:2] = [["REV__P1", *values[0], "+", ""], ["P2;CON__P3", *values[0], "", "+"]]
    elif mark == -666:
        rows = [["#1.3"], [len(values), len(names), 0, 0], *rows]
    content = workbook(rows) if isinstance(mark, str) and rng.random() < 0.5 else text(rows, "\t")
    return Draw(content, hours, np.where(gaps, np.nan, values), sheet=sheet)


def platforms(rng):
    hours, run = _schedule(rng, 2)
    case, values, lines = _pick(rng, str.lower, str.capitalize, str.upper), _values(rng, hours, 3), ["^SERIES = GSE1"]
    for n in (1, 2):
        symbols = [f"{at}\tS{n}{at}" for at in range(3)]
        lines += [f"^PLATFORM = GPL{n}", "!" + case("platform_table_begin"), "ID\tGene Symbol", *symbols]
        lines.append("!" + case("platform_table_end"))
    for at, (t, n, column) in enumerate(zip(hours, run, values.T, strict=True)):
        lines += [f"^SAMPLE = GSM{at}", f"!Sample_platform_id = GPL{n}", f"!Sample_characteristics_ch1 = time: {t}"]
        lines += ["!" + case("sample_table_begin"), "ID_REF\tVALUE", *(f"{k}\t{v}" for k, v in enumerate(column))]
        lines.append("!" + case("sample_table_end"))
    content = "\n".join(lines).encode()
    if rng.random() < 0.5:
        return Draw(content, hours[run == 2], values[:, run == 2], {"where": {"platform": "GPL2"}})
    apart = np.vstack([np.where(run == n, values, np.nan) for n in (1, 2)])
    return Draw(content, hours, apart, warning="GPL1, GPL2.*--where 'platform=")


def blocks_side_by_side(rng):
    hours, _ = _schedule(rng, 2)
    values, half = _values(rng, hours, 3), len(hours) // 2
    left, right = _wide(hours[:half].tolist(), values[:, :half]), _wide(hours[half:].tolist(), values[:, half:])
    right[1:] = _pick(rng, right[1:], right[:0:-1])
    rows = [[*one, None, *other] for one, other in zip(left, right, strict=True)]
    return Draw(_pick(rng, text, workbook)(rows), hours, values, refusal="second table")


def idle_columns(rng):
    """A sheet whose columns explain nothing, beside gaps and genes that share their noise."""
    hours, run = _schedule(rng, rng.integers(2, 6))
    about = {name: rng.integers(levels, size=len(hours)) for name, levels in (("sex", 2), ("lane", 4), ("cage", 9))}
    names, sheet = _sheet(hours, **about, batch=run, label=[f"t{t}" for t in hours])
    values = _values(rng, hours)
    values = (values + rng.normal(0, _pick(rng, 0, 0.4), len(hours))).round(_pick(rng, 1, 3))
    values[rng.random(values.shape) < _pick(rng, 0, 0.1)] = np.nan
    return Draw(text(_wide(names, values)), hours, values, sheet=sheet)


def sparse_counts(rng):
    hours = np.arange(0, 72, _pick(rng, 0.5, 1))
    rate = rng.uniform(0.03, 0.5) * (1 + 0.5 * np.cos(2 * np.pi * hours / 24))
    values = rng.poisson(rate, (_pick(rng, 1, 20), len(hours))) * 1.0
    return Draw(text(_down({"time": hours}, values)), hours, values)


def bouts(rng):
    hours = np.arange(0, 72, 0.25)
    starts, length = rng.random((_pick(rng, 4, 20), len(hours))) < rng.uniform(0.02, 0.04), rng.integers(3, 8)
    values = sum(np.roll(starts, shift, axis=1) for shift in range(length)) * rng.poisson(8.0, starts.shape) * 1.0
    hours = hours % _pick(rng, 24, 72)
    return Draw(text(_down({"time": hours}, values)), hours, values, warning="autocorrelated")


def copies(rng):
    hours, _ = _schedule(rng)
    again, values = np.flatnonzero(hours == hours[0]), _values(rng, hours, _pick(rng, 6, 12, 40))
    hours, values = np.append(hours, hours[again] + 24), np.hstack([values, values[:, again]])
    return Draw(text(_wide([f"ZT{t}" for t in hours], values)), hours, values, warning="identical")


def technical_replicates(rng):
    hours, _ = _schedule(rng)
    times, title = rng.integers(2, 4), _pick(rng, "sample", "Maus", None)
    values = _values(rng, hours, _pick(rng, 12, 40) if title is None else None).repeat(times, axis=1)
    values, hours = (values + rng.normal(0, 0.05, values.shape)).round(3), hours.repeat(times)
    about = {title: [f"m{at // times}" for at in range(len(hours))]} if title else {}
    warning = f"--subject '{title}'" if title else "technical replicates"
    return Draw(text(_down({**about, "time": hours}, values)), hours, values, warning=warning)


def animals_numbered_at_each_time(rng):
    hours, animal = (one.repeat(2) for one in _schedule(rng, 3))
    values = _values(rng, hours[::2], _pick(rng, 3, 40)).repeat(2, axis=1)
    values = (values + rng.normal(0, 0.05, values.shape)).round(3)
    names = [f"ZT{t}_mouse{n}_rep{1 + at % 2}" for at, (t, n) in enumerate(zip(hours, animal, strict=True))]
    return Draw(text(_wide(names, values)), hours, values, warning="share their time and their mouse")


def pooled_groups(rng):
    hours, run = _schedule(rng, 4)
    title, second = _pick(rng, "Group", "Splice", "sex", "batch"), run > 2
    change = _pick(rng, 1.5 * np.cos(2 * np.pi * hours / 24), 1.5)
    values = (_values(rng, hours) + second * change).round(3)
    rows = _down({"time": hours, title: np.where(second, "x", "y")}, values)
    return Draw(text(rows), hours, values, warning=f"column {title} .*pooled")


def shared_reads(rng):
    hours, _ = _schedule(rng)
    (names, sheet), depth = _sheet(hours), 1 + 0.4 * np.cos(2 * np.pi * hours / 24)
    values = (rng.poisson(rng.uniform(50, 900, (40, 1)) * depth) + rng.random((40, 1))).round(2)
    return Draw(text(_wide(names, values)), hours, values, sheet=sheet, warning="depth", fit={"loss": "poisson"})


OF_READING = [
    *(replicates_in_names, groups_in_names, days_in_names, subjects_before_times, clocks_without_colons),
    *(cycles_of_pcr, no_header, unnamed_times, undetermined, dates_beside_days, midnights, durations_in_cells),
    *(marks_of_formats, platforms, blocks_side_by_side),
]
OF_SAMPLES = [
    idle_columns,
    sparse_counts,
    bouts,
    copies,
    technical_replicates,
    animals_numbered_at_each_time,
    pooled_groups,
    shared_reads,
]


def outcome(draw, folder, fitted):
    """ "right", "warned" or "refused", as the draw allows; "needless warning"; or a fault. Then what was said."""
    (folder / "matrix").write_bytes(draw.content)
    (folder / "sheet").write_bytes(draw.sheet or b"")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxcs.JaxcsWarning)
        try:
            study = jaxcs.read_study(folder / "matrix", draw.sheet and folder / "sheet", **draw.options)
        except ValueError as failure:
            if not (draw.refusal and re.search(draw.refusal, str(failure))):
                return "FAULT: refused for another cause", str(failure)
            if draw.remedy is None:
                return "refused", str(failure)
            return outcome(draw._replace(options=draw.options | draw.remedy, refusal=None), folder, fitted)
        if fitted:
            jaxcs.fit(study.expression, study.time, offset=None, **draw.fit)
    said = " ".join(str(one.message) for one in caught if one.category is jaxcs.JaxcsWarning)
    right = np.array_equal(study.expression, draw.values, equal_nan=True) and np.allclose(study.time, draw.hours)
    if draw.split is not None:
        wanted = pd.factorize(np.array(draw.split))[0]
        right = right and any((pd.factorize(column)[0] == wanted).all() for _, column in study.samples.items())
    if draw.warning:
        named = re.search(draw.warning, said) and (right or draw.refusal)
        return "warned" if named else "FAULT: no warning" if right else "FAULT: misread", said
    return ("needless warning" if said else "right") if right else "FAULT: misread", said
