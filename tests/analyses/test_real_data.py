import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from experiments import small_studies
from jaxcs import fit, offsets, read_study
from tests.helpers import apart


def study_in(folder, **options):
    return read_study(next(folder.glob("expression.csv*")), folder / "samples.csv", **options)


@pytest.mark.filterwarnings("ignore:The column subject")  # as in the paper, each sample counts as a person
@pytest.mark.parametrize("group", ["Sleep Restriction", "Sleep Extension"])
def test_blood_rhythms_match_those_on_internal_time(data, run, group):
    folder = data / "blood-ratios"
    y, time, samples, _ = study_in(folder, where={"group": group})
    truth = fit(y, time - samples["dlmo"], offset=None).table
    table = fit(y, time, offset=offsets.Empirical.from_clock_times(samples.groupby("subject")["dlmo"].first())).table
    corrected, naive = (truth["amplitude"] @ table[a] / (table[a] @ table[a]) for a in ("amplitude", "naive_amplitude"))
    assert abs(corrected - 1) < 0.03 and naive > 1.1
    assert np.median(apart(table["peak_time"], truth["peak_time"])) < 0.3
    assert np.median(apart(table["naive_peak_time"], truth["peak_time"])) > 0.5

    sheet = folder / "samples.csv"
    _, out, _ = run(
        "fit", folder / "expression.csv", "--samples", sheet, "--offset", f"{sheet}:dlmo", "--where", f"group={group}"
    )
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out), index_col=0), table, check_index_type=False)


def test_a_study_with_some_offsets_known_uses_every_timed_sample(data, run):
    folder = data / "blood-probes"
    options = ["--offset", "normal:-1,1.8", "--known-offsets", "dlmo", "--subject", "subject"]
    code, out, err = run("fit", folder / "expression.csv", "--samples", folder / "samples.csv", *options)
    table = pd.read_csv(io.StringIO(out))
    assert code == 0 and "Left out 9 samples with no time" in err
    assert (table["n"] == 390).all() and (table["status"] == "ok").all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The (times follow|correction failed)")
def test_all_liver_counts_fit_or_say_why(data, optimised):
    y, time, *_ = study_in(data / "liver-counts")
    options = {"offset": offsets.Normal(0, 1), "loss": "negative_binomial", "size_factors": "median_ratio"}
    table, expressed = fit(y, time, **options).table, y.mean(axis=1) >= 10
    assert len(table) == 37_310 and (table["status"][y.sum(axis=1) == 0] == "constant").all()
    assert (table["status"][expressed] == "ok").mean() >= 0.999
    assert table["p_value"][table["status"] == "ok"].notna().all()
    assert (table["amplitude"].notna() == (table["status"] == "ok")).all()
    highest = y.mean(axis=1).nlargest(1000).index  # where float32 has the least to spare
    double, single = (fit(y.loc[highest], time, dtype=dtype, **options).table for dtype in ("float64", "float32"))
    np.testing.assert_allclose(single["amplitude"], double["amplitude"], atol=1e-3, equal_nan=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The times follow")
def test_liver_rhythms_are_kept_and_agree_with_edger(data):
    figures = small_studies.liver(data)
    assert figures["of the 30 largest kept"] == 30 and figures["median peak gap, h"] < 0.25
    assert figures["edgeR's found, unmoderated"] >= 80 and figures["beside edgeR"] >= 92


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With so few degrees")
def test_moderation_finds_as_many_muscle_rhythms_as_limma(data):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(limma); library(statmod)"]).returncode:
        pytest.skip("R, with limma and statmod, is not installed")
    assert small_studies.muscle(data, slice(12))["beside limma"] >= 95


@pytest.mark.slow
def test_float32_keeps_amplitudes_under_a_large_baseline(data):
    y, time, *_ = study_in(data / "brain")
    double, single = (
        fit(y + lift, time, offset=offsets.Normal(0, 1.5), dtype=dtype).table["amplitude"]
        for lift, dtype in ((0, "float64"), (1e6, "float32"))
    )
    np.testing.assert_allclose(single, double, rtol=1e-3, equal_nan=False)


@pytest.mark.parametrize(
    ("name", "shape", "first_times", "first_value"),
    [
        ("cosinorpy.csv", (4, 147), [0, 0, 0, 1], 0.9717485432132256),
        ("discorhythm.csv", (400, 54), [0, 0, 0, 4], 6.3717658394963),
        ("jtk-blank-corner.txt", (250, 48), [18, 19, 20, 21], 11895.2),
        ("jtk-replicates.txt", (250, 26), [0, 0, 4, 4], 8.673),
        ("metacycle-empty-time-point.txt", (20, 8), [20, 26, 32, 38], 100.2),
        ("metacycle-hours.csv", (20, 12), [18, 22, 26, 30], 84.7),
        ("metacycle-minutes.csv", (10, 11), [2, 18, 34, 50], 869.8608988),
        ("metacycle-repeated-times.csv", (5, 48), [0, 0, 0, 3], -0.3452829),
    ],
)
def test_other_tools_layouts_are_read(data, name, shape, first_times, first_value):
    study = read_study(data / "layouts" / name)
    assert (study.expression.shape, study.time.tolist()[:4], study.expression.iloc[0, 0]) == (
        shape,
        first_times,
        first_value,
    )
