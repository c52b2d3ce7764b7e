import io
import json

import numpy as np
import pandas as pd
import pytest

from jaxcs import compare, fit
from tests import helpers
from tests.helpers import SAMPLES

FILES = "y.csv", "--samples", "sheet.csv", "--offset", "none"


@pytest.fixture
def study(rng, tmp_path, monkeypatch):
    """48 samples of the adults, and two of children."""
    monkeypatch.chdir(tmp_path)
    y, time = helpers.panel(rng)
    sheet = pd.DataFrame({"time": time, "Age": rng.uniform(20, 80, SAMPLES), "sex": rng.choice(["F", "M"], SAMPLES)})
    values = helpers.labelled(np.hstack([y, y[:, :2]]))
    pd.concat([sheet, sheet[:2].assign(Age=5)]).set_axis(values.columns).rename_axis("sample").to_csv("sheet.csv")
    values.rename_axis("gene").to_csv("y.csv")
    return y, time, sheet.rename(columns=str.lower)


def written(run, *arguments):
    code, out, err = run(*arguments, "--where", "age>=18")
    assert code == 0, err
    return pd.read_csv(io.StringIO(out), index_col=0)


def test_the_command_asks_what_the_result_does(run, study):
    y, time, sheet = study
    result = fit(y, time, offset=None, covariates=sheet[["age", "sex"]], rhythm_by="age * sex")
    command, at = (
        ("fit", *FILES, "--covariates", "AGE", "--rhythm-by", "age * sex"),
        ("--at", "age=70", "--at", "sex=F"),
    )
    table = written(run, *command)
    helpers.assert_same(table, result.table)
    assert list(table)[-3:] == [f"rhythm:age:sex_{name}" for name in ("p_value", "q_value", "status")]
    np.testing.assert_allclose(table["rhythm:age_p_value"], result.test("rhythm:age")["p_value"])
    helpers.assert_same(written(run, *command, *at), result.at({"age": 70, "sex": "F"}))
    apart = result.contrast({"age": 70, "sex": "F"}, {"age": 30})
    helpers.assert_same(written(run, *command, *at, "--versus", "age=30"), apart, columns=["peak_shift", "p_value"])


def test_waves_and_groups_are_written_beside_the_table(run, study, tmp_path):
    y, time, sheet = study
    written(run, "fit", *FILES, "--period", "24,12", "--waves", "waves.csv")
    expected = fit(y, time, offset=None, period=(24, 12)).harmonics
    np.testing.assert_allclose(pd.read_csv("waves.csv", index_col=0), expected)
    assert json.loads((tmp_path / "waves.csv.json").read_text())["periods"] == [24, 12]
    table = written(run, "compare", *FILES, "--group", "sex", "--pairs", "all", "--group-fits", "own.csv")
    comparison = compare(y, time, sheet["sex"], offset=None)
    assert table["change"].tolist() == comparison.table["change"].tolist()
    helpers.assert_same(pd.read_csv("own.csv"), comparison.groups)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--rhythm-by", "I(open('made', 'w').write(age))"], "cannot use"),
        (["--rhythm-by", "height"], "no column 'height'"),
        (["--versus", "age=30"], "needs --at"),
        (["--at", "age"], "COVARIATE=VALUE"),
        (["--at", "age=70", "--at", "age=30"], "gives age twice"),
        (["--period", "24,24"], "different ones"),
        (["--waves", "y.csv"], "is an input"),
    ],
)
def test_a_bad_question_is_refused(run, study, tmp_path, options, message):
    code, _, err = run("fit", *FILES, *options)
    assert code == 1 and message in err and not (tmp_path / "made").exists()
