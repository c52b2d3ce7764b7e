import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments import small_studies
from jaxcs import JaxcsWarning, compare, fit
from jaxcs.inference.moderation import Variance, squeezed
from tests import helpers
from tests.helpers import OFFSET, SAMPLES


def estimates(rng, genes=20_000, prior_df=6, df=4):
    level = rng.uniform(0, 10, genes)
    trend = np.exp(-level / 3)
    return Variance(trend * rng.f(df, prior_df, genes), np.full(genes, float(df))), level, trend


def test_the_posterior_is_that_of_the_true_prior_with_its_trend(rng):
    own, level, trend = estimates(rng)
    shared, exact = squeezed(own, level), (4 * own.value + 6 * trend) / 10
    assert np.median(shared.df) == pytest.approx(10, abs=1)
    assert np.quantile(np.abs(np.log(shared.value / exact)), 0.9) < 0.1


def test_outliers_keep_their_variance_and_spoil_no_prior(rng):
    own, level, _ = estimates(rng, prior_df=20)
    clean = squeezed(own, level)
    own.value[:400] *= 1000
    own.value[400:600] *= 1e-20
    shared = squeezed(own, level)
    assert np.median(shared.value[:400] / own.value[:400]) > 0.75
    assert np.median(shared.df[600:]) > 0.6 * np.median(clean.df)


@pytest.mark.parametrize("seed", range(3))
def test_units_and_the_order_of_genes_do_not_matter(seed):
    own, level, _ = estimates(rng := np.random.default_rng(seed), 300)
    order, unit = rng.permutation(300), rng.lognormal(0, 10)
    other = squeezed(Variance(own.value[order] * unit**2, own.df), level[order] * unit + unit)
    np.testing.assert_allclose(other.value / unit**2, squeezed(own, level).value[order], rtol=1e-6)


def test_equal_variances_give_nearly_the_test_of_a_known_one_in_any_blocks(rng):
    time = helpers.times(rng)
    y = rng.normal(size=(9001, SAMPLES))
    y[0] = 3
    result, own = fit(y, time, offset=OFFSET, moderate=True), fit(y, time, offset=OFFSET).table
    explained = SAMPLES * y.var(axis=1) - np.linalg.lstsq(helpers.basis(time), y.T)[1]
    assert np.nanquantile(np.abs(result.table["p_value"] - stats.chi2.sf(explained, 2)), 0.99) < 0.02
    assert result.settings["moderate"] and result.table["status"][0] == "constant"
    pd.testing.assert_frame_equal(result.table.filter(regex="mesor|_se"), own.filter(regex="mesor|_se"))
    assert (result.table["p_value"][result.table["amplitude_low"] > 0] <= 0.05).all()
    pd.testing.assert_frame_equal(
        fit(da.from_array(y, chunks=1300), time, offset=OFFSET, moderate=True).table, result.table
    )


def test_too_few_genes_keep_their_own_variance(rng):
    y, time = helpers.panel(rng)
    with pytest.warns(JaxcsWarning, match="at least 10 tested genes"):
        helpers.assert_same(fit(y, time, offset=None, moderate=True).table, fit(y, time, offset=None).table)


@pytest.mark.filterwarnings("ignore:(With only 4|The times follow)")
def test_four_people_gain_power_and_are_told_so(rng):
    figures = small_studies.four_people(5000, rng, correlation=0.5)
    assert figures["power"] > 90 and figures["called at 5%"] <= 7
    time = helpers.times(rng)
    y = rng.normal(0, 0.3, (500, SAMPLES)) + helpers.waves(time, np.arange(500), 0.5) * (np.arange(500) < 100)[:, None]
    with pytest.warns(JaxcsWarning, match="moderate=True"):
        fit(y, time, offset=None, subject=np.arange(SAMPLES) % 4)


