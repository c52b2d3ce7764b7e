import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcs
from jaxcs import losses, offsets
from jaxcs.cli import commands
from tests import helpers
from tests.helpers import SAMPLES, assert_same

FILES = "y.csv --samples sheet.csv"


@pytest.fixture
def study(rng, tmp_path, monkeypatch):
    """Two groups of 12 people × 4 visits, written to the current folder."""
    monkeypatch.chdir(tmp_path)
    (a, time_a), (b, time_b) = helpers.panel(rng), helpers.panel(rng)
    y, person = helpers.labelled(np.hstack([a, b])), np.arange(2 * SAMPLES) % 12 + np.repeat([0, 12], SAMPLES)
    columns = {"time": [*time_a, *time_b], "subject": person, "group": np.repeat(["a", "b"], SAMPLES)}
    sheet = pd.DataFrame({**columns, "dlmo": rng.normal(23.5, 1, 24)[person] % 24}, y.columns.rename("sample"))
    y.to_csv("y.csv")
    sheet[::-1].to_csv("sheet.csv")
    return y, sheet


def own_offset(rows):
    return offsets.Empirical.from_clock_times(rows.groupby("subject")["dlmo"].first())


@pytest.mark.parametrize(
    ("spec", "offset"),
    [
        ("none", lambda _: None),
        ("normal:-2,1", lambda _: offsets.Normal(-2, 1)),
        ("skewnormal:-2,1,0.5", lambda _: offsets.SkewNormal(-2, 1, 0.5)),
        ("dlmo:martin --zero-mean", lambda _: offsets.dlmo("martin").zero_mean()),
        ("sheet.csv:dlmo", own_offset),
        ("people.tsv:onset", lambda _: offsets.Empirical([-0.5, 0.5, -1.75])),
    ],
)
def test_fit_equals_the_library_for_each_offset(run, study, spec, offset):
    y, sheet = study
    Path("people.tsv").write_text("name\tonset\nx\t23:30\ny\t12:30 AM\nz\t22.25\nw\t\n")
    code, out, err = run(*f"fit {FILES} --where group=a --offset {spec}".split())
    assert code == 0 and "Read 4 genes × 48 samples" in err and "Warning" not in err
    rows = sheet[:SAMPLES]
    assert_same(pd.read_csv(io.StringIO(out)), jaxcs.fit(y[rows.index], rows["time"], offset=offset(rows)).table)


def test_options_keep_their_meaning(run, study):
    y, sheet = study
    options = "--offset normal:0,1 --order 2 --period 25 --level 0.8 --covariates dlmo --factors group --out out.tsv"
    assert run(*f"fit {FILES} {options}".split())[:2] == (0, "")
    same = {"offset": offsets.Normal(0, 1), "order": 2, "period": 25, "level": 0.8}
    expected = jaxcs.fit(y, sheet["time"], covariates=sheet[["dlmo", "group"]], **same)
    assert_same(pd.read_csv("out.tsv", sep="\t"), expected.table, columns=["mesor", "amplitude_low", "p_value"])
    assert expected.settings.items() < json.loads(Path("out.tsv.json").read_text()).items()
    assert list(losses.BUILT_IN) == commands._LOSSES


def test_weights_come_from_a_column_or_a_file(run, study, rng):
    y, sheet = study
    weights, rows = helpers.labelled(rng.uniform(0.2, 3, y.shape)), sheet.index[:SAMPLES]
    weights.iloc[::-1, ::-1].to_csv("weights.csv")
    weights.to_csv("group")
    assert "write ./group" in run(*f"fit {FILES} --offset none --weights group".split())[2]
    for spec, given in (("weights.csv", weights[rows]), ("./group", weights[rows]), ("DLMO", sheet["dlmo"])):
        _, out, _ = run(*f"fit {FILES} --offset none --where group=a --weights {spec}".split())
        assert_same(pd.read_csv(io.StringIO(out)), jaxcs.fit(y[rows], sheet["time"], offset=None, weights=given).table)
    _, out, _ = run(*f"compare {FILES} --offset none --group group --weights weights.csv".split())
    expected = jaxcs.compare(y, sheet["time"], sheet["group"], offset=None, weights=weights).table
    assert_same(pd.read_csv(io.StringIO(out)), expected, columns=["peak_shift", "p_value"])
    assert "is an input" in run(*f"fit {FILES} --offset none --weights weights.csv --out weights.csv".split())[2]


def test_compare_gives_each_group_its_own_offset(run, study):
    y, sheet = study
    code, out, _ = run(
        *f"compare {FILES} --group group --reference b --subject subject --offset sheet.csv:dlmo".split()
    )
    by_group = {name: own_offset(rows) for name, rows in sheet.groupby("group")}
    expected = jaxcs.compare(y, sheet["time"], sheet["group"], offset=by_group, reference="b", subject=sheet["subject"])
    assert code == 0
    assert_same(pd.read_csv(io.StringIO(out)), expected.table, columns=["peak_shift", "peak_shift_low", "p_value"])


@pytest.mark.parametrize(("option", "clock"), [("", "internal time"), ("--zero-mean", "wall clock")])
def test_a_reports_title_names_the_clock_of_its_peaks(run, study, option, clock):
    run(*f"fit {FILES} --where group=a --offset normal:-2,1 {option} --report report.html".split())
    assert f"{clock}</h1>" in Path("report.html").read_text(encoding="utf-8")


