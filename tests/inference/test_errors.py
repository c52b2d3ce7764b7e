import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from jaxcs import fit, offsets
from tests import helpers
from tests.helpers import SAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")


@pytest.fixture
def covariates(rng):
    return pd.DataFrame({"age": rng.normal(50, 9, SAMPLES), "batch": np.resize(list("abc"), SAMPLES)})


def design(time, covariates):
    return np.column_stack([helpers.basis(time), pd.get_dummies(covariates, drop_first=True, dtype=float)])


def test_standard_errors_are_hc2_and_laid_out_as_the_coefficients(rng, covariates):
    y, time = helpers.panel(rng)
    result = fit(y, time, offset=None, covariates=covariates)
    errors = result.standard_errors
    assert errors.index.equals(result.coefficients.index)
    assert list(errors) == list(result.coefficients) == ["intercept", "sin1", "cos1", "age", "batch[b]", "batch[c]"]
    np.testing.assert_allclose(errors, [sm.OLS(row, design(time, covariates)).fit().HC2_se for row in y], rtol=1e-9)


def test_a_level_that_a_gene_lacks_has_no_error_and_the_others_keep_theirs(rng, covariates):
    (y, time), kept = helpers.panel(rng), (covariates["batch"] != "b").to_numpy()
    y[0, ~kept] = np.nan
    errors = fit(y, time, offset=None, covariates=covariates).standard_errors.iloc[0]
    expected = sm.OLS(y[0, kept], design(time[kept], covariates[kept])).fit().HC2_se
    assert np.isnan(errors["batch[b]"])
    np.testing.assert_allclose(errors.drop("batch[b]"), expected, rtol=1e-9)


def test_a_failed_gene_has_none_and_a_few_peoples_baselines_are_not_listed(rng, covariates):
    (y, time), subject = helpers.panel(rng), np.arange(SAMPLES) % 2
    y[1] = 3.0
    errors = fit(y, time, offset=None, covariates=covariates[["age"]], subject=subject).standard_errors
    assert list(errors) == ["intercept", "sin1", "cos1", "age"] and errors.iloc[1].isna().all()
    expected = sm.OLS(y[0], np.column_stack([helpers.basis(time), covariates["age"], subject])).fit().HC2_se
    np.testing.assert_allclose(errors.iloc[0, 1:], expected[1:4], rtol=1e-9)


def test_a_measured_offset_adds_its_jackknife_to_the_errors(rng):
    values, time = rng.normal(0, 1, 30), helpers.times(rng)
    covariates = pd.DataFrame({"light": np.cos(time * np.pi / 6) + rng.normal(0, 0.3, SAMPLES)})
    y, options = helpers.waves(time, [2]) + 1e-4 * rng.normal(size=SAMPLES), {"covariates": covariates}

    def fitted(values):
        return fit(y, time, offset=offsets.Empirical(values), error_model="berkson", **options)

    left_out = np.array([fitted(np.delete(values, at)).coefficients.iloc[0] for at in range(30)])
    jackknife = np.sqrt(29 * left_out.var(axis=0))
    np.testing.assert_allclose(fitted(values).standard_errors.iloc[0, 1:3], jackknife[1:3], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "negative_binomial"])
def test_the_error_of_a_covariate_of_people_is_the_spread_of_its_estimates(rng, loss):
    """Four of twelve people are treated, so they have more leverage on that than on the waves."""
    subject = np.arange(SAMPLES) % 12
    covariates = pd.DataFrame({"treated": subject < 4, "dose": rng.normal(size=SAMPLES)})
    eta = rng.normal(0, 0.5, (6000, 12))[:, subject] + rng.normal(0, 0.3, (6000, SAMPLES))
    y = eta if loss == "squared" else rng.poisson(100 * np.exp(eta))
    result = fit(y, np.arange(SAMPLES) / 2, offset=None, subject=subject, covariates=covariates, loss=loss)
    estimates, errors = result.coefficients[["treated", "dose"]], result.standard_errors[["treated", "dose"]]
    np.testing.assert_allclose(np.sqrt((errors**2).mean()), estimates.std(), rtol=0.04)
    assert ((estimates.abs() < stats.t.ppf(0.975, 6) * errors).mean() > 0.94).all()


def test_the_leverage_of_a_count_follows_its_mean(rng):
    y, time, depth = helpers.count_panel(rng)
    errors = fit(y, time, offset=None, loss="poisson", size_factors=depth).standard_errors
    for gene, counts in enumerate(y):
        glm = sm.GLM(counts, basis := helpers.basis(time), sm.families.Poisson(), exposure=depth).fit(tol=1e-12)
        influence = glm.normalized_cov_params @ basis.T * glm.resid_response / np.sqrt(1 - glm.get_hat_matrix_diag())
        np.testing.assert_allclose(errors.iloc[gene], np.linalg.norm(influence, axis=1), rtol=1e-3)


@pytest.mark.parametrize("error_model", ["classical", "berkson"])
def test_the_origin_of_all_offsets_moves_peaks_and_nothing_else(rng, error_model):
    y, time = helpers.panel(rng)
    known = np.where(np.arange(len(time)) % 2, rng.normal(size=len(time)), np.nan)
    first, second = (
        fit(y, time, offset=offsets.Normal(by, 1), known_offsets=known + by, error_model=error_model).table
        for by in (0, -4)
    )
    helpers.assert_same(second.assign(peak_time=(second["peak_time"] - 4) % 24), first)
    best = sm.OLS(y[0], helpers.basis(time - np.nan_to_num(known))).fit()
    assert second["statistic"].iloc[0] == pytest.approx(best.fvalue)


@pytest.mark.filterwarnings("ignore:With only")
def test_a_few_peoples_peak_has_the_prediction_interval_of_a_measured_offset(rng):
    """Without noise, one person's peak errs by their own offset less the mean of those that were measured."""
    time, measured = helpers.times(rng), rng.normal(0, 1, 6)
    y, options = helpers.waves(time) + rng.normal(0, 1e-6, (4, len(time))), {"subject": np.zeros(len(time))}
    table = fit(y, time, offset=offsets.Empirical(measured), **options).table
    expected = stats.t.ppf(0.975, 5) * measured.std(ddof=1) * np.sqrt(1 + 1 / 6)
    np.testing.assert_allclose(table["peak_time_high"] - table["peak_time"], expected, rtol=1e-3)
