"""Tests, rhythms and contrasts of terms, beside statsmodels and beside R's stored answers."""

from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from experiments import changes, common
from jaxcs import JaxcsWarning, fit
from jaxcs.accelerators import switch
from tests import helpers
from tests.helpers import OFFSET, SAMPLES

FORMULA = "age * sex"
REFERENCES = Path(__file__).with_name("references")


def study(genes=4, counts=False):
    rng = np.random.default_rng(3)
    time = helpers.times(rng)
    sheet = pd.DataFrame({"age": rng.uniform(20, 80, SAMPLES), "sex": rng.choice(["F", "M"], SAMPLES)})
    change = rng.normal(0, 0.3, (genes, 1)) * (sheet["age"].to_numpy() - 50) / 30
    eta = helpers.waves(time, rng.uniform(0, 24, genes), 0.6 + change) + rng.uniform(2, 6, (genes, 1))
    sd = rng.lognormal(-1.2, 0.3, (genes, 1))
    return rng.poisson(rng.gamma(sd**-2, sd**2 * np.exp(eta))) if counts else rng.normal(eta, sd), time, sheet


def design_of(time, sheet):
    return changes.design_of(time, changes.centred(sheet, FORMULA))


def rows_at(sheet, terms, age, male):
    """The rows that give the mesor, sine and cosine."""
    own = sheet.assign(sex=sheet["sex"] == "M").astype(float)
    point = np.array([age, male]) - own.mean().to_numpy()
    point = [1, *point, point.prod() - own.cov(ddof=0).iloc[0, 1]]
    rows, waves = np.zeros((3, len(terms))), np.char.startswith(terms, "rhythm")
    rows[0, ~waves], rows[1:, waves] = point, np.kron(point, np.eye(2))
    return rows


@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_test_is_the_f_test_of_least_squares(rng, weighted):
    (y, time, sheet), weights = study(), rng.lognormal(0, 0.3, SAMPLES) ** weighted
    y[0, :5] = np.nan if weighted else y[0, :5]
    result = fit(y, time, offset=None, covariates=sheet, rhythm_by=FORMULA, weights=weights if weighted else None)
    design, terms = design_of(time, sheet)
    theirs = sm.WLS(y[0], design, weights, missing="drop").fit()
    old, young = rows_at(sheet, terms, 70, 1), rows_at(sheet, terms, 30, 0)
    tests = [(result.test(name), np.eye(len(terms))[terms == name]) for name in result.terms]
    tests += [
        (result.table, np.eye(len(terms))[np.char.startswith(terms, "rhythm")]),
        (result.test("rhythm: sex : age", ["age"]), np.eye(len(terms))[np.isin(terms, ["age", "rhythm:age:sex"])]),
        (there := result.at({"age": 70, "sex": "M"}), old[1:]),
        (apart := result.contrast({"age": 70, "sex": "M"}, {"age": 30, "sex": "F"}), (old - young)[1:]),
    ]
    assert result.terms == ["age", "sex", "age:sex", "rhythm", "rhythm:age", "rhythm:sex", "rhythm:age:sex"]
    for table, rows in tests:
        assert table["p_value"].iloc[0] == pytest.approx(float(theirs.f_test(rows).pvalue), rel=1e-8)
    np.testing.assert_allclose(result.coefficients.iloc[0], theirs.params, atol=1e-9)
    np.testing.assert_allclose(result.standard_errors.iloc[0], theirs.HC2_se, rtol=0.1)  # one leverage is capped
    first, second = old @ theirs.params, young @ theirs.params
    np.testing.assert_allclose(there[["mesor", "amplitude"]].iloc[0], [first[0], np.hypot(*first[1:])])
    differences = [first[0] - second[0], np.hypot(*first[1:]) - np.hypot(*second[1:])]
    np.testing.assert_allclose(apart[["mesor_difference", "amplitude_difference"]].iloc[0], differences)


