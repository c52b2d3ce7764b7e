import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxcs.files import writing
from jaxcs.files.delimited import as_text

NAMES = ["=1+1", "<b>", "007", "-x", "NA"]
TABLE = pd.DataFrame({"amplitude": [0.1, np.nan, 1 / 3, 1e-300, 2.0], "status": "ok"}, NAMES)
RECORD = {"loss": "squared", "order": None, "notes": ["one", "two"]}


@pytest.mark.parametrize(("name", "separator"), [("out.csv", ","), ("out.TSV", "\t"), ("out.csv.gz", ",")])
def test_text_cannot_run_as_a_formula(tmp_path, name, separator):
    writing.write_table(TABLE, RECORD, tmp_path / name)
    stored = pd.read_csv(tmp_path / name, sep=separator, dtype=str, keep_default_na=False)
    assert stored["gene"].tolist() == ["'=1+1", "<b>", "007", "'-x", "NA"]
    np.testing.assert_array_equal([float(cell or "nan") for cell in stored["amplitude"]], TABLE["amplitude"])
    assert json.loads((tmp_path / f"{name}.json").read_text()) == RECORD


@pytest.mark.parametrize("separator", [",", "\t"])
def test_text_has_the_bytes_that_pandas_writes(rng, separator):
    rows = 20_000
    table = pd.DataFrame(
        {
            'a "gene"': rng.choice(["a,b", "a\tb", 'a"b', "a\nb", " é ", "", "null", None], rows),
            "any": np.frombuffer(rng.bytes(8 * rows)),
            "usual": rng.normal(size=rows) * 10.0 ** rng.integers(-8, 20, rows),
            "edge": rng.choice([0.0, -0.0, np.inf, -np.inf, np.nan, 1e-4, 1e16, 1e15, 12.0], rows),
            "n": rng.integers(0, 99, rows),
            "flag": rng.random(rows) < 0.5,
        }
    )
    for part in (table, table[:0]):
        assert (
            b"".join(as_text(part, separator)) == part.to_csv(sep=separator, index=False, lineterminator="\n").encode()
        )


def test_a_spreadsheet_keeps_names_as_text(tmp_path):
    writing.write_table(TABLE, RECORD, tmp_path / "out.xlsx")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert [(cell.value, cell.data_type) for cell in book["results"]["A"][1:]] == [(name, "s") for name in NAMES]
    assert [cell.value for cell in book["results"]["B"][1:3]] == [0.1, None]
    assert dict(book["settings"].values)["loss"] == "squared"


def test_parquet_holds_its_settings(tmp_path):
    writing.write_table(TABLE, RECORD, tmp_path / "out.parquet")
    stored = pd.read_parquet(tmp_path / "out.parquet")
    assert (stored["gene"].tolist(), stored.attrs) == (NAMES, RECORD)


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(OSError, match="full"), writing.atomically(path) as (stream,):
        stream.write(b"half")
        raise OSError("full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


def test_an_abandoned_spreadsheet_leaves_no_temporary_file(tmp_path):
    script = (
        "import os, openpyxl; from jaxcs.support import drafts; "
        "openpyxl.Workbook(write_only=True).create_sheet().append([1]); "
        "before = os.listdir(); drafts.abandon(); os._exit(10 * len(before) + len(os.listdir()))"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[2])}
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment).returncode == 10
