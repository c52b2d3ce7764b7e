from contextlib import suppress

import pandas as pd
import pytest

from experiments import fuzz, reading


@pytest.mark.slow
def test_the_benchmark_reads_back_what_it_wrote(tmp_path):
    reading.main(["--out", str(tmp_path), "--genes", "600", "--samples", "100", "--repeats", "1"])
    assert pd.read_csv(tmp_path / "reading.csv")["rows"].tolist() == [600, 600, 600, 15_000]


def test_the_fuzzer_reports_a_traceback_and_an_error_that_names_no_file(tmp_path, monkeypatch):
    (path := tmp_path / "matrix.dat").write_text("gene,0,6,12\na,1,2,3\n")
    assert fuzz._outcome(path, None, {}) == "read"
    assert fuzz._outcome(path, None, {"layout": "tall"}).startswith("FAULT: no file is named")
    monkeypatch.setattr("jaxcs.files.study._keep", None)
    assert fuzz._outcome(path, None, {}).startswith("FAULT: TypeError")


@pytest.mark.slow
def test_a_short_run_of_the_fuzzer_reads_some_files_and_refuses_others(tmp_path):
    with suppress(ValueError):  # how far it gets depends on the machine, and a long run looks for faults
        fuzz.main(["--out", str(tmp_path), "--seconds", "1"])
    assert {"read", "refused"} <= set(pd.read_csv(tmp_path / "fuzz.csv")["outcome"])
