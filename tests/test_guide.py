"""The worked studies run as written. What they say holds on the real data, and the twins give back their truth."""

import re
import shlex
import warnings
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxcs
from docs.guide import studies
from tests.helpers import apart

pytestmark = pytest.mark.slow
EXPECTED_WARNINGS = {("brain", "real"): ["classical and Berkson corrections disagree"]}


def text_of(page):
    return (studies.GUIDE / f"{page}.md").read_text(encoding="utf-8")


def says(page, *phrases):
    """Each phrase is built from a result, so that neither the page nor the result can change alone."""
    text = " ".join(text_of(page).replace("−", "-").split())
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.fixture
def follow(request, tmp_path, monkeypatch, capsys, run):
    """Do what a page's reader would, in an empty folder, and return the page's variables."""

    def follow(page, source):
        if source == "real":
            monkeypatch.setenv("JAXCS_DATA", str(request.getfixturevalue("data").resolve()))
        else:
            monkeypatch.delenv("JAXCS_DATA", raising=False)
        monkeypatch.chdir(tmp_path)
        first, *commands = map(shlex.split, "".join(studies.blocks(page, "sh")).replace("\\\n", "").splitlines())
        assert first == ["python", "docs/guide/studies.py", studies.PAGES[page]]
        studies.main(first[2:])
        assert ("SIMULATED" in capsys.readouterr().out) == (source == "twin")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxcs.JaxcsWarning)
            names = studies.run_python(page)
        given = [str(one.message) for one in caught if issubclass(one.category, jaxcs.JaxcsWarning)]
        expected = EXPECTED_WARNINGS.get((page, source), [])
        assert len(given) == len(expected) and all(map(str.__contains__, given, expected)), given
        assert (tmp_path / f"{page}.png").exists()
        for program, *arguments in commands:
            code, _, messages = run(*arguments)
            assert (program, code) == ("jaxcs", 0), messages
        if source == "twin":
            names["truth"] = pd.read_csv(f"{studies.PAGES[page]}/truth.csv", index_col=0)
        return SimpleNamespace(**names)

    yield follow
    plt.close("all")


def check_the_command_matches(page):
    written, table = pd.read_csv("diets.csv", index_col=0), page.comparison.table
    assert written["change"].tolist() == table["change"].tolist()
    np.testing.assert_allclose(written["peak_shift"], table["peak_shift"], atol=1e-4)
    with open("diets.html", encoding="utf-8") as report:
        assert report.readline().lower().startswith("<!doctype html>")


def test_diets(follow):
    page = follow("diets", "real")
    check_the_command_matches(page)
    table, both = page.comparison.table, page.rhythmic.all(axis=1)
    differ, cry1, shift = table[table["q_value"] < 0.05], table.loc[page.cry1], table.loc[both, "peak_shift"].median()
    assert (page.study.samples.groupby(["group", page.study.time]).size() == 3).all()
    assert sorted(set(page.study.time)) == list(range(0, 24, 4))
    assert (differ["peak_shift"] < 0).all() and 0.04 < cry1["q_value"] < 0.05 and round(shift) == -1
    assert not table["change"].isin(["gain", "loss"]).any()
    says(
        "diets",
        f"Of {len(table):,} genes, {(page.rhythmic.sum(axis=1) == 1).sum():,} are rhythmic",
        f"finds only {len(differ)} genes",
        f"{-cry1['peak_shift']:.1f} h earlier (95% interval {-cry1['peak_shift_high']:.1f} to "
        f"{-cry1['peak_shift_low']:.1f})",
        f"The {both.sum():,} genes that are rhythmic in both diets are a median of {-shift:.1f} h earlier",
        f"only {(table['change'] == 'same').sum()} genes",
    )


def test_diets_twin(follow):
    page = follow("diets", "twin")
    check_the_command_matches(page)
    table = page.comparison.table
    truth, called = page.truth.loc[table.index], table["q_value"] < 0.05
    moved, rhythmic = truth["peak_shift"] != 0, truth["amplitude"] > 0
    assert len(table) == 1200 and called[page.cry1]
    assert called[moved].mean() > 0.7 and moved[called].mean() > 0.9
    assert table["peak_shift"][moved].median() == pytest.approx(-3, abs=0.2)
    covered = truth["peak_shift"].between(table["peak_shift_low"], table["peak_shift_high"])
    assert covered[rhythmic].mean() > 0.9


@pytest.mark.long
def test_an_offset_would_hardly_change_the_mice(data):
    study = jaxcs.read_study(data / "liver-counts/expression.csv.gz", data / "liver-counts/samples.csv")
    counts, options = study.expression[study.expression.mean(axis=1) >= 10], {"size_factors": "median_ratio"}
    options |= {"offset": jaxcs.offsets.Normal(0, 1), "error_model": "berkson", "loss": "negative_binomial"}
    table = jaxcs.fit(counts, study.time, **options).table.query("q_value < 0.05")
    says("diets", f"by only about {(table['amplitude'] / table['naive_amplitude']).median() - 1:.0%}")