def test_the_table_is_the_rhythm_at_the_means_whatever_the_order_of_levels_and_the_unit():
    y, time, sheet = study()
    other = sheet.assign(sex=pd.Categorical(sheet["sex"], ["M", "F"]), age=sheet["age"] * 3e7 + 1e9)
    first, second = (fit(y, time, offset=OFFSET, covariates=one, rhythm_by=FORMULA) for one in (sheet, other))
    helpers.assert_same(first.table, first.at({}), columns=helpers.ESTIMATES[:-1])
    helpers.assert_same(first.table, second.table, 1e-7)
    helpers.assert_same(first.at({"sex": "F"}), second.at({"sex": "F"}), 1e-7)
    for term in first.terms:
        helpers.assert_same(first.test(term), second.test(term), 1e-7, ["statistic", "p_value"])
    np.testing.assert_allclose(first.harmonics["amplitude_se"], first.table["amplitude_se"])


def test_moderated_tests_agree_with_limma():
    y, time, sheet = study(300)
    result = fit(y, time, offset=None, covariates=sheet, rhythm_by=FORMULA, moderate=True)
    for term, theirs in pd.read_csv(REFERENCES / "limma.csv").items():
        assert np.abs(np.log(result.test(term)["p_value"] / theirs) / (1 - np.log(theirs))).max() < 0.05


@pytest.mark.slow
def test_moderated_tests_of_counts_agree_with_edger():
    y, time, sheet = study(300, counts=True)
    result = fit(y, time, offset=None, covariates=sheet, rhythm_by=FORMULA, moderate=True, loss="negative_binomial")
    for term, theirs in pd.read_csv(REFERENCES / "edgeR.csv").filter(like="rhythm:").items():
        assert np.corrcoef(np.log(result.test(term)["p_value"]), np.log(theirs))[0, 1] > 0.95


def test_a_fit_without_terms_tests_its_covariates_unless_the_expression_has_changed():
    y, time, sheet = study()
    result, later = (fit(y, time, offset=None, covariates=sheet) for _ in range(2))
    design = np.column_stack([helpers.basis(time), sheet["age"], sheet["sex"] == "M"])
    theirs = sm.OLS(y[0], design).fit()
    assert result.test("sex")["p_value"].iloc[0] == pytest.approx(theirs.pvalues[4], rel=1e-8)
    helpers.assert_same(result.test("rhythm"), result.table, columns=["statistic"])
    assert result.at({"age": 70, "sex": "F"})["mesor"].iloc[0] == pytest.approx(theirs.params[[0, 3]] @ [1, 70])
    for change in (y, 1, sheet["sex"].to_numpy() == "M"):
        before = y.copy()
        y += change
        with pytest.raises(ValueError, match="has changed"):
            later.test("sex")
        y[:] = before


@pytest.mark.slow
def test_known_offsets_that_go_with_a_term_get_a_warning(rng):
    y, time, sheet = study()
    own, male, some = rng.normal(-2, 1, SAMPLES), sheet["sex"].to_numpy() == "M", np.arange(SAMPLES) % 3 == 0

    def warns(offsets, known):
        options = {"offset": OFFSET, "error_model": "berkson", "covariates": sheet, "rhythm_by": "sex"}
        with common.quietly():
            notes = fit(y, time, known_offsets=np.where(known, offsets, np.nan), **options).notes
        return any("known offsets go with a term" in note for note in notes)

    assert not warns(own, some) and not warns(own % 24, some) and not warns(own, male)
    assert warns(own + 4 * (male - 0.5), some) and warns((own + 4 * (male - 0.5)) % 24, some)
    assert warns(own + 2, male)


@pytest.mark.slow
@pytest.mark.parametrize(("formula", "term"), [("age + sex", "sex"), ("sex * old", "sex:old")])
def test_a_level_that_is_seen_for_a_few_hours_gets_a_warning(rng, formula, term):
    place = np.arange(SAMPLES)
    sheet = pd.DataFrame({"sex": place % 2 == 0, "old": place % 4 < 2, "age": rng.uniform(20, 80, SAMPLES)})
    brief = sheet["sex"] & (sheet["old"] | (term == "sex"))
    time = np.where(brief, 8 + place % 3, place / 2)
    with pytest.warns(JaxcsWarning, match=f"In one level of {term}, the times cover only 8%"):
        fit(rng.normal(size=(4, SAMPLES)), time, offset=None, covariates=sheet, rhythm_by=formula)


