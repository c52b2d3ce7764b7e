import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from experiments import changes
from jaxcs import compare, fit
from tests import helpers

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")]
# The classical correction of a 12.4 h wave has a bias of order 1 / n, which misses the target in the smaller studies.
STUDIES = {"berkson": ("age", "tide-192", "groups"), "classical": ("age", "tide-1536", "groups")}
CASES = [
    (study, loss, errors)
    for loss in ("squared", "negative_binomial")
    for errors in STUDIES
    for study in STUDIES[errors]
]


def missed(rows):
    return [row for row in rows if row[3] and not row[3][0] <= row[2] <= row[3][1]]


@pytest.mark.parametrize(("study", "loss", "errors"), helpers.thinned(CASES, 12, lambda case: case[1] == "squared"))
def test_simulated_changes_meet_their_targets(rng, study, loss, errors):
    rows = list(changes.simulated(study, loss, errors, 4000, rng))
    assert len(rows) > 3 and missed(rows) == []


@pytest.mark.parametrize(("name", "covariate"), [("brain", "age"), ("three-groups", "group")])
def test_terms_of_real_studies_have_the_f_test(data, name, covariate):
    values, time, samples, _ = changes.read(data, name)
    result = fit(values[:50], time, offset=None, covariates=samples[[covariate]], rhythm_by=covariate)
    design, terms = changes.design_of(time, changes.centred(samples, covariate))
    fits = [sm.OLS(row, design, missing="drop").fit() for row in values[:50].to_numpy()]
    for term in result.terms:
        theirs = [float(one.f_test(np.eye(len(terms))[terms == term]).pvalue) for one in fits]
        np.testing.assert_allclose(result.test(term)["p_value"], theirs, rtol=1e-6)


def test_each_group_has_the_fit_of_kronos(data):
    values, time, samples, _ = changes.read(data, "three-groups")
    theirs = pd.read_csv(data / "three-groups" / "kronos-RhythmicityResults.csv", index_col=0)
    for group, ours in compare(values, time, samples["group"], offset=None).groups.groupby("group"):
        # Its avg is the curve's mean over every quarter of an hour, with both 0 and 24 h.
        mean = ours["mesor"] + ours["amplitude"] * np.cos(ours["peak_time"] * np.pi / 12) / 97
        np.testing.assert_allclose(mean, theirs.loc[mean.index, f"{group}_avg"], rtol=1e-6)
        for name, column in {"p.val": "p_value", "amplitude": "amplitude", "acro": "peak_time"}.items():
            np.testing.assert_allclose(ours[column], theirs.loc[ours.index, f"{group}_{name}"], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("options", [{"harmonics": 3}, {"period": (24, 12, 8)}])
def test_each_wave_of_the_liver_has_the_f_test(data, options):
    values, time, *_ = changes.read(data, "liver-hourly")
    table = fit(values[:50], time, offset=None, **options).harmonics
    fits = [sm.OLS(row, helpers.basis(time.to_numpy(), 3)).fit() for row in values[:50].to_numpy()]
    theirs = [float(one.f_test(np.eye(7)[at : at + 2]).pvalue) for one in fits for at in (1, 3, 5)]
    np.testing.assert_allclose(table["p_value"], theirs, rtol=1e-6)
    assert table["period"].tolist() == [24, 12, 8] * 50


def test_cortisol_is_tested_between_people(data, rng):
    rows = list(changes.with_people(data, "cortisol", "group", 100, rng))
    assert missed(rows[:1]) == [] and max(row[2] for row in rows[1:]) < 12  # 7%, and two Monte Carlo errors