@pytest.mark.long
def test_the_pages_crossed_design_tests_the_interaction(data):
    formula, term = re.search(r'rhythm_by="(.*?)"', text_of("diets"))[1], "rhythm:genotype:tissue"
    study = jaxcs.read_study(data / "fat-counts/expression.csv.gz", data / "fat-counts/samples.csv")
    counts, sheet = study.expression[study.expression.min(axis=1) >= 10][:200], study.samples[["genotype", "tissue"]]
    options = {"offset": None, "loss": "negative_binomial", "size_factors": "median_ratio"}
    result = jaxcs.fit(counts, study.time, covariates=sheet, rhythm_by=formula, **options)
    assert result.test(term)["p_value"].notna().all()


def in_words(ratio):
    return f"{abs(ratio - 1):.0%} too {'small' if ratio < 1 else 'large'}"


def test_blood(follow):
    page = follow("blood", "real")
    naive, given, estimated = page.ratios.median()
    assert page.subject.nunique() == 20 and max(abs(given - 1), abs(estimated - 1)) < 0.03
    assert ((page.ratios[["distribution", "estimated"]] - 1).abs().max() > 0.2).all()
    says(
        "blood",
        f"The {len(page.values)} rows",
        f"(left) has an SD of {page.cohort.moments().sd:.1f} h",
        f"(middle) have one of {page.estimated.clocks.sd:.1f} h",
        f"a median of {in_words(naive)}",
        f"they are {in_words(given)}, and with the estimate {in_words(estimated)}",
    )


@pytest.mark.long
def test_blood_after_restricted_sleep(follow, monkeypatch):
    blocks = studies.blocks
    monkeypatch.setattr(
        studies, "blocks", lambda *which: [one.replace("Extension", "Restriction") for one in blocks(*which)]
    )
    medians = follow("blood", "real").ratios.median()
    assert (medians[["distribution", "estimated"]] - 1).abs().max() < 0.03
    says("blood", "the three are {}, {} and {}".format(*map(in_words, medians)))


def test_blood_twin(follow):
    page = follow("blood", "twin")
    for result in (page.known, page.corrected, page.estimated):
        assert (result.table["amplitude"] / page.truth["amplitude"]).median() == pytest.approx(1, abs=0.03)
    for result in (page.known, page.corrected):
        assert np.median(apart(result.table["peak_time"], page.truth["peak_time"])) < 0.4
    assert page.ratios["uncorrected"].median() < 0.96
    clocks, offsets = page.estimated.clocks, (page.dlmo.groupby(page.subject).first() + 12) % 24 - 12
    assert clocks.sd_low < offsets.std() < clocks.sd_high and clocks.table["offset"].corr(offsets) > 0.95


def effects_in_ten_years(result):
    return 10 * result.clocks.effects.xs("age", level=1)[["estimate", "low", "high"]]


def check_that_clocks_only_run_earlier(result):
    effects = effects_in_ten_years(result)
    assert effects.loc["mean", "high"] < 0
    assert (effects["low"] * effects["high"] < 0)[["log_sd", "log_amplitude"]].all()


def test_brain(follow):
    page = follow("brain", "real")
    result, age, effects = page.result, page.ages["age"], effects_in_ten_years(page.result)
    check_that_clocks_only_run_earlier(result)
    assert result.settings["error_model"] == "classical" and not (page.by_age["q_value"] < 0.05).any()
    per2 = result.contrast({"age": 70}, {"age": 30}).loc["PER2"]
    assert per2["peak_shift_high"] < 0 and per2["peak_shift"] / 4 < effects.loc["mean", "estimate"]
    percent = 100 * np.expm1(effects)
    says(
        "brain",
        f"each of {len(age)} people, aged {age.min():.0f} to {age.max():.0f}",
        f"Of {len(result.table):,} genes, {(result.table['q_value'] < 0.05).sum()} are rhythmic",
        "later? | {:+.1f} h ({:+.1f} to {:+.1f})".format(*effects.loc["mean"]),
        "scattered? | {:+.0f}% ({:+.0f} to {:+.0f})".format(*percent.loc["log_sd"]),
        "weaker? | {:+.0f}% ({:+.0f} to {:+.0f})".format(*percent.loc["log_amplitude"]),
        f"by about {-effects.loc['mean', 'estimate']:.1f} h a decade",
    )


@pytest.mark.long
def test_brain_under_berkson_error(data):
    study = jaxcs.read_study(data / "brain/expression.csv.gz", data / "brain/samples.csv")
    options = {"offset": "estimate", "error_model": "berkson", "covariates": study.samples[["age"]], "rhythm_by": "age"}
    result = jaxcs.fit(study.expression, study.time, **options)
    check_that_clocks_only_run_earlier(result)
    says("brain", f"by about {-effects_in_ten_years(result).loc['mean', 'estimate']:.1f} h a decade")


