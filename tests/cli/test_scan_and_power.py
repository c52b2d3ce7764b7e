import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcs
from tests import helpers
from tests.helpers import OFFSET, SAMPLES

FILES = "y.csv --samples sheet.csv --time day+time"
PLAN = "--amplitude 0.2,0.5 --offset normal:-2,1"
TIME, SUBJECT = np.arange(SAMPLES) * 1.5, np.arange(SAMPLES) % 6


@pytest.fixture
def y(rng, tmp_path, monkeypatch):
    """Six people over three days, with the day and the time of day in two columns."""
    monkeypatch.chdir(tmp_path)
    y = helpers.labelled(helpers.waves(TIME * 24 / 22.5) + rng.normal(0, 0.3, (4, SAMPLES)))
    y.to_csv("y.csv")
    sheet = pd.DataFrame({"day": TIME // 24 + 1, "time": TIME % 24, "subject": SUBJECT}, y.columns)
    sheet[::-1].to_csv("sheet.csv", index_label="sample")
    return y


@pytest.mark.filterwarnings("ignore:With only 6 people")
@pytest.mark.parametrize("as_clock", [False, True])
def test_scan_joins_days_to_times_and_equals_the_library(run, y, as_clock):
    if as_clock:
        sheet = pd.read_csv("sheet.csv")
        sheet.assign(time=[f"{time // 1:.0f}:{time % 1 * 60:02.0f}" for time in sheet["time"]]).to_csv("clock.csv")
    files = "y.csv --samples clock.csv" if as_clock else FILES
    options = "--periods 18,30 --subject subject --offset normal:-2,1 --out o.csv --plot o.png"
    assert run(*f"scan {files} {options}".split())[0] == 0
    expected = jaxcs.scan_periods(y, TIME, periods=(18, 30), subject=SUBJECT, offset=OFFSET).table
    pd.testing.assert_frame_equal(
        pd.read_csv("o.csv", index_col=0).iloc[:, :-1], expected.iloc[:, :-1], check_names=False
    )
    assert json.loads(next(Path().glob("o*.json")).read_text())["periods"] == [18, 30]
    assert Path("o.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("command", [f"scan {FILES} --offset none", f"power {PLAN} --noise-sd 1 --times 0,6,12,18"])
def test_tables_and_settings_go_to_xlsx(run, y, command):
    expected = pd.read_csv(io.StringIO(run(*command.split())[1]))
    assert run(*command.split(), "--out", "o.xlsx")[0] == 0
    pd.testing.assert_frame_equal(pd.read_excel("o.xlsx"), expected, check_dtype=False)
    settings = pd.read_excel("o.xlsx", "settings", index_col=0)["value"]
    assert json.loads(settings["periods"]) == [20, 28] if "scan" in command else settings["alpha"] == 0.05


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ("--times 0,8:00,4pm --people 6,12", {"time": [0, 8, 16], "people": [6, 12]}),
        ("--times 0,8,16 --target 0.8 --alpha 0.01", {"time": [0, 8, 16], "target": 0.8, "alpha": 0.01}),
        ("--times 0,480,960 --time-unit minutes --people 6", {"time": [0, 8, 16], "people": 6}),
        ("--samples sheet.csv --peak-time 3", {"time": TIME[::-1], "peak_time": 3}),
        ("--samples sheet.csv --where day=1 --replicates 9", {"time": TIME[:16], "replicates": 9}),
    ],
)
def test_power_equals_the_library(run, y, options, given):
    code, out, err = run(*f"power {PLAN} --noise-sd 0.4 {options} --plot o.svg".split())
    assert code == 0, err
    expected = jaxcs.power(amplitude=[0.2, 0.5], noise_sd=0.4, offset=OFFSET, **given)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected)
    assert "amplitude 0.5" in Path("o.svg").read_text("utf-8")


@pytest.mark.parametrize(("file", "onsets"), [("plan.xlsx", [20, 21, 22, 23]), ("other.xlsx", [19, 21, 22, 23.5])])
def test_the_plans_worksheet_is_not_that_of_another_offset_file(run, y, file, onsets):
    plan = pd.DataFrame({"time": [0, 6, 12, 18], "dlmo": [20, 21, 22, 23]})
    other = plan.assign(dlmo=[19, 21, 22, 23.5])
    for name in ("plan.xlsx", "other.xlsx"):
        with pd.ExcelWriter(name) as book:
            other.to_excel(book, sheet_name="first", index=False)
            plan.to_excel(book, sheet_name="second", index=False)
    options = f"--samples plan.xlsx --samples-worksheet 2 --offset {file}:dlmo --amplitude 1 --noise-sd 1"
    code, out, err = run("power", *options.split())
    assert code == 0, err
    offset = jaxcs.offsets.Empirical.from_clock_times(onsets)
    expected = jaxcs.power(plan["time"], amplitude=1, noise_sd=1, offset=offset)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected)


@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_power_takes_the_noise_and_the_plan_from_a_pilot(run, y):
    code, out, err = run(*f"power {FILES} {PLAN} --replicates 2".split())
    assert code == 0, err
    pilot = jaxcs.fit(y, TIME, offset=OFFSET)
    expected = jaxcs.power(TIME, amplitude=[0.2, 0.5], noise_sd=pilot, offset=OFFSET, replicates=2)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("scan y.csv --samples sheet.csv --offset none", "say --time 'day+time'"),
        (f"scan {FILES} --offset none --loss poisson", "squared loss only"),
        (f"scan {FILES} --offset estimate", "while the period is unknown"),
        (f"scan {FILES} --offset none --periods 24", "periods"),
        (f"scan {FILES} --offset none --plot o.doc", ".png, .svg or .pdf"),
        (f"power {PLAN} --times 0,8,16", "Give the noise in one way"),
        (f"power {FILES} {PLAN} --people 12", "--people needs --times"),
        (f"power {PLAN} --noise-sd 1", "Give the planned times in one way"),
        (f"power {PLAN} --noise-sd 1 --times 0,6,12,18 --loss poisson", "--loss describes a pilot"),
        (f"power {PLAN} --noise-sd 1 --samples sheet.csv --out sheet.csv", "sheet.csv"),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(run, y, command, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = run(*command.split())
    assert code and not out and words in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
