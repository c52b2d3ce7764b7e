import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from experiments import small_studies
from jaxcs import fit, losses, scan_periods
from tests import helpers

pytestmark = pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
SIX = small_studies.SCHEDULES["6 × 1"]


def test_a_few_counts_on_a_curve_are_weak_evidence():
    row = fit(np.array([1, 2, 3, 3, 2, 1]), SIX.time, offset=None, loss="poisson").table.iloc[0]
    # The Poisson score test: Σ (y - 2)² / 2, all of which the waves explain.
    assert (row["statistic"], row["p_value"]) == pytest.approx((1, stats.chi2.sf(2, 2)))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "high"), [("float32", 3e4), ("float64", 1e9)])
def test_zeros_beside_a_level_of_huge_counts_make_no_rhythm(rng, dtype, high):
    time, tissue = helpers.times(rng), np.arange(helpers.SAMPLES) % 2
    y = rng.poisson(np.where(tissue, high, 1) * rng.gamma(25, 1 / 25, (200, len(time))))
    options = {"loss": losses.negative_binomial(0.04), "covariates": {"tissue": tissue.astype(str)}, "dtype": dtype}
    p_values = fit(y, time, offset=None, **options).table["p_value"]
    assert p_values.notna().all() and (p_values < 0.05).mean() < 0.1 and p_values.min() > 1e-5


def test_a_log_link_has_the_larger_of_the_score_and_the_quasi_likelihood_test(rng):
    time = helpers.times(rng)
    y = rng.poisson(np.exp(1 + helpers.waves(time, amplitude=np.array([[0], [0.3], [1], [2]]))))
    basis, df, scores, deviances = helpers.basis(time), len(time) - 3, [], []
    for row in y:
        glm, working = sm.GLM(row, basis, sm.families.Poisson()).fit(), sm.OLS(row / row.mean(), basis).fit()
        scores.append(working.fvalue)
        corrections = (1 - (row == 0).sum() / df) / (1 + 1.5 * working.scale / (df - 2))
        deviances.append((glm.null_deviance - glm.deviance) / 2 / (glm.deviance / df) * corrections)
    statistic = fit(y, time, offset=None, loss="poisson").table["statistic"]
    np.testing.assert_allclose(statistic, np.maximum(scores, deviances), rtol=1e-6)


@pytest.mark.parametrize("dispersion", [0.05, 0.5])
def test_a_few_deep_samples_make_no_rhythm_of_overdispersion(rng, dispersion):
    time = np.arange(helpers.SAMPLES) / 2
    depth = np.where(time < 4, 10.0, 1.0)
    counts = rng.poisson(100 * depth * rng.gamma(1 / dispersion, dispersion, (4000, len(time))))
    p_values = fit(counts, time, offset=None, loss="poisson", size_factors=depth).table["p_value"]
    assert 0.03 < (p_values < 0.05).mean() < 0.07 and (p_values < 0.001).mean() < 0.003


def test_a_robust_loss_has_the_drop_in_dispersion_test(rng):
    y, time = helpers.panel(rng)
    basis, loss = helpers.basis(time), losses.pseudo_huber(0.4)
    full, flat = (
        optimize.least_squares(
            lambda b, x=x: y[0] - x @ b,
            np.ones(x.shape[1]),
            loss="soft_l1",
            f_scale=0.4,
            ftol=1e-15,
            xtol=1e-15,
            gtol=1e-15,
        )
        for x in (basis, basis[:, :1])
    )
    size = 1 + (full.fun / 0.4) ** 2
    noise = (full.fun**2 / size).sum() / (len(time) - 3) / (size**-1.5).mean()
    statistic = fit(y, time, offset=None, loss=loss).table["statistic"].iloc[0]
    assert statistic == pytest.approx((flat.cost - full.cost) / noise, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", helpers.thinned(losses.BUILT_IN, 3, lambda loss: loss == "poisson"))
def test_six_samples_hold_the_level_and_reward_a_stronger_rhythm(rng, loss):
    for kind in small_studies.kinds_of_values(loss)[::2]:
        figures = small_studies.false_calls(SIX, loss, 20_000, rng, **kind)
        assert figures["called at 5%"] <= 7 and figures["called at 0.1%"] <= 0.3, kind
    assert small_studies.median_p_by_amplitude(SIX, loss, 1000, rng)["steps where the median p rose"] == 0


@pytest.mark.slow
def test_strong_scheduled_counts_are_kept_and_covered(rng):
    figures = small_studies.strong_counts("negative_binomial", 2.0, 4000, rng)
    assert figures["ok"] >= 99
    assert 90 <= figures["counts' amplitude covered"] <= 98 and 90 <= figures["counts' peak covered"] <= 98


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.02, 0.1])
def test_a_few_samples_of_many_trials_make_no_rhythm_of_overdispersion(rng, correlation):
    time, trials = np.arange(helpers.SAMPLES) / 2, 1 + rng.poisson(rng.exponential(40, (4000, helpers.SAMPLES)))
    shares = rng.binomial(trials, rng.beta(*np.array([0.3, 0.7]) * (1 / correlation - 1), trials.shape)) / trials
    p_values, scaled = (
        fit(shares, time, offset=None, loss="logistic", weights=one).table["p_value"] for one in (trials, trials / 7.3)
    )
    assert 0.03 < (p_values < 0.05).mean() < 0.07 and (p_values < 0.001).mean() < 0.003
    np.testing.assert_allclose(scaled, p_values, rtol=1e-6)


@pytest.mark.parametrize("mean", [1e10, 1e13])
def test_huge_counts_keep_the_digits_of_their_statistic(rng, mean):
    """So near the mean, the deviance is a sum of squares, and the test is that of least squares."""
    time = helpers.times(rng)
    noise = helpers.waves(time, amplitude=0.7) + rng.normal(size=(4, len(time)))
    y = np.round(mean + np.sqrt(mean) * noise)
    expected = [sm.OLS(row - mean, helpers.basis(time)).fit().fvalue for row in y]
    np.testing.assert_allclose(fit(y, time, offset=None, loss="poisson").table["statistic"], expected, rtol=1e-4)


def test_a_gene_that_varies_only_by_rounding_is_constant(rng):
    time = helpers.times(rng)
    y = np.where(time < 12, 0.1 + 0.2, 0.3) * np.array([[1], [-1e9], [1e-30]])
    y = np.vstack([y, (0.1 + time) - time, 0.3 + 1e-12 * rng.normal(size=len(time))])
    for table in (fit(y, time, offset=None).table, scan_periods(y, 3 * time, offset=None).table):
        assert (table["status"] == "constant").tolist() == [True] * 4 + [False]
    narrow = np.where(time < 12, np.float32(0.3), np.nextafter(np.float32(0.3), 1, dtype="f4"))
    assert fit(narrow, time, offset=None).table["status"].tolist() == ["constant"]


@pytest.mark.slow
def test_precisions_make_no_rhythm_under_a_robust_loss(rng):
    weights = rng.lognormal(0, 1.6, (4000, helpers.SAMPLES))
    y = np.vstack([rng.standard_t(4, (2000, helpers.SAMPLES)), rng.normal(size=(2000, helpers.SAMPLES))]) / np.sqrt(
        weights
    )
    p_values = fit(y, helpers.times(rng), offset=None, loss="pseudo_huber", weights=weights).table["p_value"]
    assert 0.02 < (p_values < 0.05).mean() < 0.07
