import pandas as pd
import pytest

from experiments import fuzz, reading


@pytest.mark.slow
def test_the_benchmark_reads_back_what_it_wrote(tmp_path):
    reading.main(["--out", str(tmp_path), "--genes", "600", "--samples", "100", "--repeats", "1"])
    assert pd.read_csv(tmp_path / "reading.csv")["rows"].tolist() == [600, 600, 600, 15_000]


@pytest.mark.slow
def test_the_fuzzer_reports_a_traceback(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcs.files.study._keep", None)
    with pytest.raises(ValueError, match="met a fault"):
        fuzz.main(["--out", str(tmp_path), "--seconds", "2"])
    assert list(tmp_path.glob("FAULT-TypeError*/matrix"))