def test_a_report_is_self_contained_and_escapes_names(run, study):
    study[0].rename(index={"g0": "<b>$x^$", "g1": "g2"}).to_csv("y.csv")
    code, _, err = run(*f"fit {FILES} --where group=a --offset dlmo:martin --report report.html".split())
    page = Path("report.html").read_text(encoding="utf-8")
    assert code == 0 and err.count("repeats an earlier gene name") == 1
    assert "<b>$x^$" not in page and "zero_mean()" in page
    markup = re.sub(r"<script.*?</script>", "", page, flags=re.DOTALL)
    assert set(re.findall(r'(?:href|src)="(.)', markup)) == {"#", "d"}  # anchors, and data:


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{FILES}", "Missing option '--offset'"),
        (f"{FILES} --offset normal:0,-1", "SD cannot be negative"),
        (f"{FILES} --offset normal:1", "normal:MEAN,SD"),
        (f"{FILES} --offset dlmo:nobody", "agost, akacem"),
        (f"{FILES} --offset gone.csv:dlmo", "There is no file gone.csv"),
        (f"{FILES} --offset sheet.csv:onset", "no column 'onset'"),
        (f"{FILES} --offset none --where group=c", "Its values are: a, b"),
        (f"{FILES} --offset none --where group", "COLUMN=VALUE"),
        (f"{FILES} --offset none --where subject=0 --harmonics 3", "Too few distinct times"),
        (f"{FILES} --offset none --harmonics 1000000", "from 1 to 12"),
        (f"{FILES} --offset none --period nan", "period must be"),
        (f"{FILES} --offset none --loss logistic", "Gene g0 has the value"),
        (f"{FILES} --offset none --loss poisson --size-factors group", "size factor must be a number"),
        (f"{FILES} --offset none --weights gone.csv", "neither a file nor a column"),
        (f"{FILES} --offset none --weights group", "A weight must be a number"),
        (f"{FILES} --offset none --out sheet.csv", "is an input"),
        (f"{FILES} --offset none --report ./y.csv", "is an input"),
        (f"{FILES} --offset none --out a.csv --report a.csv", "another output"),
        ("gone.csv --offset none --out gone/a.csv", "Cannot write"),
        ("gone.csv --offset none --out a.doc", "Cannot tell the format"),
        ("gone.csv --offset none", "There is no file gone.csv"),
        ("y.csv --offset none", "--samples"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(run, study, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run("fit", *arguments.split())
    assert code != 0 and out == "" and err.count("\n") == 1 and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.slow
def test_the_demo_repairs_its_study_and_leaves_templates(run, tmp_path):
    code, out, err = run("demo", "--out", tmp_path)
    truth = pd.read_csv(tmp_path / "truth.csv").query("amplitude > 0")
    table = pd.read_csv(tmp_path / "results.csv").loc[truth.index]
    assert code == 0 and "Warning" not in err and (tmp_path / "report.html").exists()
    corrected, naive = ((table[name] / truth["amplitude"]).median() for name in ("amplitude", "naive_amplitude"))
    assert abs(corrected - 1) < 0.02 and naive < 0.93
    estimated = (pd.read_csv(tmp_path / "estimated.csv")["amplitude"] / truth["amplitude"]).median()
    assert abs(estimated - 1) < 0.02 and f"{naive:>10.0%}{corrected:>10.0%}{estimated:>10.0%}" in out
    assert run(*shlex.split(out.splitlines()[-1])[1:-2])[0] == 0

    (tmp_path / "samples.csv").write_text("mine")
    assert "would be lost" in run("demo", "--out", tmp_path)[2] and (tmp_path / "samples.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("command", "said", "unsaid"),
    [
        (
            "fit --where group=a --offset dlmo:martin --zero-mean",
            ["chosen by group=a", "“martin”, centred on 0"],
            ["dlmo("],
        ),
        ("fit --where subject=0 --where subject=1 --offset normal:0,1", ["fixed baseline", "own mean"], ["Berkson"]),
        (
            "fit --where group=a --offset normal:dlmo,0.5 --zero-mean",
            ["SD of 0.5 h", "less the average", "wall clock</h1>"],
            [],
        ),
        (
            "fit --where group=a --offset none --known-offsets dlmo",
            ["put 48 samples on internal time"],
            ["uncorrected", "exact"],
        ),
        (
            "compare --group group --offset none",
            ["random baseline", "Each other group and a", "taken as exact"],
            ["corrected score"],
        ),
    ],
)
def test_the_methods_say_what_was_done(run, study, command, said, unsaid):
    study[1].assign(dlmo=study[1]["dlmo"].map(lambda hour: round((hour + 12) % 24 - 12, 2))).to_csv("sheet.csv")
    code, _, messages = run(*f"{command} {FILES} --subject subject --report report.html".split())
    assert code == 0, messages
    page = Path("report.html").read_text(encoding="utf-8")
    words = re.search("<h1>.*?</h1>", page)[0] + re.search('id="methods">(.*?)</p>', page)[1]
    assert [part for part in said if part not in words] == [] == [part for part in unsaid if part in words]
