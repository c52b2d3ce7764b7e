"""``jaxcs inspect``, and what ``fit`` writes besides its table."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tests import helpers

CASES = Path(__file__).parents[1] / "cases"


def test_inspect_shows_the_reading_without_jax():
    script = "import sys; from jaxcs.cli import main; main(sys.argv[1:]); assert 'jax' not in sys.modules"
    command = [sys.executable, "-c", script, "inspect", CASES / "group_row.csv"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, cwd=CASES.parents[1]).stdout
    for part in ("wide", "row 1, row 2", "1 (Per1), from gene", "6 (2, 6, 10, 14, 18, 22)", "group (WT: 6, KO: 6)"):
        assert part in shown


def test_curves_are_those_of_statsmodels_and_annotation_comes_last(run, rng, tmp_path):
    y, time = helpers.panel(rng)
    frame = pd.DataFrame(y, pd.Index(["a", "a", "b", "c"], name="gene"), time.round(3))
    frame.assign(symbol=["P", "Q", "=R", ""], status="-").to_csv(tmp_path / "y.csv")
    code, out, _ = run("fit", tmp_path / "y.csv", "--offset", "none", "--curves", tmp_path / "curves.csv")
    table = pd.read_csv(io.StringIO(out), keep_default_na=False)
    assert code == 0 and table.iloc[:, -2:].to_dict("list") == {
        "symbol": ["P", "Q", "'=R", ""],
        "gene_status": ["-"] * 4,
    }

    curves = pd.read_csv(tmp_path / "curves.csv").query("gene == 'b'")
    peer = (
        sm.OLS(y[2], helpers.basis(time.round(3)))
        .fit(cov_type="HC2")
        .get_prediction(helpers.basis(curves["time"].to_numpy()))
    )
    np.testing.assert_allclose(curves["value"], peer.predicted_mean)
    multiple = (curves["high"] - curves["low"]) / 2 / peer.se_mean
    assert multiple.between(1.96, 2.2).all() and (curves["time"].min(), curves["time"].max()) == (0, 24)