@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("verb", ["fit", "compare"])
@pytest.mark.parametrize("loss", ["squared", pytest.param("negative_binomial", marks=pytest.mark.slow)])
@pytest.mark.parametrize("animals", [6, 12])
def test_animals_that_are_each_seen_at_one_time_are_the_units(rng, animals, loss, verb):
    figures = small_studies.animals(animals, 48 // animals, loss, 6000, rng, verb, moderate=True)
    assert figures["animals called at 5%"] <= 6.5 and figures["called at 0.1%"] <= 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("verb", ["fit", "compare"])
@pytest.mark.parametrize("covariates", [2, 3])
def test_animals_that_the_model_uses_up_call_no_more_flat_genes(rng, verb, covariates):
    """Six animals a group. Three covariates leave nothing over, and two leave one degree of freedom."""
    animal = np.arange(48 * (1 + (verb == "compare"))) // 8
    y = rng.normal(size=(4000, 12))[:, animal] + rng.normal(0, 0.5, (4000, len(animal)))
    sheet, time = rng.normal(size=(6, covariates))[animal % 6], 4.0 * (animal % 6)
    options = {"offset": None, "subject": animal, "covariates": sheet, "moderate": True}
    result = fit(y, time, **options) if verb == "fit" else compare(y, time, animal // 6, **options)
    assert set(result.table["status"]) == {"too few people" if covariates == 3 else "ok"}
    assert (result.table["p_value"] < 0.05).mean() < 0.07


def flat_genes(rng, genes, person, baseline):
    return rng.normal(size=(genes, len(person))) + baseline * rng.normal(size=(genes, person.max() + 1))[:, person]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
@pytest.mark.parametrize("baseline_spread", [0.0, 0.7])
def test_genes_with_few_values_do_not_borrow_the_precision_of_complete_ones(rng, baseline_spread):
    """Complete genes see each person around the clock, so their baselines cancel. Those of the first 2,000 do not."""
    person = np.arange(64) // 4
    time, late, sparse = person % 4 * 1.5 + np.arange(64) % 4 * 6, person >= 8, slice(2000)
    y = flat_genes(rng, 10_000, person, 3 * np.exp(rng.normal(0, baseline_spread, (10_000, 1))))
    y[sparse, late] = np.where(rng.random((2000, 32)).argsort(axis=1) < 8, y[sparse, late], np.nan)
    options = {"offset": None, "subject": person, "moderate": True}
    by_term = fit(y, time, covariates={"late": late}, rhythm_by="late", **options)
    for table in (by_term.table, by_term.test("late"), by_term.test("rhythm:late")):
        assert 0.03 < (table["p_value"][sparse] < 0.05).mean() < 0.07
    for table in (
        fit(y[:, late], time[late], **options | {"subject": person[late]}),
        compare(y, time, late, **options),
    ):
        assert table.table["p_value"][sparse].notna().mean() > 0.9
        assert (table.table["p_value"][sparse] < 0.05).mean() < 0.07


@pytest.mark.slow
@pytest.mark.parametrize(("visits", "by_sex"), [([3, 3, 3, 3], False), ([1, 1, 3, 1, 1, 3, 2], True)])
@pytest.mark.parametrize("baseline", [0, 1, 3])
def test_few_animals_at_nearby_times_call_no_more_flat_genes(rng, visits, by_sex, baseline):
    """Each gene's own ρ is then so unsure that its error decides how the animals are weighed."""
    animal = np.repeat(np.arange(len(visits)), visits)
    time = animal * 24 / len(visits) + np.concatenate([np.arange(count) for count in visits])
    terms = {"covariates": {"sex": animal % 2}, "rhythm_by": "sex"} if by_sex else {}
    y = flat_genes(rng, 10_000, animal, baseline)
    table = fit(y, time, offset=None, subject=animal, moderate=True, **terms).table
    assert (table["status"] == "ok").mean() > 0.99 and (table["q_value"] < 0.05).sum() <= 2
    assert (table["p_value"] < 0.05).mean() < 0.075  # the target of 7%, and two Monte Carlo errors


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_the_few_rhythmic_genes_keep_the_variance_that_offsets_give_them(rng):
    """Two groups of four people have one rhythm, in a tenth of the genes. Each gene draws the offsets anew."""
    person, time, rhythmic = np.arange(48) // 6, np.arange(48) * 4.0, slice(2000)
    y, late = 0.3 * flat_genes(rng, 20_000, person, 1), OFFSET.sample((2000, 8), rng)[:, person]
    y[rhythmic] += rng.uniform(0.5, 2, (2000, 1)) * np.cos((time - late - rng.uniform(0, 24, (2000, 1))) * np.pi / 12)
    options = {"offset": OFFSET, "subject": person, "moderate": True}
    by_term = fit(y, time, covariates={"group": person // 4}, rhythm_by="group", **options).test("rhythm:group")
    for table in (by_term, compare(y, time, person // 4, **options).table):
        assert 0.02 < (table["p_value"][rhythmic] < 0.05).mean() < 0.08  # 7%, and two Monte Carlo errors


def test_three_animals_that_are_each_seen_at_one_time_are_too_few(rng):
    animal = np.arange(12) // 4
    with pytest.raises(ValueError, match="takes 4 people, and there are 3"):
        fit(rng.normal(size=(2, 12)), 8.0 * animal, offset=None, subject=animal)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcs.JaxcsWarning")
def test_three_animals_at_one_recorded_time_each_are_fitted_if_known_offsets_spread_their_samples(rng):
    animal, known = np.arange(12) // 4, np.arange(12) % 4 * 3.0 - 4.5
    y = np.cos((8.0 * animal - known) * np.pi / 12) + animal + rng.normal(0, 0.01, (2, 12))
    table = fit(y, 8.0 * animal, offset=OFFSET, subject=animal, known_offsets=known).table
    np.testing.assert_allclose(table["amplitude"], 1, atol=0.03)


@pytest.mark.slow
def test_animals_that_a_covariate_nearly_uses_up_all_keep_their_test(rng):
    animal = np.repeat(np.arange(6), 8)
    y = rng.normal(size=(4000, 6))[:, animal] + rng.normal(0, 0.5, (4000, 48))
    table = fit(y, 4.0 * animal, offset=None, subject=animal, covariates={"sex": animal % 2}, moderate=True).table
    assert (table["status"] == "ok").all() and 0.03 < (table["p_value"] < 0.05).mean() < 0.065