@pytest.mark.slow
def test_a_level_that_is_seen_for_half_of_the_day_makes_the_times_too_uneven(rng):
    time = np.append(np.arange(36) / 1.5, np.arange(12.0))
    options = {"offset": OFFSET, "error_model": "classical", "covariates": {"brief": np.arange(SAMPLES) >= 36}}
    with pytest.warns(JaxcsWarning) as caught:
        fit(rng.normal(size=(4, SAMPLES)), time, rhythm_by="brief", **options)
    assert any("corrections disagree" in str(one.message) for one in caught)


def test_waves_that_the_model_holds_equal_are_not_called_the_same():
    y, time, sheet = study()
    result = fit(y, time, offset=None, covariates=sheet)
    with pytest.warns(JaxcsWarning, match="Only the mesors"):
        table = result.contrast({"sex": "M"}, {"sex": "F"})
    np.testing.assert_allclose(table["mesor_difference"], result.coefficients["sex[M]"])
    assert table.filter(regex="^(amplitude|peak|[pq]_value)").isna().all(axis=None) and "same" not in set(
        table["change"]
    )


def test_a_term_that_the_design_cannot_tell_is_refused_by_name():
    y, _, sheet = study()
    time = np.where(sheet["sex"] == "M", np.arange(SAMPLES) % 2 * 12.0, np.arange(SAMPLES) / 2)
    with pytest.raises(ValueError, match="cannot tell the term rhythm:sex"):
        fit(y, time, offset=None, covariates=sheet, rhythm_by="sex")
    with pytest.raises(ValueError, match="no term 'rhythm:height'. Its terms are: age, sex"):
        fit(*study()[:2], offset=None, covariates=sheet, rhythm_by=FORMULA).test("rhythm:height")


def test_noise_that_differs_between_unequal_groups_gets_a_warning(rng):
    time, rare = helpers.times(rng), np.arange(SAMPLES) % 5 == 0
    y = rng.normal(0, 1 + rare, (300, SAMPLES))
    with pytest.warns(JaxcsWarning, match="bear on rhythm:rare are noisier"):
        fit(y, time, offset=None, covariates={"rare": rare}, rhythm_by="rare")
    fit(y / (1 + rare), time, offset=None, covariates={"rare": rare}, rhythm_by="rare")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("moderate", [False, True])
def test_what_is_constant_within_people_is_tested_between_them(rng, moderate):
    """People differ in their baselines and in their rhythms, and neither goes with the group."""
    person, time = np.arange(SAMPLES) // 4, np.arange(SAMPLES) % 4 * 6.0
    own = rng.normal(0, [[[1]], [[0.5]], [[0.5]]], (3, 4000, 12))[:, :, person]
    y = rng.normal(helpers.waves(time, [6]) + (own * helpers.basis(time).T[:, None]).sum(axis=0), 0.2)
    options = {"offset": None, "subject": person, "rhythm_by": "group", "moderate": moderate}
    result = fit(y, time, covariates={"group": person % 2}, **options)
    for term in ("group", "rhythm:group"):
        assert 0.03 < (result.test(term)["p_value"] < 0.05).mean() < 0.065
    there = result.at({"group": 1})
    assert 0.92 < ((there["mesor_low"] < 0) & (there["mesor_high"] > 0)).mean() < 0.98
    alone = fit(y[:20], time, covariates={"group": person == 0}, **options)
    for table in (alone.test("rhythm:group"), alone.at({"group": 1}), alone.contrast({"group": 1}, {"group": 0})):
        assert (table["status"] == "too few people").all() and table["p_value"].isna().all()
    assert any("Too few people count for a test of rhythm:group" in note for note in alone.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize(("people", "by_weight"), [(False, False), (True, False), (True, True)])
def test_a_missing_value_counts_as_a_sample_that_was_never_taken(rng, people, by_weight):
    """The first gene has one person of the second group, the next has three, and the last has everyone."""
    person, time = np.arange(SAMPLES) // 4, np.arange(SAMPLES) % 4 * 6.0
    y, present = rng.normal(helpers.waves(time, [6, 9, 12]), 0.3), person < np.array([[7], [9], [12]])

    def tables(values, kept, **options):
        options |= {"covariates": {"group": 1 * (person[kept] >= 6)}, "subject": person[kept] if people else None}
        result = fit(values, time[kept], offset=None, rhythm_by="group", **options)
        apart = result.contrast({"group": 1}, {"group": 0}).drop(columns="change")
        return [one.drop(columns="q_value") for one in (result.test("rhythm:group"), result.at({"group": 1}), apart)]

    everyone = np.ones(SAMPLES, bool)
    whole = tables(y, everyone, weights=1.0 * present) if by_weight else tables(np.where(present, y, np.nan), everyone)
    assert whole[0]["status"].tolist() == ["too few people" if people else "ok", "ok", "ok"]
    for gene, kept in enumerate(present):
        for ours, alone in zip(whole, tables(y[[gene]][:, kept], kept), strict=True):
            pd.testing.assert_series_equal(ours.iloc[gene], alone.iloc[0], check_names=False, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 5])
