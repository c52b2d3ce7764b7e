"""Programs written against a release keep working, and files written by it keep their layout and numbers.

The stored values come from that release's own code. Change one only where the old result is known to be wrong.
"""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcs
from tests import helpers
from tests.release import grid, recording

HERE, RELEASES = Path(__file__).parent, ("89d4fcf", "a9d8f88")
INTERFACES, RESULTS = (
    {release: json.loads((HERE / release / name).read_text(encoding="utf-8")) for release in RELEASES}
    for name in ("interface.json", "results.json")
)
ITERATIVE = {"poisson", "poisson, Berkson", "negative binomial", "pseudo-Huber", "a user's loss", "any model"}
# The release added 1e-10 to the diagonal of each person's information, and so moved the ninth digit.
RIDGED = {"estimated offsets", "offsets"}

# What the release had wrong. Other tests hold the right values.
CHANGED_DEFAULT = {"error_model": "auto"}
ESTIMATES = "mesor|amplitude|peak|acrophase|naive|intercept|sin|cos"
TESTS = "statistic|p_value|q_value"
ERRORS = r"\w+_(se|low|high)$"
# In both releases, the errors and the test of a loss other than "squared" depended on how it was written. And the test
# over people had a variance ratio of its own.
BY_ROUTE = {
    "poisson": f"{ERRORS}|{TESTS}",
    "poisson, Berkson": f"{ERRORS}|{TESTS}",
    "negative binomial": f"{ERRORS}|{TESTS}",
    "pseudo-Huber": f"{ERRORS}|{TESTS}",
    "a user's loss": f"{ERRORS}|{TESTS}",
    "people, a measured offset": TESTS,
    "estimated offsets": TESTS,
}
# Beside known offsets, the other samples were tested at their recorded time, whatever the mean offset.
BY_ROUTE["known offsets"] = f"{ERRORS}|{TESTS}"
# The first release's estimates also ignored people's baselines.
CORRECTED = {
    "89d4fcf": BY_ROUTE | dict.fromkeys(["people, a measured offset", "compare"], f"{ESTIMATES}|{TESTS}"),
    "a9d8f88": BY_ROUTE,
}


@pytest.fixture(scope="module")
def now():
    return recording.interface()


@pytest.fixture(params=RELEASES)
def interface(request):
    return INTERFACES[request.param]


def test_every_name_remains(now, interface):
    assert set(interface["names"]) - set(now["names"]) == set()


def test_arguments_keep_their_name_position_and_default(now, interface):
    for name, released in interface["arguments"].items():
        current = now["arguments"][name]
        released = [[*one[:2], repr(CHANGED_DEFAULT[one[0]])] if one[0] in CHANGED_DEFAULT else one for one in released]
        by_position = [one for one in released if one[1] != "KEYWORD_ONLY"]
        assert current[: len(by_position)] == by_position, name
        assert [one for one in current if one in released] == released, name
        assert [one for one in current if one not in released and one[2] == "required"] == [], name


@pytest.mark.parametrize("part", ["tuples", "statuses"])
def test_tuples_unpack_and_statuses_count_as_released(now, interface, part):
    assert {name: now[part].get(name) for name in interface[part]} == interface[part]


def test_the_cohorts_remain(now, interface):
    assert now["cohorts"] == interface["cohorts"]


def test_flags_keep_their_meaning(now, interface):
    for flag, released in interface["flags"].items():
        current = now["flags"][flag]
        if flag.endswith("--error-model"):
            released = {**released, "default": CHANGED_DEFAULT["error_model"]}
        assert {**current, "choices": []} == {**released, "choices": []}, flag
        assert set(released["choices"]) <= set(current["choices"]), flag
    commands = {flag.split()[0] for flag in interface["flags"]}
    added = [flag for flag in now["flags"] if flag not in interface["flags"] and flag.split()[0] in commands]
    assert [flag for flag in added if now["flags"][flag]["required"]] == []