def test_brain_twin(follow):
    page = follow("brain", "twin")
    check_that_clocks_only_run_earlier(page.result)
    clocks, mean = page.result.clocks, effects_in_ten_years(page.result).loc["mean"]
    assert mean["low"] < -0.8 < mean["high"] and clocks.sd_low < 1.5 < clocks.sd_high
    called, rhythmic = page.result.table["q_value"] < 0.05, page.truth["amplitude"] > 0
    assert called[rhythmic].mean() > 0.8 and rhythmic[called].mean() > 0.85


def test_new_model(follow):
    page = follow("new-model", "real")
    assert page.study.time.tolist() == list(range(18, 66)) and page.first.sum() == 24
    assert len(page.values) == 10 and (page.new.table["status"] == "ok").all()
    leans, errors = page.lean.abs() > page.margin, page.errors[1] / page.errors[0]
    assert leans.mean() > 0.5 and leans["Nr1d2"] and page.lean["Nr1d2"] < 0
    assert errors.idxmin() == "Nr1d2" and 0.9 < errors.median() < 1
    says(
        "new-model",
        f"from zero in {leans.sum()} of the 10",
        f"peaks {(page.cosinor.table['peak_time'] - page.new.table['peak_time'])['Nr1d2']:.1f} h earlier",
        f"better in {(errors < 1).sum()} of the 10",
        f"falls by {1 - errors.min():.0%}",
    )


def test_new_model_twin(follow):
    page = follow("new-model", "twin")
    truth = page.truth.loc[page.values.index]
    assert ((page.lean - truth["lean"]).abs() < page.margin).sum() >= 8 and page.lean.corr(truth["lean"]) > 0.9
    assert np.exp(page.new.nuisance["log_scale"]).median() == pytest.approx(0.15, rel=0.2)
    new, cosinor = (np.mean(apart(one.table["peak_time"], truth["peak_time"])) for one in (page.new, page.cosinor))
    assert new < cosinor / 2 and page.errors[1].mean() < page.errors[0].mean()


@pytest.mark.long
def test_the_new_model_is_corrected_for_an_offset(follow, rng):
    page = follow("new-model", "twin")
    internal = rng.uniform(0, 24, 4000)
    values = page.leaning({"level": 5, "size": 1, "peak": 8, "lean": -0.3}, internal) + 0.3 * rng.standard_t(4, 4000)
    time, offset = internal + rng.normal(0, 1, 4000), jaxcs.offsets.Normal(0, 1)
    result = jaxcs.fit(np.asarray(values)[None], time, offset=offset, loss=page.loss, curve=page.curve)
    found, error = result.coefficients.iloc[0], result.standard_errors.iloc[0]
    assert abs(found["size"] - 1) < 3 * error["size"] and abs(found["lean"] + 0.3) < 3 * error["lean"]
    assert result.table["amplitude"].iloc[0] > result.table["naive_amplitude"].iloc[0]


@pytest.mark.parametrize("page", studies.PAGES)
def test_links_lead_somewhere_and_pictures_are_small(page):
    for target in re.findall(r"\]\(([^)#]+)", text_of(page)):
        assert (studies.GUIDE / target).is_file(), target
    assert (studies.GUIDE / f"{page}.png").stat().st_size < 120_000


@pytest.mark.parametrize("study", studies.TWINS)
def test_a_twin_has_the_layout_of_its_study(study, data, tmp_path, monkeypatch):
    real = data.resolve() / study
    monkeypatch.delenv("JAXCS_DATA")
    monkeypatch.chdir(tmp_path)
    studies.provide(study)
    (expression,) = real.glob("expression.csv*")
    assert pd.read_csv(f"{study}/{expression.name}", nrows=1).columns[0] == pd.read_csv(expression, nrows=1).columns[0]
    assert list(pd.read_csv(f"{study}/samples.csv")) == list(pd.read_csv(real / "samples.csv"))


def test_the_script_spares_other_folders_and_never_passes_a_twin_as_real(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXCS_DATA", raising=False)
    (tmp_path / "brain").mkdir()
    with pytest.raises(SystemExit, match="did not write it"):
        studies.main(["brain"])
    with pytest.raises(SystemExit, match="set JAXCS_DATA"):
        studies.main(["--redraw"])
    assert studies.provide("liver-hourly") == studies.provide("liver-hourly")
    monkeypatch.setenv("JAXCS_DATA", str(tmp_path / "nowhere"))
    with pytest.raises(SystemExit, match="lacks"):
        studies.main(["liver-hourly"])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The sampling times")
@pytest.mark.parametrize("page", studies.PAGES)
def test_pictures_can_be_redrawn(page, data, tmp_path):
    studies.redraw(page, tmp_path)
    plt.close("all")
    assert (tmp_path / f"{page}.png").stat().st_size < 120_000
