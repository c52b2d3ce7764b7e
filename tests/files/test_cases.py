"""Small files that were once misread or refused, through the command line. Per1 is mostly 3 high, at 4 h."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcs import JaxcsWarning, read_study
from tests.helpers import apart, basis

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(autouse=True)
def among_the_cases(monkeypatch):
    monkeypatch.chdir(CASES)


def rhythms(study, period=24):
    """By least squares, which needs no compiling."""
    _, sin, cos = np.linalg.lstsq(basis(study.time.to_numpy() * 24 / period), study.expression.T, rcond=None)[0]
    peak = np.arctan2(sin, cos) % (2 * np.pi) * period / (2 * np.pi)
    return pd.DataFrame({"amplitude": np.hypot(sin, cos), "peak": peak}, study.expression.index)


@pytest.mark.parametrize(
    ("files", "options", "genes", "amplitude", "peak"),
    [
        ("unix_seconds.csv", {"time_unit": "unix"}, ["p1"], 0.994, 15.06),
        ("unix_seconds.csv", {"time_unit": "unix", "time_zone": "Europe/Berlin"}, ["p1"], 0.994, 17.06),
        ("date_and_time.csv", {"period": 12.4}, ["g"], 0.990, 3.02),
        ("date_and_time.csv", {"period": 12.4, "time": "date+time"}, ["g"], 0.990, 3.02),
        ("wells.csv", {}, [str(well) for well in range(1, 13)], 0.935, 5.96),
        ("long_two_variables.csv", {}, ["heart_rate", "temperature"], 7.99, None),
        ("season.csv", {"period": 8766}, ["g"], 1.002, 1687),
        ("day_suffix.csv", {"period": 21}, ["gA"], 0.964, 4.94),
        ("unnamed_time_column.tsv", {"time": "1"}, [f"Mean{at}" for at in range(1, 7)], 8.34, 5.99),
        ("date_beside_day.csv", {"period": 21}, ["temp"], 0.485, 16.95),
        ("date_beside_day.csv", {"period": 21, "time": "Day+Time"}, ["temp"], 0.485, 16.95),
        ("midnight_date_only.csv", {}, ["activity"], 0.994, 15.38),
        ("group_column_pooled.csv", {"where": {"Group": "LD"}}, ["value"], 0.958, 6.01),
        ("group_column_pooled.csv", {"where": {"Group": "LL"}}, ["value"], 1.031, 18.02),
        ("letter_groups.csv", {"where": {"group": "a"}}, ["Per1", "Dbp"], 1.001, 4.91),
        ("letter_groups.csv", {"where": {"group": "b"}}, ["Per1", "Dbp"], 1.089, 17.01),
    ],
)
def test_the_first_gene_has_its_known_rhythm(files, options, genes, amplitude, peak):
    found = rhythms(read_study(*files.split(), **options), options.get("period", 24))
    assert list(found.index) == genes
    assert found["amplitude"].iloc[0] == pytest.approx(amplitude, rel=1e-3)
    assert peak is None or found["peak"].iloc[0] == pytest.approx(peak, rel=2e-3)


@pytest.mark.parametrize(
    ("files", "options", "gene", "samples"),
    [
        ("matrix.csv sheet_hhmm.csv", {"time_unit": "hhmm"}, "Per1", 12),
        ("header_hhmm.csv", {"time_unit": "hhmm"}, "Per1", 12),
        ("two_row_header_mice.csv", {}, "Per1", 12),
        ("group_suffix.csv", {"where": {"group": "WT"}}, "Per1", 6),
        ("group_row.csv", {"where": {"group": "WT"}}, "Per1", 6),
        ("one_table.csv one_table.csv", {}, "Per1", 12),
        ("one_table.csv", {}, "Per1", 12),
        ("geo_series_matrix.txt geo_sheet.csv", {}, "p1_at", 6),
        ("geo_series_matrix.txt", {}, "p1_at", 6),
        ("gds.soft geo_series_matrix.txt", {}, "p1_at", 6),
        ("gds.soft geo_sheet.csv", {}, "p1_at", 6),
        ("v13.gct geo_sheet.csv", {}, "p1", 6),
        ("time_in_rows.csv", {}, "Per1", 12),
        ("long_tpm.csv", {}, "Per1", 6),
        ("long_mixed_format.csv", {}, "Per1", 6),
        ("maxquant.txt maxquant_sheet.csv", {"value_column": "LFQ intensity *"}, "P1", 6),
        ("matrix.csv sheet_geo_times.csv", {}, "Per1", 12),
        ("matrix.csv sheet_day_times.csv", {}, "Per1", 12),
        ("r_x_header.csv", {}, "Per1", 6),
    ],
)
def test_the_clock_gene_is_found(files, options, gene, samples):
    study = read_study(*files.split(), **options)
    amplitude, peak = rhythms(study).loc[gene]
    assert len(study.time) == samples and abs(amplitude - 3) < 0.15 and apart(peak, 4) < 0.2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("matrix.csv --samples sheet_zt_hyphen.csv", "minus sign or a separator"),
        ("matrix.csv --samples sheet_hhmm.csv", "could be a clock time"),
        ("header_hhmm.csv", "could be a clock time"),
        ("unix_seconds.csv", "seconds since 1970"),
        ("matrix.csv --samples sheet.csv --offset sheet_dlmo_fraction.csv:dlmo", "fraction of a day"),
        ("minutes.csv --period 1440 --offset dlmo:combined", "is in hours, but a period of 1440"),
        ("minutes.csv --period 1440 --offset dlmo:combined --zero-mean", "is in hours"),
        ("minutes.csv --period 1440 --offset sheet_dlmo_ok.csv:dlmo", "is in hours"),
        ("dot_replicates_gap.csv", "a replicate"),
        ("open_quote.tsv", "Line 2 of open_quote.tsv has a quote"),
        ("thousands_tab.tsv", "decimal mark or a thousands mark"),
        ("long_subject_case.csv --subject subject", "sample s1 has the subject 'P1' for Per1, but 'p1' for Dbp"),
        ("long_one_blank_time.csv", "sample s1 has the time '2' for Per1, but a blank for Dbp"),
        ("commas.csv", "Line 2 of commas.csv has 13 cells"),
        ("side_by_side_blocks.xlsx", "Column 11 of side_by_side_blocks.xlsx starts a second table"),
        ("unnamed_time_column.tsv", "name or number with --time"),
        ("no_header.csv", "no_header.csv seems to have no header"),
        ("no_header.csv --layout transposed", "no_header.csv seems to have no header"),
        ("htseq_no_header.tsv", "htseq_no_header.tsv seems to have no header"),
        ("htseq_no_header.tsv --samples sheet_twice.csv", "htseq_no_header.tsv seems to have no header"),
        ("matrix.mtx", "h5ad"),
        ("matrix.mtx", "Matrix Market"),
    ],
)
def test_the_cause_is_named(run, command, message):
    code, out, err = run("fit", "--offset", "none", *shlex.split(command))
    assert (code, out) == (1, "") and message in err


@pytest.mark.parametrize(
    ("files", "message", "genes"),
    [
        ("group_suffix.csv", r"groups \(WT, KO\)", ["Per1"]),
        ("group_row.csv", r"groups \(WT, KO\)", ["Per1"]),
        ("htseq.tsv sheet.csv", "__no_feature, __ambiguous", ["flat0", "flat1", "flat2"]),
        ("replicate_row.csv", "'Replicate', was skipped", ["Per1", "Arntl"]),
        ("units_row.csv units_sheet.csv", "Row 2 .* was skipped", ["Per1", "Arntl", "Dbp"]),
        ("long_subject_case.csv", "sample s1 has the subject 'P1'", ["Per1", "Dbp"]),
        ("mostly_undetermined.csv", "'geneB' .* 4 numbers among words such as 'Undetermined'", ["geneA"]),
        ("letter_groups.csv", r"groups \(a, b\)", ["Per1", "Dbp"]),
        ("two_platforms.soft", r"\(GPL1, GPL2\).*--where 'platform=GPL1'", ["1", "2", "1", "2"]),
        ("maxquant.txt maxquant_sheet.csv", "Skipped 7 columns .*Peptides A", ["P1", "P2"]),
    ],
)
def test_what_is_dropped_or_pooled_gets_a_warning(files, message, genes):
    with pytest.warns(JaxcsWarning, match=message) as caught:
        assert list(read_study(*files.split()).expression.index) == genes
    assert len(caught) == 1


def test_names_and_annotations_are_the_right_ones():
    assert list(read_study("r_filtered.csv").expression.index) == ["Per1", "Arntl"]
    assert {"Per1", "Arntl"} < set(read_study("one_table.csv", "one_table.csv").expression.index)
    assert rhythms(read_study("long_two_variables.csv"))["amplitude"].iloc[1] == pytest.approx(0.401, abs=5e-4)
    assert read_study("gds.soft", "geo_sheet.csv").annotation["IDENTIFIER"].tolist() == ["Per1"]
    assert read_study("geo_series_matrix.txt", "geo_sheet.csv").samples["title"].iloc[1] == "liver CT6"
    gct = read_study("v13.gct", "geo_sheet.csv")
    assert set(gct.samples["tissue"]) == {"liver"} and gct.annotation.to_dict("list") == {"symbol": ["Per1"]}


@pytest.mark.parametrize(("name", "options"), [("one_series.csv", {}), ("wearable.csv", {"time": "timestamp"})])
def test_a_single_series(name, options):
    study = read_study(name, **options)
    assert study.time.tolist() == list(range(0, 48, 4))
    assert study.expression.to_numpy().tolist() == [pd.read_csv(name).iloc[:, -1].tolist()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "column", "value", "within"),
    [
        (
            "fit minutes.csv --time-unit minutes --offset dlmo:combined --error-model classical",
            "amplitude",
            1.094,
            1e-3,
        ),
        ("fit trend_zt.csv --covariates time --offset none", "amplitude", 0.928, 1e-3),
        ("fit trend_zt.csv --covariates time --offset none", "peak_time", 5.72, 1e-2),
    ],
)
def test_the_fit_is_the_known_one(run, command, column, value, within):
    code, out, _ = run(*command.split())
    assert code == 0 and pd.read_csv(io.StringIO(out))[column][0] == pytest.approx(value, abs=within)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["group_suffix.csv", "group_row.csv"])
def test_groups_of_a_header_can_be_compared(run, name):
    code, out, err = run("compare", name, "--group", "group", "--reference", "WT", "--offset", "none")
    wild, knockout = (rhythms(read_study(name, where={"group": group}))["peak"].iloc[0] for group in ("WT", "KO"))
    assert code == 0 and "pooled" not in err
    assert apart(pd.read_csv(io.StringIO(out))["peak_shift"][0], knockout - wild) < 1e-9


def test_numbered_treatments_stay_apart():
    studies = {name: read_study("numbered_treatments.csv", where={"group": name}) for name in ("Ctrl", "T1", "T2")}
    peaks = [rhythms(study)["peak"].iloc[0] for study in studies.values()]
    assert peaks == pytest.approx([5.90, 5.90 - 3.81, 5.90 + 3.81], abs=0.015)
    assert "the names also give group (Ctrl, T1, T2), replicate (1)" in studies["T1"].description


@pytest.mark.parametrize("options", [{}, {"time": "Sample"}])
def test_the_cycles_of_a_pcr_are_no_times(options):
    found = rhythms(read_study("ct_as_time.csv", **options))
    assert list(found.index) == ["Ct", "RefCt", "dCt"] and list(found.loc["dCt"]) == pytest.approx([1.596, 17.84], 1e-3)


def test_each_platform_has_its_own_probes():
    for platform, symbols in (("GPL1", ["Actb", "Per1"]), ("GPL2", ["Xist", "Dbp"])):
        study = read_study("two_platforms.soft", where={"platform": platform})
        assert study.annotation["symbol"].tolist() == symbols and study.expression.std(axis=1).max() < 0.3


def test_the_marks_of_maxquant():
    study = read_study("maxquant_zeros.txt", "sheet_twice.csv")
    assert study.expression.isna().sum(axis=1).to_dict() == {"P00001": 0, "P00002": 4}
    assert "4 zeros taken as missing and 2 decoys and contaminants left out" in study.description


@pytest.mark.parametrize(
    ("command", "message", "called"),
    [
        ("sparse_bouts.csv", "autocorrelated (about 0.71)", 11),
        ("technical_triplicates.csv", "Give --subject 'sample'", 18),
        ("zt24_copies_zt0.csv", "3 samples are identical", 25),
        ("zt24_copies_zt0.csv --where time!=24", None, 9),
        ("group_column_pooled.csv", "Group (LD, LL) explains 99%", 0),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                ("technical_triplicates.csv --subject sample", None, 1),
                ("fractional_counts.csv --samples sheet_twice.csv --loss negative_binomial", "depth is ignored", 40),
                (
                    "fractional_counts.csv --samples sheet_twice.csv --loss negative_binomial "
                    "--size-factors median_ratio",
                    None,
                    0,
                ),
            )
        ),
    ],
)
def test_samples_that_are_not_independent_or_not_alike(run, command, message, called):
    code, out, err = run("fit", "--offset", "none", *command.split())
    assert code == 0 and (message in err if message else "Warning" not in err)
    assert (pd.read_csv(io.StringIO(out))["p_value"] < 0.05).sum() == called


@pytest.mark.slow
@pytest.mark.parametrize(
    "remedy", ["fit --where Group=LD", "compare --group Group", "fit --factors Group", "fit --subject Group"]
)
def test_each_remedy_for_pooled_groups_runs(run, remedy):
    assert run(*remedy.split(), "group_column_pooled.csv", "--offset", "none")[0] == 0