def assert_table_kept(current, released, rtol, corrected=None):
    """New columns may follow the released ones. Those that match ``corrected`` need only be filled as before."""
    assert current["index"] == released["index"]
    assert list(current["columns"])[: len(released["columns"])] == list(released["columns"])
    for name, values in released["columns"].items():
        if any(isinstance(value, str) for value in values):
            assert current["columns"][name] == values, name
            continue
        ours, theirs = np.array(current["columns"][name], float), np.array(values, float)
        if corrected and re.match(corrected, name):
            ours, theirs = np.isnan(ours), np.isnan(theirs)
        elif name in ("p_value", "q_value"):  # a tiny one magnifies the rounding of its statistic
            ours, theirs = np.log(ours), np.log(theirs)
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol / 100, err_msg=name)


def assert_scan_over_people_kept(current, released):
    """People's variance now comes from the method of ``fit``. A period may move by a tenth of its standard error."""
    assert_table_kept(current, released, 0.02, TESTS)
    now, then = (pd.DataFrame(one["columns"]) for one in (current, released))
    assert (abs(now["period"] - then["period"]) < 0.1 * (then["period_high"] - then["period_low"]) / 4.4).all()


def tolerance(name):
    return 1e-6 if name in ITERATIVE else 1e-7 if name in RIDGED else 1e-9


def assert_settings_kept(current, released):
    """Some hold estimates, whose last digits depend on the compiler."""
    current = {key: current.get(key, "absent") for key in released}
    assert _rounded(current) == _rounded({**released, "version": jaxcs.__version__})


def _rounded(settings):
    return json.loads(json.dumps(settings), parse_float=lambda text: f"{float(text):.8g}")


@pytest.mark.filterwarnings("ignore:The residuals of neighbouring")  # the depths that one fit ignores
@pytest.mark.parametrize("name", recording.RESULTS)
def test_results_keep_their_columns_settings_and_numbers(name):
    current = {part: recording.plain(value) for part, value in recording.RESULTS[name]().items()}
    for release in RELEASES:
        for part, released in RESULTS[release].get(name, {}).items():
            if part == "settings":
                assert_settings_kept(current[part], released)
            elif (name, part) == ("scans", "people"):
                assert_scan_over_people_kept(current[part], released)
            else:
                corrected = CORRECTED[release].get(name)
                assert_table_kept(current[part], released, tolerance(name), corrected)


def opened(path):
    """The table and the settings of a result file, read as the manual says."""
    if path.suffix == ".xlsx":
        sheets = pd.read_excel(path, sheet_name=None)
        assert list(sheets)[:2] == ["results", "settings"]
        return sheets["results"], sheets["settings"].fillna("").set_index("setting")["value"].to_dict()
    if path.suffix == ".parquet":
        return (table := pd.read_parquet(path)), table.attrs
    table = pd.read_csv(path, sep="\t" if path.suffix == ".tsv" else ",")
    return table, json.loads(path.with_name(path.name + ".json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", recording.COMMANDS)
def test_result_files_keep_their_layout_and_numbers(run, tmp_path, name):
    assert run(*recording.COMMANDS[name], tmp_path / name)[0] == 0
    table, settings = opened(tmp_path / name)
    for release in RELEASES[0 if name.startswith(("fit", "compare")) else 1 :]:
        released_table, released_settings = opened(HERE / release / name)
        corrected = CORRECTED[release].get(kind := name.split(".")[0])
        if kind == "scan":
            assert_scan_over_people_kept(recording.plain(table), recording.plain(released_table))
        else:
            assert_table_kept(recording.plain(table), recording.plain(released_table), tolerance(kind), corrected)
        assert_settings_kept(settings, released_settings)


@pytest.mark.slow
@pytest.mark.parametrize("case", helpers.thinned(grid.CASES, 5, kept=lambda case: "known" in case or "three" in case))
def test_estimates_over_the_grid_are_those_of_the_release(case):
    """To 1e-5; with people, whose variance is estimated, to a tenth of a standard error."""
    table = grid.table_of(case)
    released = pd.read_csv(HERE / "a9d8f88" / f"grid_{case.split()[0]}.csv", index_col=[0, 1]).loc[case]
    assert table["status"].tolist() == released["status"].tolist()
    for name in table.filter(regex=grid.ESTIMATES):
        allowed = 1e-5 * (1 + released[name].abs())
        if "people" in case.split():
            allowed = 0.1 * grid.standard_error(released, name)
        assert not ((table[name] - released[name]).abs() > allowed).any(), name
        assert table[name].isna().tolist() == released[name].isna().tolist(), name