def test_a_shift_that_goes_with_a_term_is_no_spread_of_the_clocks(rng, shift):
    person, time = np.arange(192) // 8, np.arange(192) % 8 * 3.0
    own, late = rng.normal(0, 1, (2, 12)), 1 * (person >= 12)
    y = rng.normal(helpers.waves(time - own.ravel()[person] - shift * late, rng.uniform(0, 24, 200), 1.0), 0.3)
    options = {"subject": person, "covariates": {"late": late}, "rhythm_by": "late"}
    result = fit(y, time, offset="estimate", error_model="berkson", **options)
    assert result.clocks.sd == pytest.approx(np.sqrt(own.var(axis=1).mean()), abs=0.15)
    assert result.at({"late": 0})["amplitude"].median() == pytest.approx(1, abs=0.03)
    apart = result.contrast({"late": 1}, {"late": 0})["peak_shift"].median()
    assert apart == pytest.approx(shift + np.diff(own.mean(axis=1))[0], abs=0.15)


@pytest.mark.slow
def test_neither_the_route_nor_dask_changes_a_term():
    y, time, sheet = study()
    options = {"offset": OFFSET, "covariates": sheet, "rhythm_by": "sex", "error_model": "classical"}
    plain, on_dask = fit(y, time, **options), fit(da.from_array(y, chunks=(3, 20)), time, **options)
    with switch.switched_off():
        slow = fit(y, time, loss=lambda y, eta: (y - eta) ** 2, **options)
    for other in (on_dask, slow):
        helpers.assert_same(plain.at({"sex": "M"}), other.at({"sex": "M"}), 1e-5)
        helpers.assert_same(plain.test("rhythm:sex"), other.test("rhythm:sex"), 1e-5, ["statistic"])


@pytest.mark.slow
def test_a_gene_that_lacks_a_batch_keeps_its_other_terms():
    y, time, sheet = study()
    sheet["batch"] = np.resize(list("abc"), SAMPLES)
    y[0, sheet["batch"] == "c"] = np.nan
    result = fit(y, time, offset=None, covariates=sheet[["sex", "batch"]], rhythm_by="sex")
    design, _ = changes.design_of(time, changes.centred(sheet, "sex"))
    theirs = sm.OLS(y[0], np.column_stack([design, sheet["batch"] == "b"]), missing="drop").fit()
    assert result.test("rhythm:sex")["p_value"].iloc[0] == pytest.approx(float(theirs.f_test(np.eye(7)[4:6]).pvalue))
    assert result.test("batch")["status"].tolist() == ["too few times", "ok", "ok", "ok"]


if __name__ == "__main__":  # store R's answers: python -m tests.panels.test_joint
    for peer in ("limma", "edgeR"):
        values, *rest = study(300, counts=peer == "edgeR")
        changes.in_r(peer, values, *design_of(*rest)).to_csv(
            REFERENCES / f"{peer}.csv", index=False, float_format="%.5g"
        )
